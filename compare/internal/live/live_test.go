package live

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/baseline"
	"github.com/ctrm-project/ctrm/compare/internal/model"
	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
	"github.com/ctrm-project/ctrm/compare/internal/testbed"
)

const peers, replicas = 5, 3

// costs returns the foreground messages of warm updates and of warm reads, from
// each peer, sorted. A slow answer adds messages, so it measures again, a few
// times, until the figures are enough.
func costs(t *testing.T, bed testbed.Bed, document string, enough func(updates, reads []int64) bool) (updates, reads []int64) {
	spent := func(request func() error) int64 {
		before := bed.Traffic()
		if err := request(); err != nil {
			t.Error(err)
		}
		for last := int64(-1); last != bed.Traffic().Foreground; bed.Sleep(30 * time.Millisecond) {
			last = bed.Traffic().Foreground
		}
		return bed.Traffic().Since(before).Foreground
	}
	for try := range 20 {
		updates, reads = nil, nil
		for peer := range peers {
			data := fmt.Append(nil, try, peer)
			updates = append(updates, spent(func() error {
				_, err := bed.Update(peer, document, data)
				return err
			}))
			reads = append(reads, spent(func() error {
				v, err := bed.Read(peer, document)
				if err == nil && !slices.Equal(v.Data, data) {
					err = fmt.Errorf("read %q after writing %q", v.Data, data)
				}
				return err
			}))
		}
		slices.Sort(updates)
		slices.Sort(reads)
		if try > 0 && enough(updates, reads) {
			break
		}
	}
	return updates, reads
}

func TestLivePeersSendWhatSimulatedOnesDo(t *testing.T) {
	c, err := New(replicas)
	if err != nil {
		t.Fatal(err)
	}
	defer func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	}()
	if err := c.Grow(t.Context(), peers); err != nil {
		t.Fatal(err)
	}
	c.SetLatency(time.Millisecond)

	compare := func(def protocol.Definition, run func(func(testbed.Bed)) error) {
		var wantUpdates, wantReads []int64
		err := sim.Run(t.Context(), sim.Config{Peers: peers, Latency: time.Millisecond}, def, func(net sim.Network) {
			wantUpdates, wantReads = costs(t, net, def.Name, func(_, _ []int64) bool { return true })
		})
		if err != nil {
			t.Fatal(err)
		}
		same := func(updates, reads []int64) bool {
			return slices.Equal(updates, wantUpdates) && slices.Equal(reads, wantReads)
		}
		err = run(func(bed testbed.Bed) {
			if updates, reads := costs(t, bed, def.Name, same); !same(updates, reads) {
				t.Errorf("%s: live updates cost %v and reads %v; simulated ones %v and %v", def.Name, updates, reads, wantUpdates, wantReads)
			}
			bed.Forget(0)
			if _, err := bed.Read(0, "never written"); err == nil {
				t.Errorf("%s found a document that was never written", def.Name)
			}
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	cluster, err := model.New(model.Config{Replicas: replicas})
	if err != nil {
		t.Fatal(err)
	}
	defer cluster.Close()
	compare(cluster.Definition(), func(experiment func(testbed.Bed)) error { return c.RunCTRM(t.Context(), experiment) })
	printed := baseline.PaperUCT(baseline.Config{Replicas: replicas})
	compare(printed, func(experiment func(testbed.Bed)) error { return c.Run(t.Context(), printed, 1, experiment) })
}

func TestFramerFindsFramesWhereverTheBytesAreCut(t *testing.T) {
	stream := []byte("\x00\x00\x00\x02ab\x00\x00\x00\x00\x00\x00\x00\x03cde")
	for size := 1; size <= len(stream); size++ {
		var got []string
		f := framer{header: plainHeader, frame: func(_, body []byte) { got = append(got, string(body)) }}
		for chunk := range slices.Chunk(stream, size) {
			f.feed(chunk)
		}
		if !slices.Equal(got, []string{"ab", "", "cde"}) {
			t.Errorf("in chunks of %d: %q", size, got)
		}
	}
}

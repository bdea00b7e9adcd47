package streams_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

func TestProducersThatSendThroughAllPeersAtOnceAppendOnce(t *testing.T) {
	const producers, each = 6, 25
	nodes, name := []*node{newNode(t, 0), newNode(t, 1), newNode(t, 2)}, nameIn(t, "s")
	nodes[0].create(name, streams.Spec{})
	var producing sync.WaitGroup
	for id := range producers {
		producing.Go(func() {
			for seq := range uint64(each) {
				a := text(fmt.Sprintf("%d:%d ", id, seq))
				a.Producer = streams.Producer{ID: fmt.Sprint(id), Seq: seq}
				var sending sync.WaitGroup
				var fresh atomic.Int64
				for _, n := range nodes {
					sending.Go(func() {
						if receipt, err := n.Append(t.Context(), name, a); err != nil {
							t.Error(err)
						} else if !receipt.Duplicate {
							fresh.Add(1)
						}
					})
				}
				if sending.Wait(); fresh.Load() != 1 {
					t.Errorf("%s was accepted %d times", a.Body, fresh.Load())
				}
			}
		})
	}
	producing.Wait()
	content, err := newNode(t, 1).read(name)
	must(t, err)
	next := make([]int, producers)
	for word := range strings.FieldsSeq(content) {
		id := word[0] - '0'
		if want := fmt.Sprintf("%d:%d", id, next[id]); word != want {
			t.Fatalf("found %s in place of %s", word, want)
		}
		next[id]++
	}
	if got := len(strings.Fields(content)); got != producers*each {
		t.Errorf("the stream has %d appends", got)
	}
}

func TestAWarmPeerRefusesByTheLatestState(t *testing.T) {
	a, b, name := newNode(t, 0), newNode(t, 1), nameIn(t, "s")
	a.create(name, streams.Spec{Closed: true})
	if _, err := b.Append(t.Context(), name, text("x")); reasonOf(err) != streams.Closed {
		t.Fatal(err)
	}
	must(t, a.Delete(t.Context(), name))
	a.create(name, streams.Spec{})
	b.append(name, "new")
	a.wantContent(name, "new")
}

// A duplicate that waits behind its original must not be acknowledged on the
// strength of a record that never commits.
func TestAnswersThatRestOnAWriteInDoubtAreWithheld(t *testing.T) {
	for _, lands := range []bool{false, true} {
		n, name := newNode(t, 1), nameIn(t, fmt.Sprint(lands))
		n.create(name, streams.Spec{})
		n.hook(func(_ *api.Request, write func() error) error {
			if lands {
				_ = write()
			}
			return api.Errorf(api.OutcomeUnknown, "the answer was lost")
		})
		a := text("x")
		a.Producer.ID = "p"
		var sending sync.WaitGroup
		var doubts atomic.Int64
		for range 20 {
			sending.Go(func() {
				switch receipt, err := n.Append(t.Context(), name, a); {
				case api.CodeOf(err) == api.OutcomeUnknown:
					doubts.Add(1)
					res, err := peers[0].Do(t.Context(), &api.Request{Op: api.OpResolve, Name: name, Key: api.AsError(err).Key})
					if err != nil || res.Committed != lands {
						t.Errorf("the key resolves to %+v, %v", res, err)
					}
				case api.CodeOf(err) == api.Unavailable, lands && receipt.Duplicate:
				default:
					t.Errorf("got %+v, %v", receipt, err)
				}
			})
		}
		if sending.Wait(); doubts.Load() == 0 {
			t.Error("no append was reported as in doubt")
		}
		n.wantContent(name, map[bool]string{true: "x"}[lands])
	}
}

func TestAColdOpenReadsOnlyTheEndOfALongStream(t *testing.T) {
	const writers, each = 250, 40
	n, name := newNode(t, 0), nameIn(t, "s")
	n.create(name, streams.Spec{})
	first := streams.Append{ContentType: plain, Body: []byte("."), Seq: "m", Producer: streams.Producer{ID: "early"}}
	_, err := n.Append(t.Context(), name, first)
	must(t, err)
	var writing sync.WaitGroup
	for range writers {
		writing.Go(func() {
			for range each {
				if _, err := n.Append(t.Context(), name, text(".")); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writing.Wait()

	cold := newNode(t, 2)
	if receipt, err := cold.Append(t.Context(), name, first); err != nil || !receipt.Duplicate {
		t.Errorf("the first append again gives %+v, %v", receipt, err)
	}
	if read := cold.patchesRead.Load(); read > 1100 {
		t.Errorf("opening read %d patches", read)
	}
	first.Producer.ID = ""
	if _, err := cold.Append(t.Context(), name, first); reasonOf(err) != streams.Mismatch {
		t.Errorf("an old sequence gives %v", err)
	}
	want := strings.Repeat(".", writers*each+1)
	cold.wantContent(name, want)

	doc, err := document(t, name)
	must(t, err)
	_, err = peers[0].Do(t.Context(), &api.Request{Op: api.OpPutSnapshot, Name: name, At: &doc.Timestamp, Data: []byte("junk")})
	must(t, err)
	newNode(t, 1).wantContent(name, want)
}

func TestPagesAreBoundedAndOffsetsChecked(t *testing.T) {
	n, name, other := newNode(t, 0), nameIn(t, "s"), nameIn(t, "other")
	n.create(name, streams.Spec{})
	n.create(other, streams.Spec{})
	part := strings.Repeat("x", api.PageBytes/2)
	n.append(name, part)
	second := n.append(name, part)
	n.append(name, part)
	r, err := n.Open(t.Context(), name)
	must(t, err)
	defer r.Close()
	if page, err := r.Read(t.Context(), streams.Offset{}); err != nil || page.Next != second || page.UpToDate || len(page.Data) != api.PageBytes {
		t.Errorf("the first page has %d bytes and ends at %v, %v", len(page.Data), page.Next, err)
	}
	_, err = r.Read(t.Context(), n.append(other, "abc"))
	wantCode(t, err, api.Invalid)

	largest := strings.Repeat("y", streams.MaxBody)
	from := n.append(other, ".")
	n.append(other, largest)
	if got, err := newNode(t, 1).readFrom(other, from); err != nil || got != largest {
		t.Errorf("read %d bytes of the largest append, %v", len(got), err)
	}
}

func TestOtherDocumentsAreRefusedAndLeftAlone(t *testing.T) {
	n := newNode(t, 0)
	log, prose, spoilt, trimmed := nameIn(t, "log"), nameIn(t, "text"), nameIn(t, "spoilt"), nameIn(t, "trimmed")
	n.create(spoilt, streams.Spec{})
	n.create(trimmed, streams.Spec{Body: []byte("x")})
	for _, req := range []*api.Request{
		{Op: api.OpUpdate, Name: log, Patches: [][]byte{[]byte("mine")}},
		{Op: api.OpUpdate, Name: prose, Type: api.Text, Patches: [][]byte{[]byte(`[[0,0,"mine"]]`)}},
		{Op: api.OpUpdate, Name: spoilt, Patches: [][]byte{[]byte("mine")}},
		{Op: api.OpTrim, Name: trimmed, Through: 1},
	} {
		_, err := peers[0].Do(t.Context(), req)
		must(t, err)
	}
	// Once the sweeper has dropped this, it has been past the others.
	last := nameIn(t, "z")
	n.create(last, streams.Spec{Expiry: streams.ExpireAfter(1)})
	sweep(t, time.Hour)
	awaitDropped(t, last)

	for name, timestamp := range map[string]uint64{log: 1, prose: 1, spoilt: 2, trimmed: 2} {
		_, _, create := n.Create(t.Context(), name, streams.Spec{})
		_, _, fork := n.Create(t.Context(), nameIn(t, "fork"), streams.Spec{Source: name})
		_, add := n.Append(t.Context(), name, text("x"))
		_, read := n.read(name)
		for _, err := range []error{create, fork, add, read, n.head(name), n.Delete(t.Context(), name)} {
			wantCode(t, err, api.WrongType)
		}
		if doc, err := document(t, name); err != nil || doc.Timestamp != timestamp {
			t.Errorf("%s is now %+v, %v", name, doc, err)
		}
	}
}

// BenchmarkAppend has each writer wait for its append of 100 bytes.
func BenchmarkAppend(b *testing.B) {
	for _, load := range []struct{ peers, writers int }{{1, 1}, {1, 48}, {3, 48}} {
		b.Run(fmt.Sprintf("peers=%d/writers=%d", load.peers, load.writers), func(b *testing.B) {
			nodes, name := []*node{newNode(b, 0), newNode(b, 1), newNode(b, 2)}, nameIn(b, api.NewKey())
			nodes[0].create(name, streams.Spec{})
			a := text(strings.Repeat("x", 100))
			var sent atomic.Int64
			shares := make([]atomic.Int64, load.peers)
			var writing sync.WaitGroup
			b.ResetTimer()
			for w := range load.writers {
				writing.Go(func() {
					for sent.Add(1) <= int64(b.N) {
						if _, err := nodes[w%load.peers].Append(b.Context(), name, a); err != nil {
							b.Error(err)
						}
						shares[w%load.peers].Add(1)
					}
				})
			}
			writing.Wait()
			least := int64(b.N)
			for i := range shares {
				least = min(least, shares[i].Load())
			}
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "appends/s")
			b.ReportMetric(100*float64(least)/float64(b.N), "least-peer-%")
		})
	}
}

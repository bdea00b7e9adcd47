package peer_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/state"
)

// These benchmarks put three peers and their client in one process, so that one
// profile shows the whole path. The published figures come from compare/peers.

func benchClient(b *testing.B) (*cluster, *client.Client) {
	c := newCluster(b, 3, state.Settings{}, func(cfg *peer.Config) { cfg.WrapLink = nil })
	leader, _ := c.roles(c.nodes[0])
	cl, err := client.New([]string{leader.URL()})
	c.must(err)
	b.Cleanup(func() { _ = cl.Close() })
	return c, cl
}

func inParallel(b *testing.B, callers int, call func(n int, patch []byte) error) {
	b.ReportAllocs()
	b.ResetTimer()
	var next atomic.Int64
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			patch := make([]byte, 100)
			for n := int(next.Add(1)); n <= b.N; n = int(next.Add(1)) {
				_, _ = rand.Read(patch)
				if err := call(n, patch); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	b.StopTimer()
}

func BenchmarkUpdate(b *testing.B) {
	for _, load := range []struct{ writers, documents int }{{256, 1000}, {256, 100_000}, {64, 1}, {1, 1}} {
		b.Run(fmt.Sprintf("writers=%d/documents=%d", load.writers, load.documents), func(b *testing.B) {
			_, cl := benchClient(b)
			inParallel(b, load.writers, func(n int, patch []byte) error {
				_, err := cl.Append(b.Context(), fmt.Sprint("doc-", n%load.documents), patch)
				return err
			})
		})
	}
}

func BenchmarkRead(b *testing.B) {
	c, cl := benchClient(b)
	c.put(c.nodes[0], "x")
	inParallel(b, 64, func(int, []byte) error {
		_, err := cl.Get(b.Context(), "doc")
		return err
	})
}

// BenchmarkFanOut times one update from its sending to its thousandth delivery.
func BenchmarkFanOut(b *testing.B) {
	const watchers = 1000
	c, cl := benchClient(b)
	ctx, cancel := context.WithCancel(b.Context())
	var running, delivered sync.WaitGroup
	defer running.Wait()
	defer cancel()
	delivered.Add(watchers)
	for i, n := range c.nodes {
		through, err := client.New([]string{n.URL()})
		c.must(err)
		b.Cleanup(func() { _ = through.Close() })
		for range (watchers + i) / len(c.nodes) {
			running.Go(func() {
				for _, err := range through.Watch(ctx, "doc", 0) {
					if err == nil {
						delivered.Done()
					}
				}
			})
		}
	}
	c.put(c.nodes[0], "first")
	delivered.Wait()
	for patch := make([]byte, 100); b.Loop(); delivered.Wait() {
		delivered.Add(watchers)
		_, err := cl.Append(ctx, "doc", patch)
		c.must(err)
	}
}

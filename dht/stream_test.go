package dht

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/rpc"
)

func isTimeout(err error) bool { return errors.Is(err, os.ErrDeadlineExceeded) }

// streamBetween returns both ends of a new stream.
func streamBetween(t *testing.T, a, b *testPeer) (near, far rpc.Stream) {
	t.Helper()
	accepted := make(chan rpc.Stream, 1)
	b.Handle("test", func(from string, s rpc.Stream) {
		if from != a.ID() {
			t.Errorf("the stream is from %s, want %s", from, a.ID())
		}
		accepted <- s
	})
	near, err := a.Dial(bounded(t), b.ID(), "test")
	must(t, err)
	far = <-accepted
	for _, s := range []rpc.Stream{near, far} {
		must(t, s.SetReadDeadline(time.Now().Add(patience)))
		must(t, s.SetWriteDeadline(time.Now().Add(patience)))
		t.Cleanup(func() { _ = s.Close() })
	}
	return near, far
}

func TestCloseDeliversWhatWasWrittenAndFailsTheRemoteWriter(t *testing.T) {
	peers := cluster(t, 2)
	near, far := streamBetween(t, peers[0], peers[1])
	sent := bytes.Repeat([]byte("last words "), 10_000)
	_, err := near.Write(sent)
	must(t, err)
	must(t, near.Close())

	if _, err := far.Write(make([]byte, 2*streamWindow)); err == nil || isTimeout(err) {
		t.Errorf("writing to a closed stream: %v", err)
	}
	if got, err := io.ReadAll(far); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("read %d of %d bytes: %v", len(got), len(sent), err)
	}
}

func TestCloseUnblocksReadAndWriteOnAStalledConnection(t *testing.T) {
	a, b, between := proxiedPair(t)
	s, _ := streamBetween(t, a, b)
	between.stall()
	before := between.seen()
	errs := make(chan error, 2)
	go func() { _, err := s.Read(make([]byte, 1)); errs <- err }()
	go func() { _, err := s.Write(make([]byte, 2*streamWindow)); errs <- err }()
	eventually(t, "the write has begun", func() bool { return between.seen() > before })
	must(t, s.Close())
	for range 2 {
		if err := <-errs; !errors.Is(err, net.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestAStreamThatIsNotReadHoldsOneWindowAndBlocksNoOther(t *testing.T) {
	peers := cluster(t, 2)
	near, far := streamBetween(t, peers[0], peers[1])
	// Yamux widens the window of a stream that is read quickly.
	bulk := make([]byte, 16*streamWindow)
	var reader sync.WaitGroup
	reader.Go(func() { _, _ = io.CopyN(io.Discard, far, int64(len(bulk))) })
	_, err := near.Write(bulk)
	must(t, err)
	reader.Wait()

	must(t, near.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
	if n, err := near.Write(bulk); !isTimeout(err) || n > streamWindow {
		t.Errorf("wrote %d bytes that no one reads: %v", n, err)
	}
	must(t, echo(t, peers[0], peers[1].ID(), "heartbeat"))
}

func TestDialRefusesWhatCannotWork(t *testing.T) {
	peers := cluster(t, 2)
	a, b, outsider := peers[0], peers[1], open(t, newConfig())
	for name, target := range map[string][2]string{
		"a malformed ID":     {"nobody", "echo"},
		"itself":             {a.ID(), "echo"},
		"an unknown peer":    {outsider.ID(), "echo"},
		"an unknown service": {b.ID(), "nothing"},
	} {
		if s, err := a.Dial(bounded(t), target[0], target[1]); err == nil || s != nil {
			t.Errorf("Dial of %s = %v, %v", name, s, err)
		}
	}
	must(t, a.Close())
	if _, err := a.Dial(bounded(t), b.ID(), "echo"); !errors.Is(err, errClosed) {
		t.Errorf("Dial after Close: %v", err)
	}
}

func echoLane(t testing.TB, p *testPeer) *rpc.Lane {
	l := rpc.NewLane(p, "calls", func(_ context.Context, _ string, body []byte) ([]byte, error) { return body, nil })
	t.Cleanup(l.Close)
	return l
}

func TestALaneRunsOverTheOverlay(t *testing.T) {
	peers := cluster(t, 2)
	caller, callee := echoLane(t, peers[0]), peers[1]
	echoLane(t, callee)
	body := bytes.Repeat([]byte("patch"), 1<<20)
	if reply, err := caller.Call(bounded(t), callee.ID(), body); err != nil || !bytes.Equal(reply, body) {
		t.Fatalf("got %d of %d bytes back: %v", len(reply), len(body), err)
	}
	stop(t, callee, peers[0])
	if _, err := caller.Call(bounded(t), callee.ID(), body); !errors.Is(err, rpc.ErrNotSent) {
		t.Errorf("calling a dead peer: %v", err)
	}
}

func BenchmarkCall(b *testing.B) {
	for _, load := range []struct{ callers, size int }{{1, 100}, {256, 100}, {4, 1 << 20}} {
		b.Run(fmt.Sprintf("callers=%d/bytes=%d", load.callers, load.size), func(b *testing.B) {
			peers := cluster(b, 2)
			lane, to := echoLane(b, peers[0]), peers[1].ID()
			echoLane(b, peers[1])
			body := make([]byte, load.size)
			b.SetBytes(int64(load.size))
			b.ReportAllocs()
			b.ResetTimer()
			var calls atomic.Int64
			var callers sync.WaitGroup
			for range load.callers {
				callers.Go(func() {
					for calls.Add(1) <= int64(b.N) {
						if _, err := lane.Call(b.Context(), to, body); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			callers.Wait()
			b.StopTimer()
		})
	}
}

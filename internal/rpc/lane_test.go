package rpc_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/rpc/rpctest"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// The tests run in synctest bubbles: time is virtual, synctest.Wait returns
// once everything is blocked, and a goroutine that is left over fails the test.

const service = "test"

func echo(_ context.Context, _ string, body []byte) ([]byte, error) { return body, nil }

func poll(ctx context.Context, _ string, _ []byte) ([]byte, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func lane(t *testing.T, n rpc.Network, h rpc.Handler) *rpc.Lane {
	l := rpc.NewLane(n, service, h)
	t.Cleanup(l.Close)
	return l
}

// pair returns the lane of peer "a" on a network where "b" answers with h.
func pair(t *testing.T, h rpc.Handler) (*rpc.Lane, *rpctest.Net) {
	net := rpctest.New()
	lane(t, net.Join("b"), h)
	return lane(t, net.Join("a"), echo), net
}

// stopped returns the lane of peer "a", and the end that "b" has of its stream:
// greeted, and then left alone.
func stopped(t *testing.T) (*rpc.Lane, <-chan rpc.Stream) {
	net, ends := rpctest.New(), make(chan rpc.Stream, 1)
	net.Join("b").Handle(service, func(_ string, s rpc.Stream) {
		_, _ = s.Write(rpc.Greeting)
		ends <- s
	})
	return lane(t, net.Join("a"), echo), ends
}

// start begins a call to "b".
func start(ctx context.Context, l *rpc.Lane, body []byte) <-chan error {
	done := make(chan error, 1)
	go func() {
		_, err := l.Call(ctx, "b", body)
		done <- err
	}()
	return done
}

// settled begins a call to "b" and lets it get as far as it can.
func settled(ctx context.Context, l *rpc.Lane, body []byte) <-chan error {
	defer synctest.Wait()
	return start(ctx, l, body)
}

func wantNotSent(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, rpc.ErrNotSent) {
		t.Errorf("got %v, want ErrNotSent", err)
	}
}

func wantUnknown(t *testing.T, err error) {
	t.Helper()
	if err == nil || errors.Is(err, rpc.ErrNotSent) {
		t.Errorf("got %v, want an error other than ErrNotSent", err)
	}
}

func wantSuccess(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// spy counts what a Lane asks of its network, and can hold dials back.
type spy struct {
	rpc.Network
	gate          chan struct{}
	dials, writes atomic.Int64
}

func (n *spy) Dial(ctx context.Context, peer, service string) (rpc.Stream, error) {
	n.dials.Add(1)
	select {
	case <-n.gate:
	case <-ctx.Done():
	}
	s, err := n.Network.Dial(ctx, peer, service)
	return spiedStream{s, n}, err
}

type spiedStream struct {
	rpc.Stream
	spy *spy
}

func (s spiedStream) Write(b []byte) (int, error) {
	s.spy.writes.Add(1)
	return s.Stream.Write(b)
}

func TestEachCallGetsItsOwnReplyWhateverItsSize(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := pair(t, echo)
		sizes := []int{0, 1, 100, 1 << 20}
		for d := -17; d <= 1; d++ {
			sizes = append(sizes, rpc.BatchSize+d)
		}
		var calls sync.WaitGroup
		for i := range 5 * len(sizes) {
			calls.Go(func() {
				body := make([]byte, sizes[i%len(sizes)])
				_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(body)
				if reply, err := a.Call(t.Context(), "b", body); err != nil || !bytes.Equal(reply, body) {
					t.Errorf("sent %d bytes and got %d other bytes: %v", len(body), len(reply), err)
				}
			})
		}
		calls.Wait()
	})
}

func TestBodiesAndRepliesHaveALimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		huge := make([]byte, rpc.MaxBody+1)
		a, _ := pair(t, func(_ context.Context, _ string, body []byte) ([]byte, error) {
			if len(body) == 0 {
				return huge, nil
			}
			return body, nil
		})
		wantSuccess(t, <-start(t.Context(), a, huge[:rpc.MaxBody]))
		wantNotSent(t, <-start(t.Context(), a, huge))
		wantUnknown(t, <-start(t.Context(), a, nil))
	})
}

func TestFramesAreMsgpack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, ends := stopped(t)
		start(t.Context(), a, []byte("body"))
		raw := make([]byte, len(rpc.Greeting)+4)
		_, err := io.ReadFull(<-ends, raw)
		wantSuccess(t, err)
		var frame []any
		wantSuccess(t, wire.Unmarshal(raw, &frame))
		if got, want := fmt.Sprint(frame), fmt.Sprint([]any{1, 1, []byte("body")}); got != want {
			t.Errorf("the frame is %s, want %s", got, want)
		}
	})
}

func TestAHandlersErrorNeverPassesForNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := pair(t, func(_ context.Context, from string, _ []byte) ([]byte, error) {
			return nil, fmt.Errorf("forwarding for %s: %w", from, rpc.ErrNotSent)
		})
		err := <-start(t.Context(), a, nil)
		wantUnknown(t, err)
		if !strings.Contains(fmt.Sprint(err), "forwarding for a") {
			t.Errorf("the handler's text is missing from %v", err)
		}
	})
}

func TestCallsThatReachNoLaneAreNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := rpctest.New()
		a := lane(t, net.Join("a"), echo)
		wantNotSent(t, <-start(t.Context(), a, nil)) // down
		b := net.Join("b")
		wantNotSent(t, <-start(t.Context(), a, nil)) // no service
		b.Handle(service, func(string, rpc.Stream) {})
		wantNotSent(t, <-start(t.Context(), a, nil)) // silent
		lane(t, b, echo).Close()
		wantNotSent(t, <-start(t.Context(), a, nil)) // closed
		lane(t, b, echo)
		wantSuccess(t, <-start(t.Context(), a, nil))
		a.Close()
		wantNotSent(t, <-start(t.Context(), a, nil))
	})
}

func TestCallersShareOneDialAndTheirWritesAreCoalesced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := rpctest.New()
		var handled atomic.Int64
		lane(t, net.Join("b"), func(context.Context, string, []byte) ([]byte, error) { handled.Add(1); return nil, nil })
		n := &spy{Network: net.Join("a"), gate: make(chan struct{})}
		a := lane(t, n, echo)

		ctx, cancel := context.WithCancel(t.Context())
		first := settled(ctx, a, nil)
		var rest []<-chan error
		for range 100 {
			rest = append(rest, settled(t.Context(), a, []byte("patch")))
		}
		cancel()
		wantNotSent(t, <-first)
		close(n.gate)
		for _, done := range rest {
			wantSuccess(t, <-done)
		}
		if n.dials.Load() != 1 || n.writes.Load() != 1 || handled.Load() != 100 {
			t.Errorf("%d dials and %d writes for %d calls", n.dials.Load(), n.writes.Load(), handled.Load())
		}
	})
}

func TestAHandlersContextEndsWithItsCall(t *testing.T) {
	for _, cause := range []string{"cancel", "cut", "caller closes", "callee closes"} {
		t.Run(cause, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var running atomic.Int64
				net := rpctest.New()
				b := lane(t, net.Join("b"), func(ctx context.Context, from string, body []byte) ([]byte, error) {
					running.Add(1)
					defer running.Add(-1)
					return poll(ctx, from, body)
				})
				a := lane(t, net.Join("a"), echo)
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				done := settled(ctx, a, nil)
				if running.Load() != 1 {
					t.Fatal("the handler is not running")
				}
				map[string]func(){
					"cancel": cancel, "cut": func() { net.Cut("a", "b") }, "caller closes": a.Close, "callee closes": b.Close,
				}[cause]()
				synctest.Wait()
				if running.Load() != 0 || len(done) != 1 {
					t.Fatalf("%d handlers run, and %d calls have ended", running.Load(), len(done))
				}
				wantUnknown(t, <-done)
			})
		})
	}
}

func TestCloseWaitsForHandlers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := rpctest.New()
		var finished atomic.Bool
		b := lane(t, net.Join("b"), func(ctx context.Context, _ string, _ []byte) ([]byte, error) {
			<-ctx.Done()
			time.Sleep(time.Second)
			finished.Store(true)
			return nil, nil
		})
		lane(t, net.Join("a"), echo).Notify("b", nil)
		synctest.Wait()
		b.Close()
		if !finished.Load() {
			t.Error("Close returned before the handler")
		}
	})
}

func TestNotifyDeliversACopy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := make(chan string, 1)
		a, _ := pair(t, func(_ context.Context, from string, body []byte) ([]byte, error) {
			got <- from + ": " + string(body)
			return body, nil
		})
		body := []byte("alive")
		a.Notify("b", body)
		clear(body)
		if text := <-got; text != "a: alive" {
			t.Errorf("got %q", text)
		}
	})
}

func TestACallToAStoppedPeerEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, ends := stopped(t)
		ctx, cancel := context.WithCancel(t.Context())
		body := bytes.Repeat([]byte{1}, 1<<20)
		writing, queued := settled(ctx, a, body), settled(ctx, a, []byte("queued"))
		cancel()
		wantUnknown(t, <-writing)
		err := <-queued
		wantNotSent(t, err)
		if !errors.Is(err, context.Canceled) {
			t.Errorf("%v does not wrap the context's error", err)
		}

		// The peer wakes up, long after the caller has reused its buffer.
		clear(body)
		s := <-ends
		wantSuccess(t, s.SetReadDeadline(time.Now().Add(time.Second)))
		got, _ := io.ReadAll(s)
		if bytes.Contains(got, []byte("queued")) || !bytes.Contains(got, bytes.Repeat([]byte{1}, len(body))) {
			t.Errorf("the peer got %d bytes, which are not the first call alone", len(got))
		}
	})
}

func TestAStreamThatMakesNoProgressIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := stopped(t)
		began := time.Now()
		written := settled(t.Context(), a, nil)
		halfWritten := settled(t.Context(), a, make([]byte, 1<<20))
		queued := settled(t.Context(), a, nil)
		err := <-written
		wantUnknown(t, err)
		wantNotSent(t, <-halfWritten)
		wantNotSent(t, <-queued)
		if took := time.Since(began); took != 10*time.Second || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("dropped after %v: %v", took, err)
		}
	})
}

func TestASlowStreamIsKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, ends := stopped(t)
		done := start(t.Context(), a, make([]byte, 2<<20))
		s := <-ends
		for range 32 {
			time.Sleep(5 * time.Second)
			_, err := io.CopyN(io.Discard, s, 64<<10)
			wantSuccess(t, err)
		}
		if len(done) > 0 {
			t.Error(<-done)
		}
	})
}

func TestGarbageBreaksTheStream(t *testing.T) {
	oversize := append(bytes.Clone(rpc.Greeting[:12]), 0xff, 0xff, 0xff, 0xff)
	for _, garbage := range [][]byte{[]byte("GET / HTTP/1.1\r\n\r\n"), oversize, rpc.Greeting} {
		synctest.Test(t, func(t *testing.T) {
			a, ends := stopped(t)
			done := settled(t.Context(), a, nil)
			_, _ = (<-ends).Write(garbage)
			wantUnknown(t, <-done)

			_, net := pair(t, echo)
			s, err := net.Join("c").Dial(t.Context(), "b", service)
			wantSuccess(t, err)
			_, _ = s.Write(garbage)
			_, err = io.ReadAll(s)
			wantSuccess(t, err)
		})
	}
}

func TestNoHandlerSeesACallThatWasNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var handled, unsent sync.Map
		var successes, unknowns, refusals atomic.Int64
		var net *rpctest.Net
		var a *rpc.Lane
		a, net = pair(t, func(_ context.Context, _ string, body []byte) ([]byte, error) {
			id := string(bytes.TrimRight(body, "\x00"))
			if _, again := handled.LoadOrStore(id, true); again {
				t.Errorf("call %s was handled twice", id)
			}
			return nil, nil
		})
		var callers sync.WaitGroup
		for caller := range 16 {
			callers.Go(func() {
				random := rand.New(rand.NewPCG(1, uint64(caller)))
				for i := range 200 {
					id := fmt.Sprint(caller, "/", i)
					ctx, cancel := context.WithCancel(t.Context())
					switch random.IntN(20) {
					case 0:
						callers.Go(func() { net.Cut("a", "b"); net.Heal() })
					case 1, 2, 3:
						callers.Go(cancel)
					}
					_, err := a.Call(ctx, "b", append([]byte(id), make([]byte, random.IntN(1<<random.IntN(19)))...))
					cancel()
					switch {
					case err == nil:
						successes.Add(1)
					case errors.Is(err, rpc.ErrNotSent):
						refusals.Add(1)
						unsent.Store(id, true)
					default:
						unknowns.Add(1)
					}
				}
			})
		}
		callers.Wait()
		synctest.Wait()
		for id := range unsent.Range {
			if _, ok := handled.Load(id); ok {
				t.Errorf("call %s was reported as not sent, and handled", id)
			}
		}
		if successes.Load() == 0 || unknowns.Load() == 0 || refusals.Load() == 0 {
			t.Errorf("an outcome is missing: %d successes, %d unknown, %d not sent", successes.Load(), unknowns.Load(), refusals.Load())
		}
	})
}

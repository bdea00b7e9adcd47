package network

import (
	"context"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/rpc"
)

const latency = time.Millisecond

var aToB = []Route{{"a", "b"}}

func newNetwork(observe func(Call) func([]byte)) *Network {
	return New(Config{Latency: latency, Rand: rand.New(rand.NewPCG(1, 1)), Observe: observe})
}

func TestWhatBecomesOfAWriteOnItsWay(t *testing.T) {
	lasting := func(f Fault) func(*Network, *Node) {
		return func(n *Network, _ *Node) { time.AfterFunc(time.Second, n.Impair(aToB, f)) }
	}
	for name, c := range map[string]struct {
		fault func(*Network, *Node)
		// arrives is what b has read when the stream ends for it, after so long.
		arrives string
		ends    time.Duration
	}{
		"held":       {lasting(Fault{Held: true}), "hello", time.Second},
		"swallowed":  {lasting(Fault{Swallowed: true}), "", time.Second},
		"broken":     {lasting(Fault{Broken: true}), "", 0},
		"crash":      {func(_ *Network, a *Node) { a.Stop(false) }, "hello", 0},
		"power loss": {func(_ *Network, a *Node) { a.Stop(true) }, "hello", keepAlive},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := newNetwork(nil)
				a, began, read := n.Join("a"), time.Now(), make(chan []byte)
				n.Join("b").Handle("bytes", func(_ string, s rpc.Stream) {
					data, _ := io.ReadAll(s)
					read <- data
				})
				s, err := a.Dial(t.Context(), "b", "bytes")
				if err != nil {
					t.Fatal(err)
				}
				if _, err := io.WriteString(s, "hello"); err != nil {
					t.Fatal(err)
				}
				c.fault(n, a)
				_ = s.Close()
				if got, took := string(<-read), time.Since(began).Round(time.Second); got != c.arrives || took != c.ends {
					t.Errorf("b read %q in %v", got, took)
				}
			})
		})
	}
}

func TestCallsAreSeenAndRepeatedButNotOnTheLaneOfRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var events []string
		note := func(event string) {
			mu.Lock()
			defer mu.Unlock()
			events = append(events, event)
		}
		n := newNetwork(func(c Call) func([]byte) {
			return func(reply []byte) { note("saw " + c.Service + " " + string(reply[:2])) }
		})
		a, b := n.Join("a"), n.Join("b")
		n.Impair(aToB, Fault{Repeat: 1})
		for _, service := range []string{"entries", "requests"} {
			handler := func(_ context.Context, from string, body []byte) ([]byte, error) {
				note("served " + service + " from " + from)
				return body, nil
			}
			caller := rpc.NewLane(a, service, handler)
			defer caller.Close()
			defer rpc.NewLane(b, service, handler).Close()
			// A body this large is written apart from its header.
			if _, err := caller.Call(t.Context(), "b", append([]byte("hi"), make([]byte, 2*window)...)); err != nil {
				t.Fatal(err)
			}
		}
		n.Wait()
		mu.Lock()
		defer mu.Unlock()
		slices.Sort(events)
		want := []string{"saw entries hi", "saw entries hi", "served entries from a", "served entries from a", "served requests from a"}
		if !slices.Equal(events, want) {
			t.Errorf("got %q", events)
		}
	})
}

func TestLookupsStopAtAPartition(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(nil)
		a := n.Join("a")
		n.Join("b")
		n.Join("c")
		mend := n.Impair(aToB, Fault{Held: true})
		if near, _ := a.Closest(t.Context(), 0); !slices.Equal(near, []string{"c"}) || n.Sound("b", "a") {
			t.Errorf("across the partition, a finds %v", near)
		}
		mend()
		if near, _ := a.Closest(t.Context(), 0); len(near) != 2 || !n.Sound("b", "a") {
			t.Errorf("after it, a finds %v", near)
		}
	})
}

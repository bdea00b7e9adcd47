package httpapi

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// unread sends a request whose reply nobody reads.
func (p *peer) unread(target string) {
	conn := p.dial()
	p.t.Cleanup(func() { _ = conn.Close() })
	_, err := fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n", target)
	must(p.t, err)
}

// sized answers for "small" with a few bytes, and for other names with 1 MiB,
// after a while. It has room for seven of those.
func sized(t *testing.T, made *atomic.Int64) *peer {
	lim := defaultLimits
	lim.held = 9 << 20
	return startWith(t, Config{Service: &script{do: func(_ context.Context, req *api.Request) (*api.Response, error) {
		if req.Name == "small" {
			return &api.Response{Data: []byte("x")}, nil
		}
		made.Add(1)
		time.Sleep(time.Millisecond)
		return &api.Response{Data: make([]byte, 1<<20)}, nil
	}}}, lim)
}

func TestACrowdThatDoesNotReadGetsOnlyTheCopiesThatFit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var made atomic.Int64
		p := sized(t, &made)
		for range 100 {
			p.unread("/v1/docs/large/snapshot")
		}
		time.Sleep(time.Second)
		same(t, made.Load(), 7)

		began := time.Now()
		p.call("GET /v1/docs/small/snapshot", "").wantOK()
		same(t, time.Since(began), 0)
		p.call("GET /v1/docs/other/snapshot", "").wantHeader("Retry-After", "1").wantProblem(429, api.Overloaded, "results")
		c := p.connect()
		c.send(fields{"id": 1, "op": "get_snapshot", "name": "large", "wait_ms": 100})
		c.wantError(1, api.Overloaded, "results")

		// Those that stalled while room was short lose it long before the others.
		time.Sleep(api.FailoverWait + p.limits.pressedStall)
		p.call("GET /v1/docs/other/snapshot", "").wantOK()
	})
}

func TestACrowdThatReadsWaitsForRoomAndIsServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var made atomic.Int64
		p, statuses := sized(t, &made), make(chan int)
		for range 30 {
			go func() { statuses <- p.call("GET /v1/docs/large/snapshot", "").status }()
		}
		for range 30 {
			same(t, <-statuses, 200)
		}
	})
}

func TestReadsBehindUnansweredOnesFailInTimeAndAsUnavailable(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, &script{do: func(ctx context.Context, req *api.Request) (*api.Response, error) {
			if req.Name == "d" && !req.Stale {
				<-ctx.Done()
			}
			return &api.Response{}, ctx.Err()
		}}).connect()
		c.send(numbered(scouts, getFrame)...)
		synctest.Wait()
		began := time.Now()
		c.send(getFrame(10), fields{"id": 11, "op": "get", "name": "d", "stale": true}, fields{"id": 12, "op": "get", "name": "e"})
		same(t, c.next().ID+c.next().ID, 11+12)
		same(t, time.Since(began), 0)
		c.wantError(10, api.Unavailable, "earlier reads")
		same(t, time.Since(began), api.FailoverWait)
	})
}

func TestAWatchWhosePageFindsNoRoomEndsAsOverloaded(t *testing.T) {
	lim := defaultLimits
	lim.held = 1 << 20
	ended := make(chan error, 2)
	p := startWith(t, Config{Service: endless(&api.Response{Type: api.Log, Patches: patches(filler(1 << 20))}, ended)}, lim)
	p.call("GET /v1/docs/d/watch", "").wantProblem(429, api.Overloaded, "results")
	c := p.connect()
	c.send(watchFrame(1))
	c.wantError(1, api.Overloaded, "results")
}

func TestWatchesOfAllClientsTogetherAreBounded(t *testing.T) {
	lim := defaultLimits
	lim.allWatches = 1
	p := startWith(t, Config{Service: &script{}}, lim)
	c := p.connect()
	c.send(watchFrame(1))
	same(t, c.next().More, true)
	p.call("GET /v1/docs/d/watch", "").wantProblem(429, api.Overloaded, "watches")
}

package peer_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// A crowd asks for over a gigabyte and then stops. The peer may hold one budget
// of 256 MiB for it, and the copies that it is in the middle of making.
const (
	megabyte  = 1 << 20
	allowance = 600 * megabyte
)

// crowd is one real peer, and clients of it that misbehave.
type crowd struct {
	*cluster
	*node
	before int64
}

func newCrowd(t *testing.T, fill func(*cluster, *node)) *crowd {
	if testing.Short() {
		t.Skip("it moves a gigabyte, faster than the race detector allows")
	}
	c := newCluster(t, 1, state.Settings{}, nil)
	fill(c, c.nodes[0])
	return &crowd{cluster: c, node: c.nodes[0], before: liveHeap()}
}

func liveHeap() int64 {
	// The second collection empties the pools.
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// dial connects with a small window, so that the kernel hides little.
func (c *crowd) dial() net.Conn {
	conn, err := net.Dial("tcp", c.cfg.HTTP)
	c.must(err)
	c.t.Cleanup(func() { _ = conn.Close() })
	deadline, _ := c.ctx.Deadline()
	c.must(errors.Join(conn.SetDeadline(deadline), conn.(*net.TCPConn).SetReadBuffer(16<<10)))
	return conn
}

// ask sends the same request n times at once, reads only the head of each reply,
// and counts the statuses.
func (c *crowd) ask(n int, target string) map[int]int {
	conns := make([]net.Conn, n)
	for i := range conns {
		conns[i] = c.dial()
		_, err := fmt.Fprintf(conns[i], "GET %s HTTP/1.1\r\nHost: localhost\r\n\r\n", target)
		c.must(err)
	}
	c.checkBoundedAndServing()
	statuses := map[int]int{}
	for _, conn := range conns {
		res, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // closing would read it
		if err == nil {
			statuses[res.StatusCode]++
		}
	}
	return statuses
}

// checkBoundedAndServing requires that an ordinary client can write, read and
// watch, and that the peer's memory is within the allowance.
func (c *crowd) checkBoundedAndServing() {
	c.t.Helper()
	commit, err := c.Client().Append(c.ctx, "ordinary", []byte("x"))
	c.must(err)
	if status, body := c.fetch("", c.URL()+"/v1/docs/ordinary"); status != http.StatusOK {
		c.t.Fatalf("a small read got %s", body)
	}
	for _, err := range c.Client().Watch(c.ctx, "ordinary", commit.First-1) {
		c.must(err)
		break
	}
	grown := liveHeap() - c.before
	if c.t.Logf("the peer holds %d MiB more", grown/megabyte); grown > allowance {
		c.t.Errorf("that is over %d MiB", allowance/megabyte)
	}
}

func largeLog(c *cluster, n *node) {
	for range 2 {
		c.put(n, strings.Repeat("x", 8*megabyte))
	}
}

func TestReadersOfLargeContentThatDoNotReadAreBoundedAndOverloaded(t *testing.T) {
	c := newCrowd(t, func(c *cluster, n *node) {
		_, err := n.Do(c.ctx, &api.Request{Op: api.OpSeed, Name: "doc", Type: api.Text, Through: 1, Data: []byte(strings.Repeat("x", 16*megabyte))})
		c.must(err)
	})
	statuses := c.ask(100, "/v1/docs/doc")
	if statuses[http.StatusOK] == 0 || statuses[http.StatusTooManyRequests] == 0 {
		t.Errorf("the statuses are %v", statuses)
	}
	c.checkBoundedAndServing()
}

func TestStalledEventStreamsAreBoundedAndOverloaded(t *testing.T) {
	c := newCrowd(t, largeLog)
	statuses := c.ask(150, "/v1/docs/doc/watch")
	if statuses[http.StatusOK] == 0 || statuses[http.StatusTooManyRequests] == 0 {
		t.Errorf("the statuses are %v", statuses)
	}
	c.checkBoundedAndServing()
}

// watchAll starts n watches of the large log on a new WebSocket.
func (c *crowd) watchAll(n int) *websocket.Conn {
	ws, _, err := websocket.Dial(c.ctx, c.URL()+"/v1/connect", nil) //nolint:bodyclose // the socket owns the body
	c.must(err)
	c.t.Cleanup(func() { _ = ws.CloseNow() })
	ws.SetReadLimit(api.MaxMessage)
	var message []byte
	for id := range uint64(n) {
		message = wire.Append(message, &api.ClientFrame{ID: id, Request: api.Request{Op: api.OpWatch, Name: "doc"}})
	}
	c.must(ws.Write(c.ctx, websocket.MessageBinary, message))
	return ws
}

func (c *crowd) nextFrame(ws *websocket.Conn) (frame api.ServerFrame) {
	_, message, err := ws.Read(c.ctx)
	c.must(err)
	_, err = wire.Next(message, &frame)
	c.must(err)
	return frame
}

func TestWebSocketsThatDoNotReadAreBounded(t *testing.T) {
	c := newCrowd(t, largeLog)
	for range 10 {
		c.watchAll(16)
	}
	// This one is behind the others, so its answer shows that they have had their turn.
	frame := c.nextFrame(c.watchAll(1))
	if frame.Error != nil && frame.Error.Code != api.Overloaded {
		t.Errorf("got %v", frame.Error)
	}
	c.checkBoundedAndServing()
}

func TestWatchesThatReturnNoCreditHoldNoPage(t *testing.T) {
	c := newCrowd(t, largeLog)
	for range 8 {
		if frame := c.nextFrame(c.watchAll(1)); frame.Error != nil {
			t.Fatal(frame.Error)
		}
	}
	c.until(func() error {
		if grown := liveHeap() - c.before; grown > 32*megabyte {
			return fmt.Errorf("the peer holds %d MiB more", grown/megabyte)
		}
		return nil
	})
	c.checkBoundedAndServing()
}

func TestBodiesThatStallAreBoundedAndOverloaded(t *testing.T) {
	c := newCrowd(t, func(*cluster, *node) {})
	conns, most := make([]net.Conn, 80), make([]byte, api.MaxUpdate-1)
	for i := range conns {
		conns[i] = c.dial()
		_, err := fmt.Fprintf(conns[i], "POST /v1/docs/doc/patches HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", api.MaxUpdate)
		c.must(err)
		_, _ = conns[i].Write(most) // the peer may hang up on one that it has refused
	}
	c.checkBoundedAndServing()
	for _, conn := range conns[len(conns)/2:] {
		res, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // the test closes the connection
		if err == nil && res.StatusCode == http.StatusTooManyRequests && res.Header.Get("Retry-After") != "" {
			return
		}
	}
	t.Error("no body was refused as overloaded")
}

func TestAWatcherThatTakesSomeOffersGetsEveryPatchOnceInOrder(t *testing.T) {
	t.Parallel()
	const patches = 60
	c := newCluster(t, 1, state.Settings{}, nil)
	ctx, cancel := context.WithCancel(c.ctx)
	defer cancel()
	next, offers, taken := uint64(1), 0, 0
	received := make(chan struct{}, patches)
	receive := func(page *api.Response) {
		for i := range page.Patches {
			if got := page.First + uint64(i); got != next {
				t.Errorf("got timestamp %d, want %d", got, next)
			}
			next++
			received <- struct{}{}
		}
	}
	ended := make(chan error)
	go func() {
		ended <- c.nodes[0].Watch(ctx, &api.Request{Op: api.OpWatch, Name: "doc"}, api.Watcher{
			Deliver: func(page *api.Response) error {
				receive(page)
				return nil
			},
			Offer: func(page *api.Response) bool {
				if offers++; offers%3 == 0 {
					return false
				}
				taken++
				receive(page)
				return true
			},
		})
	}()
	for range patches {
		c.put(c.nodes[0], "x")
		<-received
	}
	cancel()
	if err := <-ended; !errors.Is(err, context.Canceled) || next != patches+1 || taken == 0 {
		t.Errorf("the watch ended with %v before timestamp %d, having taken %d offers", err, next, taken)
	}
}

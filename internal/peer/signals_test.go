package peer_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/state"
)

// listen returns what a watch at the peer delivers, once it is established.
func (c *cluster) listen(n *node, signals bool) <-chan string {
	heard, established, ended := make(chan string, 1024), make(chan struct{}), make(chan struct{})
	ctx, cancel := context.WithCancel(c.ctx)
	go func() {
		defer close(ended)
		first := true
		err := n.Watch(ctx, &api.Request{Op: api.OpWatch, Name: "doc", Signals: signals}, api.Watcher{Deliver: func(page *api.Response) error {
			if first {
				first = false
				close(established)
			}
			for _, data := range append(page.Patches, page.Signals...) {
				heard <- string(data)
			}
			return nil
		}})
		heard <- err.Error()
	}()
	c.t.Cleanup(func() {
		cancel()
		<-ended
	})
	select {
	case <-established:
	case <-ended:
		c.t.Fatal(<-heard)
	}
	return heard
}

func (c *cluster) hear(want string, watches ...<-chan string) {
	c.t.Helper()
	for i, heard := range watches {
		if got := <-heard; got != want {
			c.t.Fatalf("watch %d got %q, want %q", i, got, want)
		}
	}
}

func TestSignalsReachWatchersOnEveryPeerThatAskForThem(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 4, state.Settings{Replicas: 3}, nil)
	c.must(c.nodes[0].Client().Signal(c.ctx, "doc", []byte("too early")))
	var asking []<-chan string
	for _, n := range c.nodes {
		asking = append(asking, c.listen(n, true))
	}
	plain := c.listen(c.nodes[1], false)
	for i, n := range c.nodes {
		c.must(n.Client().Signal(c.ctx, "other", []byte("elsewhere")))
		c.must(n.Client().Signal(c.ctx, "doc", fmt.Append(nil, i)))
	}
	for i := range c.nodes {
		c.hear(fmt.Sprint(i), asking...)
	}
	if _, err := c.nodes[0].Client().Get(c.ctx, "doc"); !errors.Is(err, client.ErrNotFound) {
		t.Errorf("after signals alone, a read gives %v", err)
	}
	if timestamp := c.put(c.nodes[2], "patch"); timestamp != 1 {
		t.Errorf("the first patch has timestamp %d", timestamp)
	}
	c.hear("patch", append(asking, plain)...)
}

func TestSignalsGoOnWhenTheResponsiblePeerIsCutOff(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, state.Settings{Replicas: 3}, nil)
	leader, others := c.roles(c.nodes[0])
	watches := []<-chan string{c.listen(others[0], true), c.listen(others[1], true)}
	separate([]*node{leader}, others)
	c.must(others[0].Client().Signal(c.ctx, "doc", []byte("after")))
	c.hear("after", watches...)
}

func TestSignalsPassBetweenHTTPAndTheGoClient(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, state.Settings{Replicas: 3}, nil)
	post := func(body string) int {
		res, err := http.Post(c.nodes[0].URL()+"/v1/docs/doc/signals", "", strings.NewReader(body))
		c.must(err)
		c.must(res.Body.Close())
		return res.StatusCode
	}
	defer http.DefaultClient.CloseIdleConnections()
	if empty, large := post(""), post(strings.Repeat("x", api.MaxSignal+1)); empty != 400 || large != 413 {
		t.Errorf("an empty signal gets %d, and a large one %d", empty, large)
	}
	c.put(c.nodes[0], "patch")

	// More than a watch's window, so signals must return their credit.
	large, heard := strings.Repeat("x", api.MaxSignal), 0
	for event, err := range c.nodes[1].Client().WatchWithSignals(c.ctx, "doc", 0) {
		c.must(err)
		if heard == 0 && string(event.Patch.Data) != "patch" || heard > 0 && string(event.Signal) != large {
			t.Fatalf("event %d is %.40v", heard, event)
		}
		if heard++; heard > 2*api.WatchWindow/api.MaxSignal {
			break
		}
		if status := post(large); status != http.StatusNoContent {
			t.Fatal(status)
		}
	}

	res, err := http.Get(c.nodes[0].URL() + "/v1/docs/doc/watch?after=1&signals=true")
	c.must(err)
	defer res.Body.Close()
	c.must(c.nodes[1].Client().Signal(c.ctx, "doc", []byte("hi")))
	var event []string
	for lines := bufio.NewScanner(res.Body); len(event) < 2 && lines.Scan(); {
		if line := lines.Text(); line != "" && line != ": alive" {
			event = append(event, line)
		}
	}
	if got := strings.Join(event, "\n"); got != "event: signal\ndata: {\"signal\":\"aGk=\"}" {
		t.Errorf("the event is %.100q", got)
	}
}

func TestMoreIdlePollsThanALaneHoldsLeaveRoomForUpdates(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs more goroutines than the race detector allows")
	}
	c := newCluster(t, 2, state.Settings{Replicas: 1}, nil)
	_, others := c.roles(c.nodes[0])
	ctx, cancel := context.WithCancel(c.ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer cancel()
	for i := range rpc.MaxCalls/2 + 500 { // each polls for patches and for signals
		established := make(chan struct{})
		watching.Go(func() {
			tell := sync.OnceFunc(func() { close(established) })
			defer tell()
			_ = others[0].Watch(ctx, &api.Request{Op: api.OpWatch, Name: fmt.Sprint(i), Signals: true}, api.Watcher{Deliver: func(*api.Response) error {
				tell()
				return nil
			}})
			if ctx.Err() == nil {
				t.Errorf("watch %d has ended", i)
				cancel()
			}
		})
		if i%256 == 0 {
			<-established
		}
	}
	for i := range 20 {
		req := update(fmt.Sprint(i), "x")
		_, err := others[0].Do(c.ctx, &req)
		c.must(err)
	}
}

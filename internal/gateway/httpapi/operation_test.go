package httpapi

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
)

func TestCancelledOperationGetsExactlyOneLastFrame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, blocking(nil)).connect()
		c.send(updateFrame(1, "x"), getFrame(2), watchFrame(3))
		same(t, c.next(), api.ServerFrame{ID: 3, Result: &api.Response{}, More: true})
		c.send(cancelFrame(1), cancelFrame(1))
		same(t, c.wantError(1, api.OutcomeUnknown, "cancelled").Error.Key, "k")
		c.send(creditFrame(2, 1), cancelFrame(2))
		c.wantError(2, api.Unavailable, "cancelled")
		c.send(cancelFrame(3))
		c.wantError(3, api.Unavailable, "cancelled")

		c.send(cancelFrame(3), creditFrame(3, 1), fields{"id": 3}, cancelFrame(99))
		synctest.Wait()
		c.wantServing()
	})
}

func TestRequestsBeyondTheBoundAreOverloadedAndRepliesShareMessages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		p := start(t, blocking(release))
		c, n := p.connect(), p.limits.requests
		c.send(numbered(n+1, getFrame)...)
		c.wantError(uint64(n), api.Overloaded, "in flight")
		c.send(watchFrame(n))
		same(t, c.next().More, true)

		close(release)
		synctest.Wait()
		answered := map[uint64]bool{}
		for range n {
			if f := c.next(); f.Result != nil {
				answered[f.ID] = true
			}
		}
		same(t, len(answered), n)
		if c.messages > 20 {
			t.Errorf("%d replies took %d messages", n, c.messages)
		}
		c.wantServing()
	})
}

func TestWatchesBeyondTheBoundAreOverloaded(t *testing.T) {
	lim := defaultLimits
	lim.watches = 3
	c := startWith(t, Config{Service: &script{}}, lim).connect()
	c.send(numbered(3, watchFrame)...)
	for range 3 {
		same(t, c.next().More, true)
	}
	c.send(watchFrame(3))
	c.wantError(3, api.Overloaded, "3 watches")
	c.wantServing()
	c.send(cancelFrame(0))
	c.wantError(0, api.Unavailable, "cancelled")
	c.send(watchFrame(3))
	same(t, c.next().More, true)
}

func TestRequestsAndMessagesCountAgainstThePeersMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const mib = 1 << 20
		lim := defaultLimits
		lim.held = 8 * mib
		p := startWith(t, Config{Service: blocking(nil)}, lim)
		c := p.connect()
		c.send(updateFrame(1, filler(5*mib)))
		c.send(updateFrame(2, filler(5*mib)))
		c.wantError(2, api.Overloaded, "retry")
		p.call("POST /v1/docs/d/patches", filler(5*mib)).wantProblem(429, api.Overloaded, "retry")
		c.wantServing()

		go func() { _ = c.Write(context.Background(), websocket.MessageBinary, make([]byte, 9*mib)) }()
		c.wantClose(websocket.StatusTryAgainLater, "connect again")
	})
}

func TestWatchStopsWithoutCreditAndDelaysNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		page := &api.Response{Patches: patches(filler(api.WatchWindow/4 - 32))}
		cost := api.PageCost(page.Patches)
		c := start(t, endless(page, make(chan error, 2))).connect()
		wantPages := func(id uint64, n int) {
			t.Helper()
			for range n {
				f := c.next()
				same(t, []any{f.ID, f.More}, []any{id, true})
			}
			time.Sleep(time.Hour)
			c.wantServing()
		}
		c.send(watchFrame(1))
		wantPages(1, 4)
		c.send(watchFrame(2))
		wantPages(2, 4)
		c.send(creditFrame(1, 1))
		wantPages(1, 1)
		c.send(creditFrame(1, cost-1)) // pays off the debt, and no more
		wantPages(1, 0)
		c.send(creditFrame(1, 2*cost))
		wantPages(1, 2)
		c.send(cancelFrame(1))
		c.wantError(1, api.Unavailable, "cancelled")
	})
}

func TestPagesOfEverySizeArriveInOrderBeforeTheLastFrame(t *testing.T) {
	const watches, pages = 20, 60
	sizes := []int{1, smallFrame, fullMessage, 10, writePiece + 1}
	c := startOnTCP(t, &script{watch: func(_ context.Context, _ *api.Request, deliver func(*api.Response) error) error {
		for i := range pages {
			if err := deliver(&api.Response{First: uint64(i), Patches: patches(filler(sizes[i%len(sizes)]))}); err != nil {
				return err
			}
		}
		return api.Errorf(api.NotFound, "deleted")
	}}).connect()
	c.send(numbered(watches, watchFrame)...)
	var got [watches]uint64
	for range watches * (pages + 1) {
		f := c.next()
		if !f.More {
			same(t, []any{got[f.ID], f.Error.Code}, []any{pages, api.NotFound})
			continue
		}
		same(t, f.Result.First, got[f.ID])
		got[f.ID]++
		c.send(creditFrame(int(f.ID), api.PageCost(f.Result.Patches)))
	}
}

func TestLargeResultsAreBoundedAndLetSmallRepliesPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const reads, size = 40, 1 << 20
		lim := defaultLimits
		lim.waiting = 10 * size
		large := &api.Response{Data: make([]byte, size)}
		c := startWith(t, Config{Service: &script{do: func(_ context.Context, req *api.Request) (*api.Response, error) {
			if req.Op == api.OpGet {
				return large, nil
			}
			return &api.Response{}, nil
		}}}, lim).connect()
		for id := range reads {
			c.send(getFrame(id))
			synctest.Wait()
		}
		c.send(updateFrame(reads, "x"))
		synctest.Wait()

		served, ahead := 0, 0
		for range reads + 1 {
			switch f := c.next(); {
			case f.ID == reads:
				ahead = served
			case f.Error != nil:
				same(t, f.Error.Code, api.Overloaded)
			default:
				served++
			}
		}
		// One was being written, one was queued, and nine could wait.
		same(t, served, 11)
		same(t, ahead, 2)
	})
}

func TestClientThatDoesNotReadIsStoppedAndThenDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var served atomic.Int64
		refusal := api.Errorf(api.BadPatch, "%s", filler(1000))
		p := start(t, &script{do: func(context.Context, *api.Request) (*api.Response, error) {
			served.Add(1)
			return nil, refusal
		}})
		c := p.connect()
		var err error
		for i := 0; i < 1000 && err == nil; i++ {
			first := i * 100
			message := encode(numbered(100, func(id int) fields { return getFrame(first + id) })...)
			err = c.Write(t.Context(), websocket.MessageBinary, message)
			synctest.Wait()
		}
		if err == nil || served.Load()*1000 > 2*maxBacklog {
			t.Errorf("%d replies were queued, and writing ended with %v", served.Load(), err)
		}
		p.streams.Wait()
	})
}

func TestPingIsAnsweredInTheMiddleOfALongMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, answering(&api.Response{Data: make([]byte, 20*writePiece)}, nil)).connect()
		c.send(getFrame(1))
		_, r, err := c.Reader(t.Context())
		must(t, err)
		pong := make(chan error, 1)
		go func() { pong <- c.Ping(t.Context()) }()
		for range 5 {
			synctest.Wait()
			_, err = r.Read(make([]byte, writePiece))
			must(t, err)
		}
		synctest.Wait()
		select {
		case err = <-pong:
		default:
			err = errors.New("the pong waits for the end of the message")
		}
		must(t, err)
	})
}

package httpapi

import (
	"context"
	"sync/atomic"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
)

const (
	// maxIdleWorkers bounds the goroutines that a socket keeps for later
	// requests. A kept one has already grown its stack.
	maxIdleWorkers = 512
	// sliceSize is what a decoded patch takes beyond its bytes.
	sliceSize = 24
	// workerSize is about what a request in flight takes beyond its frame.
	workerSize = 4 << 10
)

// operation is a request or a watch on a socket. It ends with exactly one last
// frame.
type operation struct {
	frame
	ctx    context.Context
	cancel context.CancelFunc
	// lease holds the request, and result the reply.
	lease, result lease
	reply         api.ServerFrame

	// Only a watch has these. credited is signalled when credit grows.
	credit   atomic.Int64
	credited chan struct{}
}

func (op *operation) isWatch() bool { return op.credited != nil }

// dispatch acts on a decoded frame, whose encoding had the given size. An error
// ends the socket.
func (c *socket) dispatch(op *operation, size int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	target := c.live[op.ID]
	switch {
	case op.steers():
		// Without a target, the frame has crossed the operation's last one.
		if target != nil {
			target.steer(&op.frame)
		}
	case target != nil && op.Op == "" && op.unknown != "":
		return farewellf(websocket.StatusPolicyViolation, "a frame has no field %s; steer an operation with cancel or credit", op.unknown)
	case target != nil:
		return farewellf(websocket.StatusPolicyViolation, "id %d is in use; reuse an id only after its last frame", op.ID)
	default:
		if err := c.start(op, size); err != nil {
			c.out.put(&api.ServerFrame{ID: op.ID, Error: api.AsError(err)}, 0, nil)
		}
	}
	return nil
}

func (op *operation) steer(f *frame) {
	if f.Cancel {
		op.cancel()
	}
	if f.Credit > 0 && op.isWatch() {
		op.credit.Add(int64(f.Credit))
		signal(op.credited)
	}
}

// start runs op, or returns why not. The caller holds c.mu.
func (c *socket) start(op *operation, size int) error {
	if err := op.check(); err != nil {
		return err
	}
	limits, watch := &c.server.limits, op.Op == api.OpWatch
	op.lease.budget, op.result.budget = &c.server.requests, &c.server.results
	if !watch {
		size += workerSize
	}
	switch {
	case c.stopped && expired(c.life):
		return auth.ErrExpired
	case c.stopped:
		return api.Errorf(api.Unavailable, "the connection is closing; connect again")
	case watch && c.watches >= limits.watches:
		return api.Errorf(api.Overloaded, "the connection has %d watches; cancel one, or open another connection", limits.watches)
	case !watch && len(c.live)-c.watches >= limits.requests:
		return api.Errorf(api.Overloaded, "the connection has %d requests in flight; wait for replies", limits.requests)
	case !op.lease.grow(size + sliceSize*len(op.Patches)):
		return errNoMemory
	}
	op.ctx, op.cancel = context.WithCancel(c.base)
	c.live[op.ID] = op
	if watch {
		c.watches++
		op.credit.Store(api.WatchWindow)
		op.credited = make(chan struct{}, 1)
		c.workers.Go(func() { c.follow(op) })
		return nil
	}
	select {
	case c.handoff <- op:
	default:
		c.workers.Go(func() { c.work(op) })
	}
	return nil
}

// work serves op, and then the requests that are handed to it.
func (c *socket) work(op *operation) {
	for op != nil {
		res, err := c.do(op.ctx, &op.Request, &op.result)
		if res == nil && err == nil {
			res = new(api.Response)
		}
		c.finish(op, res, err)
		op = nil
		if c.idle.Add(1) <= maxIdleWorkers {
			op = <-c.handoff
		}
		c.idle.Add(-1)
	}
}

func (c *socket) follow(op *operation) {
	err := c.watch(op.ctx, &op.Request, func(page *api.Response, held *lease) error {
		size := resultSize(page)
		if err := c.out.reserve(op.ctx, size); err != nil {
			return err
		}
		op.credit.Add(-int64(page.Cost()))
		c.out.put(&api.ServerFrame{ID: op.ID, Result: page, More: true}, size, held)
		// Waiting after a page, not before the next, means that a slow watch
		// has no page read for it that it cannot take.
		for op.credit.Load() <= 0 {
			select {
			case <-op.credited:
			case <-op.ctx.Done():
				return op.ctx.Err()
			}
		}
		return op.ctx.Err()
	}, func(page *api.Response) bool {
		size, cost := resultSize(page), int64(page.Cost())
		if size > smallFrame || op.credit.Load() <= cost || !c.out.room.TryAcquire(int64(size)) {
			return false
		}
		op.credit.Add(-cost)
		op.reply = api.ServerFrame{ID: op.ID, Result: page, More: true}
		c.out.put(&op.reply, size, nil)
		op.reply = api.ServerFrame{}
		return true
	})
	c.finish(op, nil, err)
}

// finish sends op's last frame.
func (c *socket) finish(op *operation, res *api.Response, err error) {
	reserved := 0
	if err == nil && res != nil {
		// Only a read can have a large result, so refusing it undoes nothing.
		if size := resultSize(res); size > smallFrame {
			if err = c.out.reserve(op.ctx, size); err == nil {
				reserved = size
			}
		}
	}
	// Unauthorized promises that nothing was done. That is not known of a
	// change which the expiry cut short, so that keeps its own error.
	if err != nil && !op.Op.Writes() && op.Op != api.OpRecover && expired(c.life) {
		err = auth.ErrExpired
	}
	op.reply.ID = op.ID
	if err != nil || res == nil {
		op.reply.Error = c.server.explain(op.ctx, &op.Request, err)
		op.result.release()
	} else {
		op.reply.Result = res
	}
	op.cancel()
	op.lease.release()

	// The ID must be free by the time that the client sees the frame.
	c.mu.Lock()
	delete(c.live, op.ID)
	if op.isWatch() {
		c.watches--
	}
	c.mu.Unlock()
	c.out.put(&op.reply, reserved, &op.result)
}

// stopOperations cancels all operations and waits until their last frames are
// in the outbox.
func (c *socket) stopOperations() {
	c.mu.Lock()
	c.stopped = true
	close(c.handoff)
	for _, op := range c.live {
		op.cancel()
	}
	c.mu.Unlock()
	c.workers.Wait()
}

// signal wakes the one goroutine that waits on ch, which has a buffer of one.
func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

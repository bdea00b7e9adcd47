package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// conn carries many operations over one WebSocket. Callers encode their own
// frames, one goroutine sends whatever has gathered, and one receives and wakes
// the callers. Neither of the two ever waits for a caller.
type conn struct {
	ws *websocket.Conn
	// The cause of life's end is why the connection broke.
	life context.Context
	end  context.CancelCauseFunc
	// workers counts the sender, the receiver and the pings.
	workers sync.WaitGroup

	// expired says that the peer has begun to refuse the connection's token.
	// It takes no new operation, and stays only for the answers still due.
	expired atomic.Bool

	lastID atomic.Uint64
	// work wakes the sender.
	work chan struct{}

	// heard is set by whatever arrives, and cleared by the monitor.
	heard atomic.Bool
	// wrote is signalled by whatever leaves.
	wrote chan struct{}
	// downloading is set while a message of several chunks arrives, and
	// decoding while the receiver is too busy to hear anything.
	downloading, decoding atomic.Bool
	// marks holds a token for each chunk that the peer has yet to confirm.
	marks chan struct{}
	// digesting counts the bytes of large messages that are sent whole and
	// not confirmed. A peer answers no ping while it decodes one.
	digesting atomic.Int64

	mu sync.Mutex
	// open holds the operations that the peer has yet to finish, and unsent
	// those of them that the sender has yet to take.
	open   map[uint64]*operation
	unsent []*operation
	// steering holds encoded cancellations and credit. They concern only
	// operations that were sent, which bounds them.
	steering []byte
	// abandoned says that a caller left without an answer since the monitor
	// last looked.
	abandoned bool
}

// operation is one attempt at a call, or one leg of a watch.
type operation struct {
	id uint64
	// wake has room for one signal, which may be stale.
	wake chan struct{}
	// tied says that the end of the caller's context signals wake.
	tied bool
	// frame is here so that encoding it allocates nothing.
	frame api.ClientFrame

	// The rest is guarded by conn.mu from start until finish.

	encoded []byte
	// sent says that the peer may have got the request.
	sent bool
	// results are received and not yet taken. err follows them.
	results []*api.Response
	err     error
	// credit is what the peer may still spend on pages.
	credit int
	// waiting says that the caller wants a result within patience.
	waiting  bool
	patience time.Duration
}

var operations = sync.Pool{New: func() any { return &operation{wake: make(chan struct{}, 1)} }}

var (
	errNoAnswer  = errors.New("it did not answer in time")
	errFinished  = errors.New("it ended the operation without a reason")
	errOverdrawn = errors.New("it sent more of a watch than was asked for")
)

func newConn() *conn {
	return &conn{
		work:  make(chan struct{}, 1),
		wrote: make(chan struct{}, 1),
		marks: make(chan struct{}, maxMarks),
		open:  make(map[uint64]*operation),
	}
}

// run serves the connection until it ends. Then it calls broken, and only then
// fails the open operations, so that their retries see what broken did.
func (c *conn) run(broken func(cause error)) {
	c.workers.Go(func() { c.end(c.send()) })
	c.workers.Go(func() { c.end(c.receive()) })
	c.end(c.monitor())
	broken(context.Cause(c.life))

	c.mu.Lock()
	for _, op := range c.open {
		c.conclude(op, context.Cause(c.life))
	}
	c.unsent = nil
	c.mu.Unlock()

	// A closing handshake would wait for a peer that may be gone.
	_ = c.ws.CloseNow()
	c.workers.Wait()
}

// start queues a copy of req. The caller must pass the operation to finish.
func (c *conn) start(req *api.Request) *operation {
	op := operations.Get().(*operation)
	op.id, op.credit = c.lastID.Add(1), api.WatchWindow
	op.frame = api.ClientFrame{ID: op.id, Request: *req}
	op.encoded = wire.Append(op.encoded[:0], &op.frame)
	op.frame = api.ClientFrame{}

	c.mu.Lock()
	if c.life.Err() != nil {
		op.err = context.Cause(c.life)
	} else {
		c.open[op.id] = op
		c.unsent = append(c.unsent, op)
	}
	c.mu.Unlock()
	signal(c.work)
	return op
}

// next returns op's next result. Its error is an *api.Error if the peer sent
// one, and errNoAnswer once the monitor has counted patience down.
func (c *conn) next(ctx context.Context, op *operation, patience time.Duration) (*api.Response, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	op.waiting, op.patience = true, patience
	for len(op.results) == 0 && op.err == nil && ctx.Err() == nil {
		c.mu.Unlock()
		if op.tied {
			<-op.wake
		} else {
			select {
			case <-op.wake:
			case <-ctx.Done():
			}
		}
		c.mu.Lock()
	}
	op.waiting = false
	switch {
	case len(op.results) > 0:
		res := op.results[0]
		op.results[0] = nil
		if len(op.results) == 1 {
			op.results = op.results[:0] // keeps the array for the next result
		} else {
			op.results = op.results[1:]
		}
		return res, nil
	case op.err != nil:
		return nil, op.err
	default:
		return nil, ctx.Err()
	}
}

// tie makes many calls of next with ctx cheaper, above all if other goroutines
// wait on ctx too. Call untie before finish.
func (op *operation) tie(ctx context.Context) (untie func() bool) {
	wake := op.wake
	op.tied = true
	return context.AfterFunc(ctx, func() { signal(wake) })
}

// refund lets the peer send cost more of the watch op.
func (c *conn) refund(op *operation, cost int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if op.err == nil {
		op.credit += cost
		c.steer(&api.ClientFrame{ID: op.id, Credit: uint32(cost)})
	}
}

// finish releases op, cancelling it if it is still open, and reports whether
// the peer may have got the request.
func (c *conn) finish(op *operation) (sent bool) {
	c.mu.Lock()
	if op.err == nil {
		c.cancel(op, errFinished)
	}
	c.mu.Unlock()

	sent = op.sent
	clear(op.results)
	*op = operation{wake: op.wake, encoded: op.encoded, results: op.results[:0]}
	if cap(op.encoded) <= chunk {
		operations.Put(op)
	}
	return sent
}

// cancel concludes an open operation from this side. It needs c.mu.
func (c *conn) cancel(op *operation, err error) {
	if op.sent {
		c.abandoned = true
		c.steer(&api.ClientFrame{ID: op.id, Cancel: true})
	} else if i := slices.Index(c.unsent, op); i >= 0 {
		c.unsent = slices.Delete(c.unsent, i, i+1)
	}
	c.conclude(op, err)
}

// conclude ends op with err, after the results that it holds. It needs c.mu.
func (c *conn) conclude(op *operation, err error) {
	delete(c.open, op.id)
	op.err = err
	signal(op.wake)
}

// steer queues a frame about an operation that was sent. It needs c.mu.
func (c *conn) steer(f *api.ClientFrame) {
	c.steering = wire.Append(c.steering, f)
	signal(c.work)
}

// deliver hands a frame to its operation.
func (c *conn) deliver(f *api.ServerFrame) {
	c.mu.Lock()
	defer c.mu.Unlock()
	op := c.open[f.ID]
	if op == nil || !op.sent {
		return // cancelled while the frame was on its way
	}
	if f.Error != nil {
		if f.Error.Code == api.Unauthorized {
			c.expired.Store(true)
		}
		c.conclude(op, f.Error)
		return
	}
	res := f.Result
	if res == nil {
		res = new(api.Response)
	}
	if !f.More {
		op.results = append(op.results, res)
		c.conclude(op, errFinished)
		return
	}
	cost := res.Cost()
	if cost > 0 && op.credit <= 0 {
		c.cancel(op, errOverdrawn)
		return
	}
	op.credit -= cost
	// Empty pages cost no credit, so they must not pile up. The page that
	// follows one says all that it said.
	if n := len(op.results); n > 0 && op.results[n-1].Cost() == 0 {
		op.results = op.results[:n-1]
	}
	op.results = append(op.results, res)
	signal(op.wake)
}

func signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

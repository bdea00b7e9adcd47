package httpapi

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	// smallFrame is the size up to which a last frame needs no reservation.
	smallFrame = 4 << 10
	// bulkRoom is how much of the queue reservations can take. A larger frame
	// takes all of it.
	bulkRoom = 512 << 10
	// maxBacklog is the size of unreserved frames at which the reader stops.
	maxBacklog = 4 << 20
	// pressedWaiting is how much may wait ahead of a result while the peer is
	// short of room, so that one socket cannot take what is left.
	pressedWaiting = 4 << 20
	// fullMessage is the size at which a message takes no further frame.
	fullMessage = 32 << 10
)

// outbox queues a socket's frames, in order, and packs them into messages.
//
// Pages and large results wait for a reservation before they enter, so a small
// reply never finds much ahead of it. Small last frames enter at once. Each
// answers a frame of the client's, so they are bounded by making the reader wait.
type outbox struct {
	room       *semaphore.Weighted
	waiting    atomic.Int64 // bytes of the results that wait for room
	maxWaiting int64
	wake       chan struct{}

	mu       sync.Mutex
	taken    sync.Cond // the writer has emptied the queue, or has stopped
	queue    [][]byte  // messages; the last may take more frames
	spare    []byte    // a written message's buffer
	reserved int64     // the room that queue holds
	backlog  int       // the bytes in queue that hold no room
	held     lease     // the peer's memory that queue holds
	closed   bool
	broken   bool
}

func newOutbox(maxWaiting int64, results *budget) *outbox {
	o := &outbox{room: semaphore.NewWeighted(bulkRoom), maxWaiting: maxWaiting, wake: make(chan struct{}, 1)}
	o.held.budget = results
	o.taken.L = &o.mu
	return o
}

// resultSize estimates the size of a frame that carries res, erring upwards for
// the parts that can be large.
func resultSize(res *api.Response) int {
	size := 128 + len(res.Data) + len(res.Cursor) + api.PageCost(res.Signals)
	for _, patch := range res.Patches {
		size += len(patch) + 5
	}
	for _, doc := range res.Docs {
		size += len(doc.Name) + 48
	}
	return size
}

// reserve waits for room for a frame of the given size. A result takes memory
// while it waits, so a large one is refused if too much is waiting.
func (o *outbox) reserve(ctx context.Context, size int) error {
	waiting := o.waiting.Add(int64(size))
	defer o.waiting.Add(-int64(size))
	if size > smallFrame && waiting > o.maxWaiting {
		return api.Errorf(api.Overloaded, "more than %d bytes of results wait to be sent on the connection; read faster, or ask for less at once", o.maxWaiting)
	}
	if size > smallFrame && waiting-int64(size) > pressedWaiting && o.held.budget.pressed() {
		return errNoRoom
	}
	return o.room.Acquire(ctx, int64(min(size, bulkRoom)))
}

// put queues f without waiting. reserved is the size given to reserve, or 0.
// The outbox takes over held, if there is one, until f is written.
func (o *outbox) put(f *api.ServerFrame, reserved int, held *lease) {
	// A large frame is a message of its own: it is encoded outside the lock,
	// and no neighbour can take it over api.MaxMessage.
	var alone []byte
	if reserved >= fullMessage {
		alone = wire.Append(make([]byte, 0, reserved), f)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if held != nil {
		o.held.absorb(held)
	}
	if o.closed {
		o.held.release()
		return
	}
	o.reserved += int64(min(reserved, bulkRoom))
	if len(o.queue) == 0 {
		signal(o.wake)
	}
	if alone != nil {
		o.queue = append(o.queue, alone)
		return
	}
	if n := len(o.queue); n == 0 || len(o.queue[n-1]) >= fullMessage {
		o.queue, o.spare = append(o.queue, o.spare), nil
	}
	last := &o.queue[len(o.queue)-1]
	before := len(*last)
	*last = wire.Append(*last, f)
	if reserved == 0 {
		o.backlog += len(*last) - before
	}
}

// admit waits until the client has read enough for another of its frames to be
// answered. It returns false if writing has failed.
func (o *outbox) admit() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.backlog >= maxBacklog && !o.broken {
		o.taken.Wait()
	}
	return !o.broken
}

// close drops later frames, and lets run return once the queue is written.
func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	signal(o.wake)
}

// run writes messages until the outbox is closed or write fails.
func (o *outbox) run(write func(message []byte) error) error {
	var batch [][]byte
	writing := lease{budget: o.held.budget}
	defer writing.release()
	for closed := false; !closed; {
		<-o.wake
		// One commit wakes many workers, and the first of them woke this
		// goroutine. Yielding lets the others join the same message.
		runtime.Gosched()
		batch, closed = o.take(batch[:0], &writing)
		for i, message := range batch {
			batch[i] = nil
			if err := write(message); err != nil {
				o.fail()
				return err
			}
			o.recycle(message)
		}
		writing.release()
	}
	return nil
}

// take swaps the queue for an empty one, and moves its charge to writing.
func (o *outbox) take(empty [][]byte, writing *lease) (batch [][]byte, closed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	batch, o.queue = o.queue, empty
	writing.absorb(&o.held)
	o.room.Release(o.reserved)
	o.reserved, o.backlog = 0, 0
	o.taken.Signal()
	return batch, o.closed
}

func (o *outbox) recycle(message []byte) {
	if cap(message) <= 2*fullMessage {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.spare = message[:0]
	}
}

func (o *outbox) fail() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed, o.broken, o.queue = true, true, nil
	o.held.release()
	o.taken.Signal()
}

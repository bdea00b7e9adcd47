package yjs

import (
	"context"
	"errors"
	"sync"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs/update"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// roomSize is about what an empty room takes, with its goroutines.
const roomSize = 16 << 10

var (
	errVacant  = errors.New("the room has no clients")
	errDeleted = api.Errorf(api.NotFound, "the room's document was deleted; drop your copy")
	errBehind  = api.Errorf(api.Unavailable, "the room has not caught up with its log in %v; connect again", catchUpWait)
)

// room is one document at this peer, with the clients that share it. A room that
// fails stays failed, and its clients come back to a new one.
type room struct {
	cfg  *Config
	name string
	// ctx ends, with the reason, when the room can serve no more.
	ctx  context.Context
	fail context.CancelCauseFunc
	// users is guarded by Rooms.mu. vacant is closed when it falls to 0.
	users  int
	vacant chan struct{}

	advanced    notify.Signal // at or loaded has changed
	signalsDue  chan struct{}
	compactions chan struct{}

	mu sync.Mutex
	// doc is the union of the log up to the timestamp at.
	doc update.Update
	at  uint64
	// tidySize is the size that doc had after the last tidy.
	tidySize int
	// seen says that doc has something of the document, so a delete ends the room.
	seen bool
	// loaded is set once at has reached what was latest when the room opened.
	loaded bool
	tail   tail
	// writable says that a writer has joined. Readers alone cause no trim.
	writable bool
	members  map[*member]struct{}
	presence presence
	// mustQuery says that signals may have been missed.
	mustQuery bool
	held      Lease
}

func newRoom(ctx context.Context, cfg *Config, name string) *room {
	r := &room{
		cfg: cfg, name: name, vacant: make(chan struct{}),
		signalsDue: make(chan struct{}, 1), compactions: make(chan struct{}, 1),
		members: make(map[*member]struct{}), presence: newPresence(), held: cfg.Held(),
	}
	r.tail.restart(0, 0)
	r.ctx, r.fail = context.WithCancelCause(ctx)
	return r
}

// run returns once the room is vacant and has finished its work. If ctx ends,
// that work is cut short.
func (r *room) run(ctx context.Context) {
	var workers sync.WaitGroup
	workers.Go(func() { r.announce(ctx) })
	workers.Go(func() { r.compactWhenDue(ctx) })
	r.fail(r.follow())
	workers.Wait()
	r.held.Resize(0)
}

func (r *room) exists() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.seen
}

// reach waits until the room is loaded and holds the log up to a timestamp.
func (r *room) reach(ctx context.Context, timestamp uint64) error {
	ctx, cancel := context.WithTimeoutCause(ctx, catchUpWait, errBehind)
	defer cancel()
	reached := r.advanced.Until(ctx, r.ctx.Done(), func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return r.loaded && r.at >= timestamp
	})
	if reached || r.ctx.Err() != nil {
		return context.Cause(r.ctx)
	}
	return context.Cause(ctx)
}

// charge makes the room's lease match what it holds. The caller holds r.mu.
func (r *room) charge() bool {
	return r.held.Resize(roomSize + r.doc.Size() + r.presence.size)
}

// tidy compacts the document in memory, and then charges. The caller holds r.mu.
func (r *room) tidy() bool {
	r.doc.Compact()
	r.tidySize = r.doc.Size()
	return r.charge()
}

// broadcast queues a message for all members. If it cannot, they would miss it,
// so the room fails. The caller holds r.mu.
func (r *room) broadcast(message []byte) {
	p := newParcel(message, r.cfg.Outbound())
	if p == nil {
		r.fail(errNoMemory)
		return
	}
	defer p.release()
	for m := range r.members {
		if !m.out.put(p) {
			m.stop(errSlow)
		}
	}
}

// join returns the message that tells m who is present, if anyone is.
func (r *room) join(m *member) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.members[m] = struct{}{}
	if m.client.Writer && !r.writable {
		r.writable = true
		notify.Poke(r.compactions)
	}
	if present := r.presence.present(); len(present) > 0 {
		return awarenessMessage(present)
	}
	return nil
}

func (r *room) leave(m *member) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.members, m)
	r.publish(r.presence.withdraw(m))
}

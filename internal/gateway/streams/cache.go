package streams

import (
	"container/list"
	"sync"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/internal/notify"
)

// cacheBytes bounds the entries that no request is using.
const cacheBytes = 64 << 20

// cache has one entry for each name in use, and for those used lately.
type cache struct {
	mu      sync.Mutex
	entries map[string]*entry
	// idle has the least recently used entry in front.
	idle      list.List
	idleBytes int
}

// entry is where the requests for one name meet.
type entry struct {
	name string

	// cache.mu guards these.
	users   int
	place   *list.Element
	charged int

	// reading is held during a refresh, and guards lastRead and readErr.
	reading    chan struct{}
	readsBegun atomic.Uint64
	lastRead   uint64
	readErr    error

	// turn is held during a round of writes, and guards courtesy.
	turn     chan struct{}
	courtesy courtesy

	mu       sync.Mutex
	state    *state
	queue    []*change
	follower *follower
	changed  notify.Signal
}

func (c *cache) acquire(name string) *entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entries[name]
	switch {
	case e == nil:
		e = &entry{name: name, state: &state{}, reading: make(chan struct{}, 1), turn: make(chan struct{}, 1)}
		c.entries[name] = e
	case e.users == 0:
		c.unlist(e)
	}
	e.users++
	return e
}

func (c *cache) release(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.users--; e.users > 0 {
		return
	}
	e.place, e.charged = c.idle.PushBack(e), e.current().footprint()
	c.idleBytes += e.charged
	for c.idleBytes > cacheBytes {
		oldest := c.idle.Front().Value.(*entry)
		c.unlist(oldest)
		delete(c.entries, oldest.name)
	}
}

func (c *cache) unlist(e *entry) {
	c.idle.Remove(e.place)
	c.idleBytes -= e.charged
}

// current returns the latest state that this peer knows to be committed.
func (e *entry) current() *state {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.state
}

// advance takes next, which was derived from known, unless a later state has
// come meanwhile. A delete takes no timestamp, so absence is later than a tie.
func (e *entry) advance(known, next *state) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if now := e.state; next != now && (now == known || next.at > now.at || next.at == now.at && !next.exists()) {
		e.state = next
		e.changed.Fire()
	}
}

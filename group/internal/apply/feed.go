package apply

import (
	"sync"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Feed wakes those who wait for a document to change. One serves all of a peer's
// replicas, so a split does not disturb it. The zero Feed is ready for use.
type Feed struct {
	mu      sync.Mutex
	waiting map[keyspace.Hash]*waiters
}

type waiters struct {
	changed chan struct{}
	n       int
}

// Await returns a channel that the document's next change closes.
func (f *Feed) Await(hash keyspace.Hash) (changed <-chan struct{}, release func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	w := f.waiting[hash]
	if w == nil {
		w = &waiters{changed: make(chan struct{})}
		if f.waiting == nil {
			f.waiting = map[keyspace.Hash]*waiters{}
		}
		f.waiting[hash] = w
	}
	w.n++
	return w.changed, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		if w.n--; w.n == 0 && f.waiting[hash] == w {
			delete(f.waiting, hash)
		}
	}
}

// Publish tells of an entry's outcomes.
func (f *Feed) Publish(outcomes []state.Outcome) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, o := range outcomes {
		if w := f.waiting[o.Document]; w != nil && o.Err == nil {
			close(w.changed)
			delete(f.waiting, o.Document)
		}
	}
}

package yjs

import (
	"sync"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// maxBacklog bounds what waits for one member. It has room for two of the
	// largest updates.
	maxBacklog = 2*api.MaxUpdate + 1<<20
	// parcelSize is about what a parcel takes beyond its message.
	parcelSize = 128
)

var errSlow = api.Errorf(api.Overloaded, "the client is more than %d MiB behind the room; connect again", maxBacklog>>20)

// parcel is a message for many members. It is charged once, until the last of
// them has sent it.
type parcel struct {
	message []byte
	held    Lease
	holders atomic.Int32
}

// newParcel returns a parcel that the caller must release, or nil if held cannot
// grow to it.
func newParcel(message []byte, held Lease) *parcel {
	p := &parcel{message: message, held: held}
	if !held.Resize(p.size()) {
		return nil
	}
	p.holders.Store(1)
	return p
}

func (p *parcel) size() int { return parcelSize + len(p.message) }

func (p *parcel) release() {
	if p.holders.Add(-1) == 0 {
		p.held.Resize(0)
	}
}

// outbox holds the broadcasts that one member has yet to send. The room never
// waits for it.
type outbox struct {
	filled chan struct{}

	mu      sync.Mutex
	queue   []*parcel
	backlog int
}

// put reports whether there was room. An empty outbox takes any parcel.
func (o *outbox) put(p *parcel) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.backlog > 0 && o.backlog+p.size() > maxBacklog {
		return false
	}
	p.holders.Add(1)
	o.queue, o.backlog = append(o.queue, p), o.backlog+p.size()
	notify.Poke(o.filled)
	return true
}

// take returns the oldest parcel, which the caller must release, or nil.
func (o *outbox) take() *parcel {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) == 0 {
		return nil
	}
	p := o.queue[0]
	o.queue[0], o.queue, o.backlog = nil, o.queue[1:], o.backlog-p.size()
	return p
}

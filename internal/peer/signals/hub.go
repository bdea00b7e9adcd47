// Package signals carries ephemeral messages to a document's watchers. The
// responsible peer keeps them for a moment in a Hub, and every peer that has
// watchers polls that once for all of them, through its Feeds.
//
// It knows nothing of groups, routing or disks, and never waits for a watcher:
// what does not fit is dropped, oldest first.
package signals

import (
	"context"
	"crypto/rand"
	"sort"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// keepFor outlasts a poll, so that a peer whose poll was waiting at the former
	// responsible peer still finds what the new one took meanwhile.
	keepFor  = 3 * time.Second
	hubBytes = 16 << 20
	// overhead is about what a kept signal takes beyond its name and bytes.
	overhead = 256
)

// Hub keeps the latest signals to all documents.
type Hub struct {
	// id starts every cursor, to tell it from those of other hubs.
	id  string
	now func() time.Time

	mu    sync.Mutex
	last  uint64
	queue []kept // oldest first
	bytes int
	boxes map[string]*box
}

// kept stands for the first signal of a box that the queue has not passed.
type kept struct {
	box *box
	at  time.Time
}

// box exists while a document has a signal or a poll.
type box struct {
	name    string
	signals []numbered
	polls   int
	posted  notify.Signal
}

type numbered struct {
	number uint64
	data   []byte
}

// NewHub returns a hub that reads the time from now.
func NewHub(now func() time.Time) *Hub {
	return &Hub{id: rand.Text()[:12] + ":", now: now, boxes: map[string]*box{}}
}

// Post keeps data, which nobody may change afterwards, and wakes the polls.
func (h *Hub) Post(name string, data []byte) {
	h.mu.Lock()
	defer h.mu.Unlock()
	b := h.open(name)
	h.last++
	b.signals = append(b.signals, numbered{h.last, data})
	h.queue = append(h.queue, kept{b, h.now()})
	h.bytes += b.weigh(data)
	h.expire()
	b.posted.Fire()
}

// Poll waits until ctx or stop ends for signals that follow the cursor, and returns
// a page of them with the next cursor. The empty cursor yields only the present
// one, at once. That of another hub precedes all that this one has.
func (h *Hub) Poll(ctx context.Context, stop <-chan struct{}, name, cursor string) (page [][]byte, next string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if cursor == "" {
		return nil, h.cursor(h.last)
	}
	var after uint64
	if number, ours := strings.CutPrefix(cursor, h.id); ours {
		after, _ = strconv.ParseUint(number, 10, 64)
	}
	b := h.open(name)
	b.polls++
	h.expire()
	if len(b.after(after)) == 0 {
		posted := b.posted.Next()
		h.mu.Unlock()
		select {
		case <-posted:
		case <-ctx.Done():
		case <-stop:
		}
		h.mu.Lock()
	}
	size := 0
	for _, s := range b.after(after) {
		page, after = append(page, s.data), s.number
		if size += len(s.data); size >= api.PageBytes || len(page) == api.MaxPage {
			break
		}
	}
	b.polls--
	h.closeIfUnused(b)
	return page, h.cursor(after)
}

func (h *Hub) cursor(number uint64) string { return h.id + strconv.FormatUint(number, 10) }

func (h *Hub) open(name string) *box {
	b := h.boxes[name]
	if b == nil {
		b = &box{name: name}
		h.boxes[name] = b
	}
	return b
}

func (h *Hub) closeIfUnused(b *box) {
	if b.polls == 0 && len(b.signals) == 0 {
		delete(h.boxes, b.name)
	}
}

func (h *Hub) expire() {
	for now := h.now(); len(h.queue) > 0 && (h.bytes > hubBytes || now.Sub(h.queue[0].at) > keepFor); {
		b := h.queue[0].box
		h.bytes -= b.weigh(b.signals[0].data)
		h.queue[0], b.signals[0] = kept{}, numbered{}
		h.queue, b.signals = h.queue[1:], b.signals[1:]
		h.closeIfUnused(b)
	}
}

func (b *box) weigh(data []byte) int { return len(b.name) + len(data) + overhead }

func (b *box) after(number uint64) []numbered {
	return b.signals[sort.Search(len(b.signals), func(i int) bool { return b.signals[i].number > number }):]
}

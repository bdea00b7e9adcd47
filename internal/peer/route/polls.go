package route

import (
	"context"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// A small page is kept for lingerTime, for watchers that are a step behind.
const (
	lingerTime  = 50 * time.Millisecond
	lingerBytes = 16 << 10
)

// polls lets the watchers that stand at one place share a poll and its page,
// which none may change. A thousand of them then cost the holder one read.
type polls struct {
	mu sync.Mutex
	at map[place]*poll
}

type poll struct {
	at place
	// polls.mu guards these. page and err do not change once done is set.
	riders []*rider
	done   bool
	page   *api.Response
	err    error
}

// rider is a watcher that waits for a poll. If it takes the page when offered,
// it rides on with the next poll, and its goroutine is not even woken.
type rider struct {
	// alight gets the first poll that it did not take.
	alight chan *poll

	mu    sync.Mutex
	offer func(*api.Response) bool
}

func (w *rider) takes(page *api.Response) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.offer != nil && w.offer(page)
}

// quit returns once nothing more will be offered.
func (w *rider) quit() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.offer = nil
}

// board adds riders to the poll at a place.
func (r *Router) board(at place, riders ...*rider) {
	r.polls.mu.Lock()
	defer r.polls.mu.Unlock()
	p := r.polls.at[at]
	if p == nil {
		p = &poll{at: at}
		r.polls.at[at] = p
		go r.poll(p) // Send is what Close waits for
	}
	if !p.done {
		p.riders = append(p.riders, riders...)
		return
	}
	for _, w := range riders {
		w.alight <- p
	}
}

func (r *Router) poll(p *poll) {
	ctx, cancel := context.WithTimeout(r.ctx, api.WatchPatience)
	defer cancel()
	page, err := r.page(ctx, p.at, true)
	news := err == nil && len(page.Patches) > 0

	r.polls.mu.Lock()
	riders := p.riders
	p.riders, p.done, p.page, p.err = nil, true, page, err
	if news && page.Cost() <= lingerBytes {
		time.AfterFunc(lingerTime, func() {
			r.polls.mu.Lock()
			defer r.polls.mu.Unlock()
			delete(r.polls.at, p.at)
		})
	} else {
		delete(r.polls.at, p.at)
	}
	r.polls.mu.Unlock()

	staying := riders[:0]
	for _, w := range riders {
		if news && w.takes(page) {
			staying = append(staying, w)
		} else {
			w.alight <- p
		}
	}
	if len(staying) > 0 {
		r.board(p.at.past(page), staying...)
	}
}

package route

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/signals"
	"github.com/ctrm-project/ctrm/internal/state"
)

// signOfLife is how often a watch with nothing to deliver says so.
const signOfLife = 1500 * time.Millisecond

// Watch serves a checked watch as api.Service describes it.
//
// A watch is a series of polls, each routed by itself and each asking for what
// follows the last patch delivered. So it needs no state at a holder, and
// neither a failover nor a split can put a gap in it.
func (r *Router) Watch(ctx context.Context, req *api.Request, deliver func(*api.Response) error) error {
	at := place{name: req.Name, after: req.After, seen: req.Seen, limit: req.Limit}
	first, cancel := context.WithTimeout(ctx, patience(req))
	defer cancel()
	var inbox *signals.Inbox
	var err error
	if req.Signals {
		if inbox, err = r.feeds.Open(first, req.Name); err != nil {
			return cmp.Or(ctx.Err(), err)
		}
		defer inbox.Close()
	}
	page, err := r.page(first, at, false)
	for delivered := (time.Time{}); err == nil; {
		at.after, at.seen = at.after+uint64(len(page.Patches)), page.Seen
		if len(page.Patches) > 0 || time.Since(delivered) >= signOfLife {
			if err := deliver(page); err != nil {
				return err
			}
			delivered = time.Now()
		}
		p := r.sharedPoll(at)
		for waiting := true; waiting; {
			select {
			case <-p.done:
				page, err, waiting = p.page, p.err, false
			case <-ctx.Done():
				return ctx.Err()
			case <-inbox.Arrived():
				heard := &api.Response{Type: page.Type, Timestamp: page.Timestamp, Trimmed: page.Trimmed, Seen: page.Seen, Signals: inbox.Take()}
				if err := deliver(heard); err != nil {
					return err
				}
			}
		}
	}
	return cmp.Or(ctx.Err(), err)
}

// listen is the signals.PollFunc.
func (r *Router) listen(ctx context.Context, name, cursor string) ([][]byte, string, error) {
	answer, err := r.Send(ctx, state.Task{
		Point: keyspace.HashOf(name).Point(), Poll: cursor != "",
		Request: &api.Request{Op: api.OpListen, Name: name, Cursor: cursor},
	})
	if err != nil {
		return nil, "", err
	}
	return answer.Response.Signals, answer.Response.Cursor, nil
}

// place is where a watcher stands.
type place struct {
	name  string
	after uint64
	seen  bool
	limit int
}

func (r *Router) page(ctx context.Context, at place, poll bool) (*api.Response, error) {
	answer, err := r.Send(ctx, state.Task{
		Point: keyspace.HashOf(at.name).Point(), Poll: poll,
		Request: &api.Request{Op: api.OpWatch, Name: at.name, After: at.after, Seen: at.seen, Limit: at.limit},
	})
	if err != nil {
		return nil, err
	}
	// Only the first page is linearizable. An empty later one may come from a
	// holder that has yet to apply an earlier delete.
	page := answer.Response
	page.Seen = at.seen || len(page.Patches) > 0 || !poll && page.Seen
	return page, nil
}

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
	done chan struct{}
	page *api.Response
	err  error
}

func (r *Router) sharedPoll(at place) *poll {
	r.polls.mu.Lock()
	defer r.polls.mu.Unlock()
	p := r.polls.at[at]
	if p == nil {
		p = &poll{done: make(chan struct{})}
		r.polls.at[at] = p
		go r.poll(at, p) // Send is what Close waits for
	}
	return p
}

func (r *Router) poll(at place, p *poll) {
	ctx, cancel := context.WithTimeout(r.ctx, api.WatchPatience)
	defer cancel()
	defer close(p.done)
	p.page, p.err = r.page(ctx, at, true)
	forget := func() {
		r.polls.mu.Lock()
		defer r.polls.mu.Unlock()
		delete(r.polls.at, at)
	}
	if p.err == nil && len(p.page.Patches) > 0 && api.PageCost(p.page.Patches) <= lingerBytes {
		time.AfterFunc(lingerTime, forget)
	} else {
		forget()
	}
}

package route

import (
	"cmp"
	"context"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/peer/signals"
	"github.com/ctrm-project/ctrm/internal/state"
)

// signOfLife is how often a watch with nothing to deliver says so.
const signOfLife = 1500 * time.Millisecond

// Watch serves a checked watch as api.Service describes it.
//
// A watch is a series of polls, each routed by itself and each asking for what
// follows the last patch delivered. So it needs no state at a holder, and
// neither a failover nor a split can put a gap in it.
func (r *Router) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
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
	me := &rider{alight: make(chan *poll, 1)}
	defer me.quit()
	if inbox == nil { // or two goroutines would be delivering
		me.offer = to.Offer
	}
	page, err := r.page(first, at, false)
	for delivered := (time.Time{}); err == nil; {
		// No use of page may follow Deliver, or a blocked watcher would hold it.
		heading := api.Response{Type: page.Type, Timestamp: page.Timestamp, Trimmed: page.Trimmed, Seen: page.Seen}
		if at = at.past(page); len(page.Patches) > 0 || time.Since(delivered) >= signOfLife {
			if err := to.Deliver(page); err != nil {
				return err
			}
			delivered = time.Now()
		}
		r.board(at, me)
		p, ended := me.await(ctx, inbox, heading, to.Deliver)
		if ended != nil {
			return ended
		}
		at, page, err = p.at, p.page, p.err
	}
	return cmp.Or(ctx.Err(), err)
}

// await returns the poll at which the rider alights. Until then it delivers
// signals, in copies of heading.
func (w *rider) await(ctx context.Context, inbox *signals.Inbox, heading api.Response, deliver func(*api.Response) error) (*poll, error) {
	for {
		select {
		case p := <-w.alight:
			return p, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-inbox.Arrived():
			heard := heading
			heard.Signals = inbox.Take()
			if err := deliver(&heard); err != nil {
				return nil, err
			}
		}
	}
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

// past returns where a watcher stands once it has the page.
func (at place) past(page *api.Response) place {
	at.after, at.seen = at.after+uint64(len(page.Patches)), page.Seen
	return at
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

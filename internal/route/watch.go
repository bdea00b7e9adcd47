package route

import (
	"context"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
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
	next := api.Request{Op: api.OpWatch, Name: req.Name, After: req.After, Seen: req.Seen, Limit: req.Limit}
	task := state.Task{Point: keyspace.HashOf(req.Name).Point(), Request: &next}
	var delivered time.Time
	for wait := patience(req); ; wait, task.Poll = api.WatchPatience, true {
		poll, cancel := context.WithTimeout(ctx, wait)
		answer, err := r.Send(poll, task)
		cancel()
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			return err
		}
		page := answer.Response
		// Only the first page is linearizable. An empty later one may come
		// from a holder that has yet to apply an earlier delete.
		next.Seen = next.Seen || len(page.Patches) > 0 || !task.Poll && page.Seen
		next.After += uint64(len(page.Patches))
		if page.Seen = next.Seen; len(page.Patches) == 0 && time.Since(delivered) < signOfLife {
			continue
		}
		if err := deliver(page); err != nil {
			return err
		}
		delivered = time.Now()
	}
}

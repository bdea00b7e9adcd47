package client

import (
	"context"
	"errors"
	"iter"
	"math"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

const (
	// legPatience is for a peer that answers pings but sends no page. A sound
	// one would have ended the watch by then, and said why.
	legPatience = api.WatchPatience + api.FailoverWait
	// refundAt batches credit, yet returns it long before the peer runs out.
	refundAt = api.WatchWindow / 4
)

// Watch yields the document's patches that follow the timestamp after, each
// once and in order: first those already committed, then new ones as they come.
// It waits for a document or a timestamp that does not exist yet.
//
//	for patch, err := range c.Watch(ctx, "orders", 0) {
//		if err != nil {
//			return err
//		}
//		apply(patch.Data)
//	}
//
// When a peer fails, the watch goes on from the same place on another, and it
// outlasts any outage unless [WithWatchPatience] is set. A slow loop delays no
// other call, and the client holds only a few megabytes, or one large patch,
// ahead of it.
//
// Leaving the loop ends the watch. Otherwise it ends by yielding one error: the
// context's, [ErrClosed], [ErrTrimmed] if the next patch is gone, [ErrNotFound]
// if the document is deleted, or another that no retry would cure.
func (c *Client) Watch(ctx context.Context, name string, after uint64) iter.Seq2[Patch, error] {
	return func(yield func(Patch, error) bool) {
		w := watch{
			retrier: retrier{client: c},
			req:     api.Request{Op: api.OpWatch, Name: name, After: after},
			yield:   yield,
		}
		if err := w.run(ctx); err != nil {
			yield(Patch{}, err)
		}
	}
}

// watch runs on the consumer's goroutine, as a series of legs: one operation on
// one connection each.
type watch struct {
	retrier
	// req is where to resume. Its After and Seen follow what is consumed, not
	// what is received, and a leg ends only when it has no page left.
	req   api.Request
	yield func(Patch, error) bool
	// hear takes the signals, if req asks for them.
	hear func([]byte) bool
	// established says that some peer has accepted the watch.
	established bool
	// since is when the wait for the next page began.
	since time.Time
}

// run returns nil if the consumer leaves.
func (w *watch) run(ctx context.Context) error {
	if err := w.req.Check(); err != nil {
		return fromAPI(err)
	}
	c := w.client
	w.since = time.Now()
	for c.interrupted(ctx) == nil {
		e := c.endpoint()
		err := w.leg(ctx, e)
		if err == nil {
			return nil
		}
		if c.interrupted(ctx) != nil {
			break
		}
		if answer, ok := errors.AsType[*api.Error](err); ok && !transient(answer.Code) && !c.renews(err) {
			return fromAPI(answer)
		}
		w.failed(ctx, e, err)
		// An address that once was a peer and now seems not to be one is more
		// likely a proxy in an outage than a mistake.
		if code := w.refusal(); code != "" && (code != api.Unavailable || !w.established) {
			return errorf(code, "%s", w.explain())
		}
		c.sleep(ctx, min(w.backoff(), w.left()))
		if w.left() <= 0 && c.interrupted(ctx) == nil {
			return errorf(api.Unavailable, "no sign of life from the group of %q for %v: %s", w.req.Name, c.patience, w.explain())
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return closedError()
}

// left returns what remains of the watch's patience.
func (w *watch) left() time.Duration {
	if w.client.patience == 0 {
		return math.MaxInt64
	}
	return w.client.patience - time.Since(w.since)
}

// leg yields patches from e until it fails, or returns nil if the consumer
// leaves.
func (w *watch) leg(ctx context.Context, e *endpoint) error {
	conn, err := w.client.connect(ctx, e, w.left())
	if err != nil {
		return err
	}
	w.req.WaitMillis = w.client.waitMillis(w.left())
	op := conn.start(&w.req)
	defer conn.finish(op)
	defer op.tie(ctx)()
	for consumed := 0; ; {
		page, err := conn.next(ctx, op, min(w.left(), legPatience))
		if err != nil {
			return err
		}
		if len(page.Patches) > 0 && page.First != w.req.After+1 {
			return api.Errorf(api.Internal, "the peer at %s sent timestamp %d of %q where %d was due; see its log",
				e.address, page.First, w.req.Name, w.req.After+1)
		}
		for i := range page.Patches {
			if err := w.client.interrupted(ctx); err != nil {
				return err
			}
			if !w.yield(patchAt(page, i), nil) {
				return nil
			}
			w.req.After++
		}
		for _, signal := range page.Signals {
			if w.req.Signals && !w.hear(signal) {
				return nil
			}
		}
		w.req.Seen = page.Seen
		w.retrier, w.established, w.since = retrier{client: w.client}, true, time.Now()
		if consumed += page.Cost(); consumed >= refundAt {
			conn.refund(op, consumed)
			consumed = 0
		}
	}
}

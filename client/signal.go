package client

import (
	"context"
	"iter"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Signal sends 1 to 65,536 bytes to those who are watching the document with
// [Client.WatchWithSignals], on any peer. It suits cursors and presence.
//
// A signal takes no timestamp and is never stored, and the document need not
// exist. A watcher can miss one if it is slow or a peer fails, and a retry after
// a failure can repeat one.
func (c *Client) Signal(ctx context.Context, name string, data []byte) error {
	_, err := c.do(ctx, &api.Request{Op: api.OpSignal, Name: name, Data: data})
	return err
}

// Event is a signal if Signal is not nil, and otherwise a patch.
type Event struct {
	Patch  Patch
	Signal []byte
}

// WatchWithSignals is like [Client.Watch], but also yields the signals that are
// sent while it runs, this client's own included. Signals have no order
// relative to patches.
func (c *Client) WatchWithSignals(ctx context.Context, name string, after uint64) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		w := watch{
			retrier: retrier{client: c},
			req:     api.Request{Op: api.OpWatch, Name: name, After: after, Signals: true},
			yield:   func(p Patch, _ error) bool { return yield(Event{Patch: p}, nil) },
			hear:    func(signal []byte) bool { return yield(Event{Signal: signal}, nil) },
		}
		if err := w.run(ctx); err != nil {
			yield(Event{}, err)
		}
	}
}

package backup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

// maxCopies bounds how often a long document is begun again.
const maxCopies = 20

// Save writes a backup of every name in the cluster to path. Each document is
// saved in one state that it had during the call. A file that is at path stays
// as it is until the new one has been verified and is durable.
func Save(ctx context.Context, c Cluster, path string, progress Progress) (Summary, error) {
	var v verified
	err := replaceFile(path, func(file *os.File) error {
		size, err := save(ctx, c, file, progress)
		if err != nil {
			return err
		}
		v, err = verify(ctx, file, size, progress)
		return err
	})
	return v.Summary, err
}

// saver writes documents one after another.
type saver struct {
	c     Cluster
	w     *blockWriter
	meter *meter
	ahead *window
}

// pending is a name that is being captured. done is closed once state is set.
type pending struct {
	client.Listing
	state *state
	done  chan struct{}
	// share is its part of the window.
	share int64
}

func save(ctx context.Context, c Cluster, out output, progress Progress) (size int64, err error) {
	began := time.Now()
	status, err := c.Status(ctx)
	if err != nil {
		return 0, err
	}
	// A listing has no sizes, so timestamps stand in for them.
	var work float64
	for row, err := range c.List(ctx, "", client.Deleted()) {
		if err != nil {
			return 0, err
		}
		work += float64(row.Timestamp)
	}
	w, err := newBlockWriter(out)
	if err != nil {
		return 0, err
	}
	if err := w.put(&record{Kind: kindHeader, Cluster: status.Cluster, Created: began.Unix()}); err != nil {
		return 0, err
	}

	s := saver{c, w, progress.begin(Saving, work), newWindow()}
	g, ctx := errgroup.WithContext(ctx)
	queue := make(chan *pending, maxAhead)
	var names uint64
	g.Go(func() error {
		defer close(queue)
		return s.captureAll(ctx, g, queue)
	})
	g.Go(func() error {
		for p := range queue {
			select {
			case <-p.done:
			case <-ctx.Done():
				return ctx.Err()
			}
			if err := s.write(ctx, p); err != nil {
				return fmt.Errorf("save %q: %w", p.Name, err)
			}
			s.ahead.leave(p.share)
			names++
		}
		return nil
	})
	if err := g.Wait(); err != nil {
		return 0, err
	}
	if err := errors.Join(w.put(&record{Kind: kindEnd, Names: names}), w.flush()); err != nil {
		return 0, err
	}
	s.meter.finish()
	return w.offset, nil
}

// captureAll queues the names in order, and starts to capture each.
func (s *saver) captureAll(ctx context.Context, g *errgroup.Group, queue chan<- *pending) error {
	for row, err := range s.c.List(ctx, "", client.Deleted()) {
		if err != nil {
			return err
		}
		p := &pending{Listing: row, done: make(chan struct{})}
		if p.share, err = s.ahead.enter(ctx); err != nil {
			return err
		}
		queue <- p // it has room for a full window
		if row.Type == "" {
			p.state = &state{name: row.Name, head: deletedAt(row.Timestamp)}
			close(p.done)
			continue
		}
		g.Go(func() (err error) {
			if p.state, err = capture(ctx, s.c, row.Name); err != nil {
				return fmt.Errorf("save %q: %w", row.Name, err)
			}
			s.ahead.saw(p.state.size())
			close(p.done)
			return nil
		})
	}
	return nil
}

// write saves a name. If a trim or a delete overtakes it, it takes back what
// it has written of the document, and saves a later state.
func (s *saver) write(ctx context.Context, p *pending) error {
	var metered uint64
	reach := func(timestamp uint64) {
		if timestamp = min(timestamp, p.Timestamp); timestamp > metered {
			s.meter.add(float64(timestamp - metered))
			metered = timestamp
		}
	}
	for range maxCopies {
		if p.state.trimmed+uint64(len(p.state.page)) == p.state.timestamp {
			// Nothing is left to read, so it can share a block with others.
			return s.copy(ctx, p.state, reach)
		}
		start, err := s.w.mark()
		if err != nil {
			return err
		}
		if err := s.copy(ctx, p.state, reach); !errors.Is(err, errChanged) {
			return err
		}
		if err := s.w.rewind(start); err != nil {
			return err
		}
		if p.state, err = capture(ctx, s.c, p.Name); err != nil {
			return err
		}
	}
	return tooBusy(maxCopies)
}

func (s *saver) copy(ctx context.Context, d *state, reach func(timestamp uint64)) error {
	err := s.w.put(&record{Kind: kindDocument, Name: d.name, Type: d.typ, Timestamp: d.timestamp, Trimmed: d.trimmed, Data: d.content})
	if err != nil {
		return err
	}
	for at, page := d.trimmed, d.page; at < d.timestamp; {
		if len(page) == 0 {
			more, err := s.c.Patches(ctx, d.name, at, client.Limit(int(min(d.timestamp-at, api.MaxPage))))
			if err != nil {
				return orChanged(err)
			}
			if page = more.Patches; len(page) == 0 {
				return errChanged // the recovery of its group has taken patches back
			}
		}
		batch := firstBatch(page)
		if err := s.w.put(&record{Kind: kindPatches, First: page[0].Timestamp, Patches: batch}); err != nil {
			return err
		}
		at, page = at+uint64(len(batch)), page[len(batch):]
		reach(at)
	}
	reach(d.timestamp)
	if d.snapshot == nil {
		return nil
	}
	return s.w.put(&record{Kind: kindSnapshot, Timestamp: d.snapshot.Timestamp, Data: d.snapshot.Data})
}

// firstBatch returns as much of a page as fits in one update. A page that ends
// with a large patch can be more than that.
func firstBatch(page []client.Patch) [][]byte {
	batch := make([][]byte, 0, len(page))
	size := 0
	for _, patch := range page {
		if size += len(patch.Data); len(batch) > 0 && size > api.MaxUpdate {
			break
		}
		batch = append(batch, patch.Data)
	}
	return batch
}

package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/ctrm-project/ctrm/client"
)

const (
	// writers is how many documents are restored at once. Their updates share
	// entries of a group's log, and so its fsyncs.
	writers = 256
	// comparers is how many are compared at once. It is lower because a foreign
	// document can be far larger than the backup's.
	comparers = 32
	// inFlight bounds the bytes of records that have been read from the file
	// and are not yet in the cluster. A larger record goes alone.
	inFlight = 32 << 20
	// sliceSize is what a patch takes beyond its bytes.
	sliceSize = 24
)

// Options are the settings of a restore.
type Options struct {
	// Resume accepts names that hold what an earlier restore of the same
	// backup would have left, and goes on from there.
	Resume   bool
	Progress Progress
}

// Restore puts the backup at path into a cluster, which may have documents
// under other names. It writes nothing unless the whole file is sound
// ([ErrBadFile]) and every name is free ([ErrInUse]) or, with Resume, holds a
// beginning of its document ([ErrForeign]). A later failure is [ErrIncomplete]
// as well.
func Restore(ctx context.Context, c Cluster, path string, opts Options) (Summary, error) {
	file, size, err := open(path)
	if err != nil {
		return Summary{}, err
	}
	defer file.Close()
	v, err := verify(ctx, file, size, opts.Progress)
	if err != nil {
		return Summary{}, err
	}
	p := pass{c: c, file: file, verified: v, Options: opts}
	if err := p.run(ctx); err != nil {
		return Summary{}, err
	}
	p.write = true
	if err := p.run(ctx); err != nil {
		return Summary{}, fmt.Errorf("%w: %w", ErrIncomplete, err)
	}
	return v.Summary, nil
}

// pass takes a verified file through the cluster's listing, and hands each
// document to a rebuilder. The first pass of a restore only compares.
type pass struct {
	c        Cluster
	file     io.ReaderAt
	verified verified
	Options
	write bool

	meter     *meter
	memory    *semaphore.Weighted
	comparing *semaphore.Weighted
}

var errFileChanged = badFilef("it changed while it was being read; leave it alone during a restore")

func (p *pass) run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(1 + writers)
	names := newCursor(p.c.List(ctx, "", client.Deleted()))
	defer names.stop()
	if _, err := names.find(""); err != nil || names.ended && !p.write {
		return err
	}

	stage := Comparing
	if p.write {
		stage = Restoring
	}
	v := p.verified
	p.meter = p.Progress.begin(stage, float64(v.Documents+v.Deleted+v.Patches+v.Snapshots))
	p.memory, p.comparing = semaphore.NewWeighted(inFlight), semaphore.NewWeighted(comparers)
	g.Go(func() error { return p.deal(ctx, g, names) })
	if err := g.Wait(); err != nil {
		return err
	}
	p.meter.finish()
	return nil
}

// deal reads the file and sends each document's records to a goroutine of its own.
func (p *pass) deal(ctx context.Context, g *errgroup.Group, names *cursor) error {
	r, err := newReader(p.file)
	if err != nil {
		return err
	}
	defer r.close()
	if r.blocks.sum != p.verified.first {
		return errFileChanged
	}
	// records is closed only when its document is whole. After a failure, the
	// context stops the goroutine. It is nil for a document that is skipped.
	var records chan *record
	for ctx.Err() == nil {
		rec, err := r.next()
		if err != nil {
			return err
		}
		if records != nil && (rec.Kind == kindDocument || rec.Kind == kindEnd) {
			close(records)
			records = nil
		}
		switch rec.Kind {
		case kindEnd:
			if r.blocks.sum != p.verified.last {
				return errFileChanged
			}
			return nil
		case kindDocument:
			if records, err = p.start(ctx, g, names, rec.Name); err != nil {
				return err
			}
		}
		if records == nil {
			p.meter.add(workOf(rec))
			continue
		}
		if err := p.memory.Acquire(ctx, weightOf(rec)); err != nil {
			return err
		}
		select {
		case records <- rec:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// start returns the way to a new rebuilder, or nil if the name needs none.
func (p *pass) start(ctx context.Context, g *errgroup.Group, names *cursor, name string) (chan *record, error) {
	found, err := names.find(name)
	used := found.Timestamp > 0
	switch {
	case err != nil || !used && !p.write:
		return nil, err
	case used && !p.Resume:
		return nil, inUse(found)
	case used:
		if err := p.comparing.Acquire(ctx, 1); err != nil {
			return nil, err
		}
	}
	// There is room for all of a small document, so that the reader moves on.
	records := make(chan *record, 3)
	g.Go(func() error {
		if used {
			defer p.comparing.Release(1)
		}
		err := p.rebuild(ctx, &rebuilder{c: p.c, write: p.write, resume: p.Resume, found: found}, records)
		if err != nil && !errors.Is(err, ErrForeign) && !errors.Is(err, ErrInUse) {
			err = fmt.Errorf("restore %q: %w", name, err)
		}
		return err
	})
	return records, nil
}

func (p *pass) rebuild(ctx context.Context, b *rebuilder, records <-chan *record) error {
	var content int64
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case rec, more := <-records:
			if !more {
				// Finishing may read the content back.
				if err := p.memory.Acquire(ctx, content); err != nil {
					return err
				}
				defer p.memory.Release(content)
				return b.finish(ctx)
			}
			if rec.Kind == kindDocument {
				content = weightOf(rec)
			}
			if err := b.take(ctx, rec); err != nil {
				return err
			}
			p.memory.Release(weightOf(rec))
			p.meter.add(workOf(rec))
		}
	}
}

func workOf(rec *record) float64 { return float64(max(1, len(rec.Patches))) }

func weightOf(rec *record) int64 {
	n := len(rec.Data)
	for _, patch := range rec.Patches {
		n += len(patch) + sliceSize
	}
	return int64(min(n, inFlight))
}

// cursor looks up ascending names in a listing.
type cursor struct {
	next  func() (client.Listing, error, bool)
	stop  func()
	row   client.Listing
	ended bool
}

func newCursor(listing iter.Seq2[client.Listing, error]) *cursor {
	next, stop := iter.Pull2(listing)
	return &cursor{next: next, stop: stop}
}

// find returns the name's row, with timestamp 0 if the listing has none.
func (c *cursor) find(name string) (client.Listing, error) {
	for !c.ended && (c.row.Name == "" || c.row.Name < name) {
		row, err, more := c.next()
		if err != nil {
			return client.Listing{}, err
		}
		c.row, c.ended = row, !more
	}
	if c.row.Name == name {
		return c.row, nil
	}
	return client.Listing{Name: name}, nil
}

package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"
)

// A table's index and filter stay in memory until it is finished.
const stagedTableBytes = 32 << 20

// Each span is a table, and each table ends with a sync. They run side by side, or
// even an empty snapshot would take a dozen syncs in a row.
const (
	maxClosing      = 16
	maxClosingBytes = 1 << 20
)

// Staging is a write too large for memory. It collects keys in table files
// beside the store, which Commit adds in one atomic, durable step.
//
// Keys come in spans. Spans must not overlap, and within one, keys must rise.
type Staging struct {
	s       *Store
	paths   []string
	closing errgroup.Group
	sealed  bool

	span    Span
	replace bool
	table   *sstable.Writer
	start   []byte // where the open table's part of the span starts
	size    int
}

// Stage starts a Staging. The caller must Discard it, even after Commit.
func (s *Store) Stage() *Staging {
	g := &Staging{s: s}
	g.closing.SetLimit(maxClosing)
	return g
}

func (s *Store) stagingDir() string { return s.options.FS.PathJoin(s.dir, "staging") }

// Replace starts a span whose present keys Commit removes.
func (g *Staging) Replace(span Span) error { return g.begin(span, true) }

// Merge starts a span whose present keys stay.
func (g *Staging) Merge(span Span) error { return g.begin(span, false) }

func (g *Staging) begin(span Span, replace bool) error {
	if err := g.finishTable(g.span.End); err != nil {
		return err
	}
	g.span, g.replace = span, replace
	return g.startTable(span.Start)
}

// Set adds a key to the current span.
func (g *Staging) Set(key, value []byte) error {
	if g.table == nil || bytes.Compare(key, g.start) < 0 || bytes.Compare(key, g.span.End) >= 0 {
		return fmt.Errorf("stage key %q: it is out of order or outside its span", key)
	}
	if g.size >= stagedTableBytes {
		if err := g.finishTable(key); err != nil {
			return err
		}
		if err := g.startTable(bytes.Clone(key)); err != nil {
			return err
		}
	}
	g.size += len(key) + len(value)
	return g.table.Set(key, value)
}

func (g *Staging) startTable(start []byte) error {
	fs := g.s.options.FS
	path := fs.PathJoin(g.s.stagingDir(), fmt.Sprintf("%d.sst", g.s.staged.Add(1)))
	file, err := fs.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return fmt.Errorf("stage a table: %w", err)
	}
	g.paths = append(g.paths, path)
	options := g.s.options.MakeWriterOptions(0, g.s.db.TableFormat())
	g.table, g.start, g.size = sstable.NewWriter(objstorageprovider.NewFileWritable(file), options), start, 0
	return nil
}

func (g *Staging) finishTable(end []byte) error {
	if g.table == nil {
		return nil
	}
	table := g.table
	g.table = nil
	var err error
	if g.replace {
		// A range tombstone does not cover the keys of its own table.
		err = table.DeleteRange(g.start, end)
	}
	if err != nil || g.size > maxClosingBytes {
		return errors.Join(err, table.Close())
	}
	g.closing.Go(table.Close)
	return nil
}

// Seal ends the staging and puts it on the disk, which leaves Commit the least to do.
func (g *Staging) Seal() error {
	if g.sealed {
		return g.closing.Wait()
	}
	err := g.Merge(Under(syncsKey))
	if err == nil {
		err = errors.Join(g.table.Merge(syncsKey, one), g.finishTable(g.span.End))
	}
	g.sealed = err == nil
	return errors.Join(err, g.closing.Wait())
}

// Commit adds all that was staged to the store.
func (g *Staging) Commit() error {
	err := g.Seal()
	if err == nil {
		err = g.s.write(func() error { return g.s.db.Ingest(context.Background(), g.paths) })
	}
	if err == nil {
		err = g.s.witness.advance()
	}
	if err != nil {
		return fmt.Errorf("add staged tables to the store: %w", err)
	}
	return nil
}

// Discard removes the staged files.
func (g *Staging) Discard() {
	_, _ = g.finishTable(g.span.End), g.closing.Wait()
	for _, path := range g.paths {
		_ = g.s.options.FS.Remove(path) // Open clears what this leaves
	}
}

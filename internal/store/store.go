// Package store is the one Pebble database of a peer, and the layout of its
// keys. It knows where records live, not what they mean.
//
// Batches become durable in the order of their commits, so a synced commit
// makes all earlier ones durable too. Callers rely on that.
package store

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// Pebble takes its memtables out of the cache's budget. Without cgo both are
// on the Go heap, where the collector's headroom doubles them.
const (
	cacheBytes    = 64 << 20
	memtableBytes = 16 << 20
)

var (
	// ErrDamaged marks files that are not as they were written. That is local
	// to one disk, so another holder's copy mends it.
	ErrDamaged = errors.New("the store is damaged")
	// ErrCorrupt marks records that make no sense, in files that are intact.
	// Every holder may have the same ones, so it is no reason to discard a copy.
	ErrCorrupt = errors.New("stored data is corrupt")
)

// classify marks an error from Pebble as damage, unless the system reported it.
// A file that is cut short or gone does not always count as corrupt to Pebble.
func classify(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); err == nil || ok && errno != syscall.ENOENT {
		return err
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

// Store is an open database. Its View reads the latest committed state.
type Store struct {
	View
	db      *pebble.DB
	options *pebble.Options
	dir     string
	staged  atomic.Uint64
	flushes atomic.Uint64
	witness *witness
	damage  atomic.Pointer[error]

	writing notify.Lock
	failure atomic.Pointer[error]
	pace    pace
}

// Open opens or creates the database in dir.
func Open(fs vfs.FS, dir string, logger *zap.Logger) (*Store, error) {
	options := &pebble.Options{
		FS:                          fs,
		Logger:                      pebbleLogger{logger.Named("pebble").Sugar()},
		FormatMajorVersion:          pebble.FormatTableFormatV6,
		Merger:                      sum,
		CacheSize:                   cacheBytes,
		MemTableSize:                memtableBytes,
		MemTableStopWritesThreshold: 3,
		L0StopWritesThreshold:       48,
		// Every flush overlaps every level, since keys start with a hash. So
		// compactions are made fewer and larger.
		L0CompactionThreshold: 12,
		LBaseMaxBytes:         256 << 20,
	}
	for i := range options.Levels {
		// Nearly every look-up of an update key is a miss.
		options.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
	}
	s := &Store{options: options, dir: dir}
	// Left alone, Pebble ends the process when it meets a bad checksum.
	options.EventListener = &pebble.EventListener{
		DataCorruption: func(info pebble.DataCorruptionInfo) { s.NoteDamage(classify(info.Details)) },
		FlushEnd:       func(pebble.FlushInfo) { s.flushes.Add(1) },
	}
	options.EnsureDefaults()
	if err := s.open(); err != nil {
		return nil, fmt.Errorf("open %s: %w", dir, err)
	}
	return s, nil
}

func (s *Store) open() (err error) {
	fs := s.options.FS
	if err := checkWitness(s.dir, s.options); err != nil {
		return err
	}
	options, compactions := s.options.Clone(), newScheduler()
	options.Experimental.CompactionScheduler = compactions
	if s.db, err = pebble.Open(s.dir, options); err != nil {
		return classify(err)
	}
	compactions.release()
	s.View = View{r: s.db}
	// What an interrupted transfer left behind was never part of the store.
	if err = fs.RemoveAll(s.stagingDir()); err == nil {
		err = fs.MkdirAll(s.stagingDir(), 0o700)
	}
	if err == nil {
		s.witness, err = openWitness(s)
	}
	if err != nil {
		_ = s.db.Close() // the first error says more
	}
	return err
}

// Close makes every commit durable and closes the database.
func (s *Store) Close() error { return errors.Join(s.db.Close(), s.witness.close(&s.pace)) }

// NoteDamage records err if it is the first sign of damage.
func (s *Store) NoteDamage(err error) {
	if errors.Is(err, ErrDamaged) {
		s.damage.CompareAndSwap(nil, &err)
	}
}

// Damage returns the first sign of damage since the store was opened, if any.
func (s *Store) Damage() error {
	if err := s.damage.Load(); err != nil {
		return *err
	}
	return nil
}

// Reclaim gives the space of what was deleted in the span back to the disk now.
func (s *Store) Reclaim(ctx context.Context, span Span) error {
	if err := s.write(s.db.Flush); err != nil {
		return err
	}
	return s.db.Compact(ctx, span.Start, span.End, false)
}

// FreeBytes returns the space left on the store's disk.
func (s *Store) FreeBytes() (uint64, error) {
	usage, err := s.options.FS.GetDiskUsage(s.dir)
	return usage.AvailBytes, err
}

// Footprint estimates the bytes of the documents under a prefix, leaving out
// what has been written since the last flush.
func (s *Store) Footprint(p keyspace.Prefix) (total uint64, err error) {
	for _, space := range DocumentSpaces {
		span := space.Of(p)
		bytes, err := s.db.EstimateDiskUsage(span.Start, span.End)
		if err != nil {
			return 0, err
		}
		total += bytes
	}
	return total, nil
}

// Flushes counts the times that recent writes have been moved into tables.
func (s *Store) Flushes() uint64 { return s.flushes.Load() }

// Freeze returns a view that later commits do not change. Close it soon: it
// keeps the store from reclaiming space.
func (s *Store) Freeze() View { return View{r: s.db.NewSnapshot()} }

type pebbleLogger struct{ log *zap.SugaredLogger }

func (l pebbleLogger) Infof(format string, args ...any)  { l.log.Debugf(format, args...) }
func (l pebbleLogger) Errorf(format string, args ...any) { l.log.Errorf(format, args...) }

// Fatalf must not return: Pebble would report the failed commit as a success.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.log.Errorf(format, args...)
	panic("ctrm: the store failed: " + fmt.Sprintf(format, args...))
}

// Package store is the one Pebble database of a peer, and the layout of its
// keys. It knows where records live, not what they mean.
//
// Batches become durable in the order of their commits, so a synced commit
// makes all earlier ones durable too. Callers rely on that.
package store

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"
)

// Pebble takes its memtables out of the cache's budget. Without cgo both are
// on the Go heap, where the collector's headroom doubles them.
const (
	cacheBytes    = 64 << 20
	memtableBytes = 16 << 20
)

// ErrCorrupt marks stored data that cannot be what was written.
var ErrCorrupt = errors.New("stored data is corrupt")

// Store is an open database. Its View reads the latest committed state.
type Store struct {
	View
	db      *pebble.DB
	options *pebble.Options
	dir     string
	staged  atomic.Uint64
}

// Open opens or creates the database in dir.
func Open(fs vfs.FS, dir string, logger *zap.Logger) (*Store, error) {
	options := &pebble.Options{
		FS:                          fs,
		Logger:                      pebbleLogger{logger.Named("pebble").Sugar()},
		FormatMajorVersion:          pebble.FormatTableFormatV6,
		CacheSize:                   cacheBytes,
		MemTableSize:                memtableBytes,
		MemTableStopWritesThreshold: 3,
		L0StopWritesThreshold:       40,
	}
	for i := range options.Levels {
		// Nearly every look-up of an update key is a miss.
		options.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
	}
	options.EnsureDefaults()
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", dir, err)
	}
	s := &Store{View: View{db}, db: db, options: options, dir: dir}
	// What an interrupted transfer left behind was never part of the store.
	if err = fs.RemoveAll(s.stagingDir()); err == nil {
		err = fs.MkdirAll(s.stagingDir(), 0o700)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("clear %s: %w", s.stagingDir(), err), db.Close())
	}
	return s, nil
}

// Close makes every commit durable and closes the database.
func (s *Store) Close() error { return s.db.Close() }

// Sync makes every commit so far durable.
func (s *Store) Sync() error { return s.db.LogData(nil, pebble.Sync) }

// FreeBytes returns the space left on the store's disk.
func (s *Store) FreeBytes() (uint64, error) {
	usage, err := s.options.FS.GetDiskUsage(s.dir)
	return usage.AvailBytes, err
}

// Freeze returns a view that later commits do not change. Close it soon: it
// keeps the store from reclaiming space.
func (s *Store) Freeze() View { return View{s.db.NewSnapshot()} }

type pebbleLogger struct{ log *zap.SugaredLogger }

func (l pebbleLogger) Infof(format string, args ...any)  { l.log.Debugf(format, args...) }
func (l pebbleLogger) Errorf(format string, args ...any) { l.log.Errorf(format, args...) }

// Fatalf must not return: Pebble would report the failed commit as a success.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.log.Errorf(format, args...)
	panic("ctrm: the store failed: " + fmt.Sprintf(format, args...))
}

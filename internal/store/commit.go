package store

import (
	"fmt"

	"github.com/cockroachdb/pebble/v2"
)

// write runs a call that adds to Pebble's write-ahead log. After a failure there
// Pebble panics at a later write, so the store takes no more.
//
// Pebble queues such calls too, but on a mutex that it holds while it waits for
// the disk: see notify.Lock.
func (s *Store) write(call func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return call()
}

// startSync commits a batch, and returns a function that waits until it is on the
// disk, and then calls synced. It must be called.
func (s *Store) startSync(b *pebble.Batch, synced func() error) (wait func() error, err error) {
	began := s.pace.begin()
	if err := s.write(func() error { return s.db.ApplyNoSyncWait(b, pebble.Sync) }); err != nil {
		s.pace.end(began)
		return nil, err
	}
	return func() error {
		defer s.pace.end(began)
		if err := b.SyncWait(); err != nil {
			s.failure.CompareAndSwap(nil, new(fmt.Errorf("an earlier write to the disk failed: %w", err)))
			return err
		}
		return synced()
	}, nil
}

// Sync makes every commit so far durable.
func (s *Store) Sync() error {
	b := s.db.NewBatch()
	defer b.Close()
	if err := b.LogData(nil, nil); err != nil {
		return err
	}
	wait, err := s.startSync(b, func() error { return nil })
	if err != nil {
		return err
	}
	return wait()
}

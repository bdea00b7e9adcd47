package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ctrm-project/ctrm/internal/wire"
)

// Durability says whether a commit waits for the disk.
type Durability bool

// A Buffered commit is visible at once and durable with the next Synced one.
const (
	Buffered Durability = false
	Synced   Durability = true
)

// Batch is a set of writes that take effect together. Its View reads the store
// with the writes so far laid over it. A failed write fails the commit.
type Batch struct {
	View
	b       *pebble.Batch
	err     error
	scratch []byte
}

// Write runs fill on a new batch and commits the batch unless fill fails.
func (s *Store) Write(d Durability, fill func(*Batch) error) error {
	pb := s.db.NewIndexedBatch()
	defer pb.Close()
	b := &Batch{View: View{pb}, b: pb}
	if err := fill(b); err != nil {
		return err
	}
	if d == Synced {
		b.note(pb.Merge(syncsKey, one, nil))
	}
	if b.err == nil {
		b.err = pb.Commit(&pebble.WriteOptions{Sync: bool(d)})
	}
	if b.err == nil && d == Synced {
		b.err = s.witness.advance()
	}
	if b.err != nil {
		return fmt.Errorf("commit to the store: %w", b.err)
	}
	return nil
}

// Save durably stores one record, and has that witnessed at once.
func (s *Store) Save(key []byte, record any) error {
	err := s.Write(Synced, func(b *Batch) error {
		b.Save(key, record)
		return nil
	})
	if err != nil {
		return err
	}
	return s.SyncWitness()
}

// Set stores a value.
func (b *Batch) Set(key, value []byte) { b.note(b.b.Set(key, value, nil)) }

// Save stores a record as msgpack.
func (b *Batch) Save(key []byte, record any) {
	b.scratch = wire.Append(b.scratch[:0], record)
	b.Set(key, b.scratch)
}

// Delete removes a key.
func (b *Batch) Delete(key []byte) { b.note(b.b.Delete(key, nil)) }

// DeleteSpan removes every key in the span.
func (b *Batch) DeleteSpan(span Span) {
	// Each range tombstone slows all reads until it is compacted away, so a
	// few keys are better deleted one by one.
	const few = 64
	var keys [][]byte
	b.note(b.Scan(span, func(key, _ []byte) error {
		if keys = append(keys, bytes.Clone(key)); len(keys) > few {
			return ErrStop
		}
		return nil
	}))
	if len(keys) > few {
		b.note(b.b.DeleteRange(span.Start, span.End, nil))
		return
	}
	for _, key := range keys {
		b.Delete(key)
	}
}

func (b *Batch) note(err error) {
	if err != nil {
		b.err = errors.Join(b.err, err)
	}
}

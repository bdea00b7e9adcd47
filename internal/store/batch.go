package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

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
//
// It keeps only the last value of each key, and hands them to Pebble in order,
// where each insertion can start from the one before. So the more a batch
// gathers, the less a write costs.
type Batch struct {
	View
	s *Store
	// writes are newer than what is in spill, and index finds them by key.
	writes []write
	index  map[string]int
	arena  []byte
	size   int
	// spill takes the writes when a scan has to see them. It is usually nil.
	spill *pebble.Batch
	err   error
}

type write struct {
	key   string
	value []byte // nil deletes
}

// NewBatch returns an empty batch. It can be used again after Commit or Discard.
func (s *Store) NewBatch() *Batch {
	b := &Batch{s: s, index: map[string]int{}}
	b.View = View{r: s.db, batch: b}
	return b
}

// Write runs fill on a new batch and commits the batch unless fill fails.
func (s *Store) Write(d Durability, fill func(*Batch) error) error {
	b := s.NewBatch()
	if err := fill(b); err != nil {
		b.Discard()
		return err
	}
	return b.Commit(d)
}

// Save durably stores one record, and has that witnessed at once.
func (s *Store) Save(key []byte, record any) error {
	b := s.NewBatch()
	b.Save(key, record)
	if err := b.Commit(Synced); err != nil {
		return err
	}
	return s.SyncWitness()
}

// Size returns the bytes that have been written to the batch.
func (b *Batch) Size() int { return b.size }

// Set stores a value, which must not change until the batch is committed.
func (b *Batch) Set(key, value []byte) {
	if value == nil {
		value = []byte{}
	}
	b.put(key, value)
}

// Add is a cheaper Set of a non-empty value under a key that the batch does not hold, and that nothing
// sets again or reads before the commit, except by a scan.
func (b *Batch) Add(key, value []byte) {
	b.size += len(key) + len(value)
	b.writes = append(b.writes, write{string(key), value})
}

// Save stores a record as msgpack.
func (b *Batch) Save(key []byte, record any) {
	const block = 16 << 10
	if cap(b.arena) < 256 && len(b.writes) > 8 {
		b.arena = make([]byte, 0, block)
	}
	value := wire.Append(b.arena, record)
	b.arena = value[len(value):]
	b.put(key, value)
}

// Delete removes a key.
func (b *Batch) Delete(key []byte) { b.put(key, nil) }

func (b *Batch) put(key, value []byte) {
	b.size += len(key) + len(value)
	if i, ok := b.index[string(key)]; ok {
		b.writes[i].value = value
		return
	}
	w := write{string(key), value}
	b.index[w.key], b.writes = len(b.writes), append(b.writes, w)
}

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
		b.note(b.spilled().DeleteRange(span.Start, span.End, nil))
		return
	}
	for _, key := range keys {
		b.Delete(key)
	}
}

// spilled returns a Pebble batch that holds all the writes and can be read.
func (b *Batch) spilled() *pebble.Batch {
	if b.spill == nil {
		b.spill = b.s.db.NewIndexedBatch()
	}
	b.drain(b.spill)
	return b.spill
}

func (b *Batch) drain(into *pebble.Batch) {
	slices.SortFunc(b.writes, func(x, y write) int { return strings.Compare(x.key, y.key) })
	var key []byte
	for _, w := range b.writes {
		if key = append(key[:0], w.key...); w.value == nil {
			b.note(into.Delete(key, nil))
		} else {
			b.note(into.Set(key, w.value, nil))
		}
	}
	b.forget()
}

func (b *Batch) forget() {
	clear(b.writes)
	clear(b.index)
	b.writes = b.writes[:0]
}

// Commit makes the writes take effect, and empties the batch.
func (b *Batch) Commit(d Durability) error {
	if d == Synced {
		finish, err := b.Start()
		if err != nil {
			return err
		}
		return finish()
	}
	defer b.Discard()
	if b.seal(d); b.err == nil {
		b.err = b.s.write(func() error { return b.spill.Commit(pebble.NoSync) })
	}
	return b.Err()
}

// Start is a Synced commit in two steps. The writes are visible when it returns,
// and durable when finish does, which must be called unless Start fails.
func (b *Batch) Start() (finish func() error, err error) {
	var wait func() error
	if b.seal(Synced); b.err == nil {
		wait, b.err = b.s.startSync(b.spill, b.s.witness.advance)
	}
	if b.err != nil {
		defer b.Discard()
		return nil, b.Err()
	}
	return func() error {
		defer b.Discard()
		b.err = wait()
		return b.Err()
	}, nil
}

func (b *Batch) seal(d Durability) {
	if b.spill == nil {
		b.spill = b.s.db.NewBatchWithSize(b.size + 8*len(b.writes) + 64)
	}
	if b.drain(b.spill); d == Synced {
		b.note(b.spill.Merge(syncsKey, one, nil))
	}
}

// Err reports a write that has failed, after which the batch reads wrongly.
func (b *Batch) Err() error {
	if b.err != nil {
		return fmt.Errorf("commit to the store: %w", b.err)
	}
	return nil
}

// Discard empties the batch.
func (b *Batch) Discard() {
	if b.spill != nil {
		_ = b.spill.Close() // only frees memory
	}
	b.forget()
	b.spill, b.err, b.size = nil, nil, 0
}

func (b *Batch) note(err error) {
	if err != nil {
		b.err = errors.Join(b.err, err)
	}
}

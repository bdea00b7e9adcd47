package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/internal/tools/load"
)

const patchSize = 100

// The ways in which a read-back fails.
var (
	errLost     = errors.New("an acknowledged update is missing")
	errRepeated = errors.New("an update is stored twice")
	errForeign  = errors.New("a stored patch was never sent to its document")
)

// ledger issues updates and knows what a system must hold afterwards. An id
// fixes an update's document and bytes, so only the failed ones are remembered.
type ledger struct {
	documents int
	issued    atomic.Uint64
	// failed holds the ids that were not acknowledged. They may be stored or not.
	failed sync.Map
}

func (l *ledger) next() update {
	id := l.issued.Add(1) - 1
	u := update{id: id, nth: id / uint64(l.documents), document: int(id % uint64(l.documents)), patch: make([]byte, patchSize)}
	load.Fill(u.patch, id)
	return u
}

// send passes the next update to deliver, and notes the outcome.
func (l *ledger) send(ctx context.Context, deliver func(context.Context, update) error) error {
	u := l.next()
	err := deliver(ctx, u)
	if err != nil {
		l.failed.Store(u.id, nil)
	}
	return err
}

// verify reads everything back, once no update is in flight.
func (l *ledger) verify(ctx context.Context, s session) error {
	seen := make([]atomic.Bool, l.issued.Load())
	err := s.scan(ctx, func(document int, patch []byte) error {
		var want [patchSize]byte
		id, _ := load.Number(patch)
		load.Fill(want[:], id)
		if id >= uint64(len(seen)) || !bytes.Equal(patch, want[:]) || int(id%uint64(l.documents)) != document {
			return fmt.Errorf("%w: document %d holds %x", errForeign, document, patch)
		}
		if seen[id].Swap(true) {
			return fmt.Errorf("%w: number %d", errRepeated, id)
		}
		return nil
	})
	for id := 0; id < len(seen) && err == nil; id++ {
		if !seen[id].Load() {
			if _, failed := l.failed.Load(uint64(id)); !failed {
				err = fmt.Errorf("%w: number %d of %d", errLost, id, len(seen))
			}
		}
	}
	if err != nil {
		return fmt.Errorf("read back: %w", err)
	}
	return nil
}

// sequence checks that patches arrive in the order of their ids, with no gap.
type sequence struct {
	next uint64
	err  error
}

func (s *sequence) accept(patch []byte) {
	if id, _ := load.Number(patch); s.err == nil && (id != s.next || len(patch) != patchSize) {
		s.err = fmt.Errorf("update %d arrived, with %d bytes, where %d was due", id, len(patch), s.next)
	}
	s.next++
}

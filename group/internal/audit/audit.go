// Package audit compares the holders' documents. An audit is an entry in the log, so
// every holder sums up the same documents at the same point in their history, however
// busy the group is. It finds what checksums of files cannot: a replica that is
// intact and wrong. It knows nothing of what the stored bytes mean.
package audit

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// Holder is one replica's part in audits.
type Holder struct {
	Store        *store.Store
	Crew         *notify.Crew
	AwaitApplied func(ctx context.Context, index uint64) bool

	latest atomic.Pointer[audit]
}

// slice is the points from First to Last.
type slice struct{ First, Last keyspace.Point }

// Sums maps a document's hash to the checksum of all that is stored for it.
type Sums map[string]string

// audit is one holder's work on an audit entry.
type audit struct {
	index  uint64
	cancel context.CancelFunc
	done   chan struct{}
	sums   Sums
	err    error
}

// Start runs as the entry is applied. It gives up the audit before.
func (h *Holder) Start(rec *apply.Record, payload []byte) error {
	var s slice
	if err := wire.Unmarshal(payload, &s); err != nil || !h.Crew.Enter() {
		return err
	}
	s.Last = min(s.Last, rec.Prefix().Last())
	ctx, cancel := context.WithCancel(h.Crew)
	a := &audit{index: rec.Applied.Index, cancel: cancel, done: make(chan struct{})}
	if before := h.latest.Swap(a); before != nil {
		before.cancel()
	}
	view := h.Store.Freeze()
	go func() {
		defer h.Crew.Leave()
		defer close(a.done)
		defer cancel()
		defer view.Close()
		a.sums, a.err = sumUp(ctx, view, s)
		h.Store.NoteDamage(a.err)
	}()
	return nil
}

func (s slice) in(space store.Space) store.Span {
	return store.Span{Start: space.Group(s.First), End: store.Under(space.Group(s.Last)).End}
}

func sumUp(ctx context.Context, view store.View, s slice) (Sums, error) {
	if s.First > s.Last {
		return nil, errors.New("the slice has left the group")
	}
	running := map[string]hash.Hash{}
	var lengths []byte
	for _, space := range store.DocumentSpaces {
		err := view.ScanGently(ctx, s.in(space), func(key, value []byte) {
			document := key[1:min(len(key), 1+len(keyspace.Hash{}))]
			h := running[string(document)]
			if h == nil {
				h = sha256.New()
				running[string(document)] = h
			}
			lengths = binary.AppendUvarint(binary.AppendUvarint(lengths[:0], uint64(len(key))), uint64(len(value)))
			h.Write(lengths)
			h.Write(key)
			h.Write(value)
		})
		if err != nil {
			return nil, err
		}
	}
	result := make(Sums, len(running))
	for document, h := range running {
		result[document] = string(h.Sum(nil)[:16])
	}
	return result, nil
}

// OnChecksums returns the sums of the audit at an index.
func (h *Holder) OnChecksums(ctx context.Context, _ member.ID, index *uint64) (Sums, error) {
	h.AwaitApplied(ctx, *index)
	a := h.latest.Load()
	if a == nil || a.index != *index {
		return nil, errors.New("this holder has no part in that audit")
	}
	select {
	case <-a.done:
		return a.sums, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// OnDiverged takes the store for damaged.
func (h *Holder) OnDiverged(_ context.Context, _ member.ID, document *string) (struct{}, error) {
	h.Store.NoteDamage(fmt.Errorf("%w: the document with hash %x differs from that of the group's majority", store.ErrDamaged, *document))
	return struct{}{}, nil
}

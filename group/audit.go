package group

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// An audit compares the holders' documents. It is an entry in the log, so every
// holder sums up the same documents at the same point in their history, however
// busy the group is. It finds what checksums of files cannot: a replica that is
// intact and wrong.
const (
	auditDocuments = 2048
	auditTimeout   = 10 * time.Minute
)

// slice is the points from First to Last.
type slice struct{ First, Last keyspace.Point }

// sums maps a document's hash to the checksum of all that is stored for it.
type sums map[string]string

// audit is one holder's work on an audit entry.
type audit struct {
	index  uint64
	cancel context.CancelFunc
	done   chan struct{}
	sums   sums
	err    error
}

// startAudit runs as the entry is applied. It gives up the audit before.
func (r *replica) startAudit(rec *record, payload []byte) error {
	var s slice
	if err := wire.Unmarshal(payload, &s); err != nil || r.ctx.Err() != nil {
		return err
	}
	s.Last = min(s.Last, rec.prefix().Last())
	ctx, cancel := context.WithCancel(r.ctx)
	a := &audit{index: rec.Applied.Index, cancel: cancel, done: make(chan struct{})}
	if before := r.audit.Swap(a); before != nil {
		before.cancel()
	}
	view := r.host.store.Freeze()
	r.wg.Go(func() {
		defer close(a.done)
		defer cancel()
		defer view.Close()
		a.sums, a.err = sumUp(ctx, view, s)
		r.host.store.NoteDamage(a.err)
	})
	return nil
}

func (s slice) in(space store.Space) store.Span {
	return store.Span{Start: space.Group(s.First), End: store.Under(space.Group(s.Last)).End}
}

func sumUp(ctx context.Context, view store.View, s slice) (sums, error) {
	if s.First > s.Last {
		return nil, errors.New("the slice has left the group")
	}
	running := map[string]hash.Hash{}
	var lengths []byte
	for _, space := range store.DocumentSpaces {
		err := scanGently(ctx, view, s.in(space), func(key, value []byte) {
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
	result := make(sums, len(running))
	for document, h := range running {
		result[document] = string(h.Sum(nil)[:16])
	}
	return result, nil
}

func (r *replica) onChecksums(ctx context.Context, _ envelope, index *uint64) (sums, error) {
	r.applier.advanced.Until(ctx, r.ctx.Done(), func() bool { return r.applier.index() >= *index })
	a := r.audit.Load()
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

func (r *replica) onDiverged(_ context.Context, _ envelope, document *string) (struct{}, error) {
	r.host.store.NoteDamage(fmt.Errorf("%w: the document with hash %x differs from that of the group's majority", store.ErrDamaged, *document))
	return struct{}{}, nil
}

// compareHolders audits the group's documents, slice by slice, round and round.
func (t *tenure) compareHolders() {
	r := t.replica
	for pause := r.host.auditEvery / 20; notify.Sleep(t.ctx, pause, nil); pause = r.host.auditEvery {
		for s, more := (slice{First: r.anchor}), true; more && sleepBeats(t.ctx, 1); s.First = s.Last + 1 {
			last := r.applier.record().prefix().Last()
			if s.First > last {
				break
			}
			s.Last = t.sliceEnd(slice{s.First, last})
			t.compare(s)
			more = s.Last < last
		}
	}
}

func (t *tenure) sliceEnd(s slice) keyspace.Point {
	st, seen := t.replica.host.store, 0
	st.NoteDamage(st.Scan(s.in(store.Heads), func(key, _ []byte) error {
		if seen++; seen < auditDocuments {
			return nil
		}
		s.Last = keyspace.Point(binary.BigEndian.Uint64(key[1:]))
		return store.ErrStop
	}))
	return s.Last
}

// compare runs one audit. Members that differ from a majority of the voters are
// told so, and rebuild. Without such a majority nobody knows who is right.
func (t *tenure) compare(s slice) {
	r, h := t.replica, t.replica.host
	ctx, cancel := context.WithTimeout(t.ctx, auditTimeout)
	defer cancel()
	entry := t.proposer.submit(ctx, kindAudit, wire.Marshal(&s))
	if entry.err != nil {
		return
	}
	list, found := r.applier.record().Members, map[memberID]sums{}
	for _, m := range list {
		var theirs sums
		var err error
		switch {
		case m.ID == h.self:
			theirs, err = r.onChecksums(ctx, envelope{}, &entry.index)
		case h.lost(m.ID) || !m.Voter:
			continue
		default:
			theirs, err = call[sums](ctx, r, verbChecksums, m.ID, entry.index)
		}
		if err == nil {
			found[m.ID] = theirs
		}
	}
	result := "equal"
	for id, theirs := range found {
		for _, other := range found {
			document, differs := firstDifference(theirs, other)
			if !differs {
				continue
			}
			result = "different"
			agreeing := 0
			for _, third := range found {
				agreeing += count(maps.Equal(other, third))
			}
			if agreeing < list.quorum() {
				continue
			}
			if id == h.self {
				_, _ = r.onDiverged(ctx, envelope{}, &document)
			} else {
				_, _ = call[struct{}](ctx, r, verbDiverged, id, document) // the next round repeats it
			}
			break
		}
	}
	if result != "equal" {
		r.logger.Error(state.Diverged, zap.Uint64("index", entry.index))
	}
	if len(found) > 1 {
		h.metrics.Audits.WithLabelValues(result).Inc()
	}
}

func firstDifference(a, b sums) (document string, differs bool) {
	for _, document := range slices.Concat(slices.Collect(maps.Keys(a)), slices.Collect(maps.Keys(b))) {
		if a[document] != b[document] {
			return document, true
		}
	}
	return "", false
}

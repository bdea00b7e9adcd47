package group

import (
	"bytes"
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/store"
)

// Background reads take a pause after each step, which holds them to some tens
// of megabytes a second.
const (
	scanStep  = 1 << 20
	scanPause = 20 * time.Millisecond
)

// scanGently is Scan at a pace that leaves the disk and the cores to requests.
func scanGently(ctx context.Context, view store.View, span store.Span, visit func(key, value []byte)) error {
	for span.Start != nil {
		rest, size := span, 0
		span.Start = nil
		err := view.Scan(rest, func(key, value []byte) error {
			if size >= scanStep {
				span.Start = bytes.Clone(key)
				return store.ErrStop
			}
			size += len(key) + len(value) + 64
			visit(key, value)
			return nil
		})
		if err != nil {
			return err
		}
		if span.Start != nil && !notify.Sleep(ctx, scanPause, nil) {
			return ctx.Err()
		}
	}
	return nil
}

// scrub reads the whole store once, which tests every block against its
// checksum. Damage done while the peer was down would otherwise wait for a
// reader or the next audit.
func (h *Host) scrub() {
	if sleepBeats(h.ctx, 5) {
		err := scanGently(h.ctx, h.store.View, store.Span{Start: []byte{0}}, func(_, _ []byte) {})
		if h.ctx.Err() == nil {
			h.store.NoteDamage(err)
		}
	}
}

// guardStore keeps the witness durable, and halts the host once its store is
// damaged and every group can do without it. Until then the peer serves what it
// can still read: most of a damaged copy is better than none.
func (h *Host) guardStore() {
	for warned := false; sleepBeats(h.ctx, 1); {
		if err := h.store.SyncWitness(); err != nil {
			h.fail(err)
		}
		damage := h.store.Damage()
		switch {
		case damage == nil:
		case !warned:
			// This also tells another damaged member not to count on this one.
			warned = true
			h.logger.Error("the store is damaged, and will be rebuilt once its groups have a majority without it", zap.String("damage", damage.Error()))
			h.monitor.announce(func(a *alive) { a.Damaged = true })
		default:
			h.abdicate(h.ctx)
			h.lifecycle.Lock() // so that no replica is between two runs
			if h.dispensable() {
				h.fail(damage)
			}
			h.lifecycle.Unlock()
		}
	}
}

func (h *Host) dispensable() bool {
	for _, r := range *h.replicas.Load() {
		list, others := r.members(), 0
		for _, m := range list.voters() {
			known := h.monitor.health(m.ID.peer())
			others += count(m.ID != h.self && known.Life != "" && known.fit() && !h.lost(m.ID))
		}
		if others < list.quorum() {
			return false
		}
	}
	return true
}

package group

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/state"
)

// Groups describes the groups of this peer's replicas, in the order of their
// prefixes. It needs no quorum.
func (h *Host) Groups() []state.Descriptor {
	var list []state.Descriptor
	for _, r := range *h.replicas.Load() {
		list = append(list, r.describe())
	}
	slices.SortFunc(list, func(a, b state.Descriptor) int { return cmp.Compare(a.Prefix.Anchor, b.Prefix.Anchor) })
	return list
}

// HandOver prepares for Close: it passes each responsibility to another member,
// where one can take it, and accepts no new one.
func (h *Host) HandOver(ctx context.Context) {
	h.monitor.announce(func(a *alive) { a.Stopping = true })
	var wg sync.WaitGroup
	for _, r := range *h.replicas.Load() {
		if t := r.tenure.Load(); t != nil {
			wg.Go(func() { t.abdicate(ctx) })
		}
	}
	wg.Wait()
}

// abdicate tries the successors in turn, as they may be stopping too.
func (t *tenure) abdicate(ctx context.Context) {
	r := t.replica
	view := t.view(r.applier.record())
	for ctx.Err() == nil && t.ctx.Err() == nil {
		successor := r.host.planner().Successor(view)
		if successor == "" {
			return
		}
		if err := t.handOver(ctx, memberID(successor)); err != nil {
			r.logger.Debug("could not hand over", zap.Error(err))
		}
		for i, m := range view.Members {
			view.Members[i].CaughtUp = m.CaughtUp && m.ID != successor
		}
	}
}

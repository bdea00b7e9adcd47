package group

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// A member normally learns of a split from the 0 half, which keeps the log. This file
// is for one that does not, so that the 1 half never depends on its sibling.

// splitPatience is how long a replica gets to apply a split by itself, which spares
// a transfer.
const splitPatience = 2 * time.Second

// mayYetSplit is asked when a group within the replica's prefix has made itself known.
func (r *replica) mayYetSplit() bool {
	r.halfAsked.CompareAndSwap(nil, new(time.Now()))
	since := r.halfAsked.Load()
	return since == nil || time.Since(*since) < splitPatience
}

// finishSplits applies the log of a stopped replica through the last of the
// given committed splits that it holds.
//
// A split commits because a majority has it in the log, and that majority is
// the 1 half's only guarantee of its data. So a member must not throw such a
// log away, for a snapshot or after its removal, before the half is born.
func (r *replica) finishSplits(splits ...consensus.Position) error {
	for _, split := range splits {
		if split.Index > r.node.Applied() && r.node.Holds(split) {
			if err := r.node.Replay(split.Index); err != nil {
				return err
			}
		}
	}
	return nil
}

// makeWay narrows a wider replica until it no longer holds the part of a snapshot of
// another Raft instance, as far as the snapshot's lineage gives the splits between them.
func (h *Host) makeWay(rec *apply.Record) error {
	for {
		r := h.replicaOf(rec.Anchor())
		if r == nil || r.anchor == rec.Anchor() {
			return nil
		}
		before := r.record()
		split := rec.SplitOf(before.Prefix(), before.Era)
		// A halved replica takes no entries. A member of the first release could need it
		// to commit the split, and cannot be told that that is done.
		if split.Index == 0 || slices.ContainsFunc(before.Members, func(m member.Seat) bool {
			known := h.monitor.Health(m.ID.Peer())
			return known.Life != "" && known.Release == 0
		}) {
			return nil
		}
		if err := h.rework(r, func() error { return r.narrow(before.Prefix(), split) }); err != nil {
			return err
		}
	}
}

// narrow takes a stopped replica past the split of a prefix, with or without its entry.
func (r *replica) narrow(prefix keyspace.Prefix, split consensus.Position) error {
	err := r.finishSplits(split)
	// A log that ends before the split, in its term, is committed to its end.
	if end := r.node.End(); err == nil && end.Term == split.Term && end.Index < split.Index && r.record().Missed == 0 {
		err = r.node.Replay(end.Index)
	}
	if err != nil || r.record().Prefix() != prefix {
		return err
	}
	r.logger.Info("halving a replica that has missed a split", zap.Stringer("prefix", prefix))
	return apply.Cleave(r.cfg.Store, *r.record(), split)
}

// watchForSplit asks the other members when the log has stopped being applied. It may
// hold a split that is committed, and be needed in a half that has no other replica
// within reach.
func (h *Host) watchForSplit(r *replica) {
	for applied := r.node.Applied(); notify.SleepBeats(r.crew, 5); {
		before, rec := applied, r.record()
		if applied = r.node.Applied(); applied != before || applied == r.node.End().Index || rec.Missed > 0 {
			continue
		}
		for _, m := range rec.Members {
			if m.ID == h.self || h.monitor.Lost(m.ID.Parts()) {
				continue
			}
			ctx, cancel := context.WithTimeout(r.crew, time.Second)
			split, err := member.Call[consensus.Position](ctx, r.line, member.Lineage, m.ID, rec.Prefix())
			cancel()
			if err == nil && split.Index > r.node.Applied() && r.node.Holds(split) {
				_ = h.rework(r, func() error { return r.finishSplits(split) }) // it reports its own faults
				return
			}
		}
	}
}

// lineageIn answers with the entry at which a prefix split in an era, or zero.
func (h *Host) lineageIn(era uint64) func(context.Context, member.ID, *keyspace.Prefix) (consensus.Position, error) {
	return func(_ context.Context, _ member.ID, prefix *keyspace.Prefix) (split consensus.Position, _ error) {
		for _, r := range h.running() {
			if known := r.record().SplitOf(*prefix, era); known.Index > 0 {
				split = known
			}
		}
		return split, nil
	}
}

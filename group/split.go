package group

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// split halves the group. The 0 half keeps this Raft instance. The 1 half is
// born at the same position with the same voters, in the same batch, and no
// document moves.
func (a *applier) split(b *store.Batch, rec *record, payload []byte) error {
	var prefix keyspace.Prefix
	if err := wire.Unmarshal(payload, &prefix); err != nil {
		return err
	}
	if prefix != rec.prefix() || prefix.Len == 64 || a.recovering {
		return nil
	}
	a.replica.host.reach(state.SplitDue)
	rec.Documents.Prefix.Len++
	rec.Splits = append(slices.Clip(rec.Splits), rec.Applied)

	// A peer that only passes through this entry, and was no voter at it,
	// leaves the 1 half to the sweep.
	child := rec.sibling()
	var past ballot
	if _, err := b.Load(store.Votes.Group(child.anchor()), &past); err != nil {
		return err
	}
	if child.Members.has(a.replica.host.self) && (past.DroppedAt == 0 || past.Era < child.Era) {
		child.found(b)
	}
	return nil
}

// sibling returns the record with which the 1 half is born, given the 0 half's
// at the split.
func (rec *record) sibling() *record {
	child := *rec
	child.Documents.Prefix.Anchor |= 1 << (64 - rec.prefix().Len)
	child.Members, child.MembersIndex, child.Splits = rec.Members.voters(), rec.Applied.Index, nil
	return &child
}

// finishSplits applies the log of a stopped replica through the last of the
// given committed splits that it holds.
//
// A split commits because a majority has it in the log, and that majority is
// the 1 half's only guarantee of its data. So a member must not throw such a
// log away, for a snapshot or after its removal, before the half is born.
func (r *replica) finishSplits(splits []position) error {
	for _, split := range splits {
		if split.Index <= r.applier.index() || !r.log.holds(split) {
			continue
		}
		if err := r.applyThrough(split.Index); err != nil {
			return err
		}
	}
	return nil
}

// applyThrough applies the log of a stopped replica up to an index.
func (r *replica) applyThrough(last uint64) error {
	for index := r.applier.index() + 1; index <= last; index++ {
		var entry raft.Log
		if err := r.log.GetLog(index, &entry); err != nil {
			return fmt.Errorf("read entry %d: %w", index, err)
		}
		if err := r.applier.apply(&entry); err != nil {
			return fmt.Errorf("apply entry %d: %w", index, err)
		}
	}
	return r.applier.flush(nil)
}

package apply

import (
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// split halves the group. The 0 half keeps this Raft instance. The 1 half is
// born at the same position with the same voters, in the same batch, and no
// document moves.
func (a *Applier) split(rec *Record, payload []byte) error {
	var prefix keyspace.Prefix
	if err := wire.Unmarshal(payload, &prefix); err != nil {
		return err
	}
	if prefix != rec.Prefix() || prefix.Len == 64 || a.Recovering {
		return nil
	}
	a.cfg.Step(state.SplitDue)
	rec.halve(rec.Applied)
	// A peer that only passes through this entry, and was no voter at it,
	// leaves the 1 half to the sweep.
	if child := rec.Sibling(); child.Members.Has(a.cfg.Self) {
		return bear(a.batch, child)
	}
	return nil
}

// bear founds a half, unless this peer has already held it and given it up. It would
// come back with a vote, and without what it has acknowledged.
func bear(b *store.Batch, child *Record) error {
	past, err := consensus.LoadBallot(b.View, child.Anchor())
	if err == nil && !past.Forgot(child.Era) {
		child.Found(b)
	}
	return err
}

// Cleave halves a stopped replica whose log lacks a committed split. Each half can
// then take a snapshot by itself, whatever becomes of the other. Until it does, it
// keeps its documents, which may be the last copy.
//
// The log stays with the 0 half, for its votes. That must apply none of it: a verdict
// can depend on all of an entry's commands, and some are now outside its prefix.
func Cleave(s *store.Store, rec Record, at consensus.Position) error {
	rec.halve(at)
	rec.Missed++
	return s.Write(store.Synced, func(b *store.Batch) error {
		b.Save(rec.Key(), &rec)
		return bear(b, rec.Sibling())
	})
}

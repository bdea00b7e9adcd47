package group

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// eraTerms is how far a recovery moves the term: past any that the lost members
// can have reached, so that their ballots never hold up the new era.
const eraTerms = 1 << 20

// Recover makes this peer the only voter of groups that have lost their
// majority, with its whole log taken as committed. That breaks the promises for
// whatever only the lost members had, so it takes an operator's order.
//
// All the groups lie within one replica: there are several if it missed their
// splits. They start an era after any that is known. Replicas of an earlier one
// take no part in it, and are dropped as soon as they meet it.
func (h *Host) Recover(ctx context.Context, lost []state.Descriptor) error {
	changed := api.Errorf(api.Conflict, "the keeper's replica has changed; look at the lost groups again")
	r := h.replicaOf(lost[0].Prefix.Anchor)
	if r == nil || !h.crew.Enter() {
		return changed
	}
	defer h.crew.Leave()
	if rec := r.record(); rec.Prefix() == lost[0].Prefix && rec.Era == lost[0].Era && rec.Missed == 0 && r.node.HasMajority(ctx) {
		return api.Errorf(api.Conflict, "the keeper can reach a majority of group %q, so it needs no recovery", rec.Prefix())
	}
	var outgrown bool
	err := h.rework(r, func() error {
		prefix := r.record().Prefix()
		outgrown = slices.ContainsFunc(lost, func(d state.Descriptor) bool { return d.Prefix.Len < prefix.Len || !prefix.Contains(d.Prefix.Anchor) })
		if outgrown {
			return nil
		}
		return r.beginEra(lost)
	})
	if outgrown || errors.Is(err, errReplaced) {
		return changed
	}
	return err
}

// beginEra needs the replica stopped.
func (r *replica) beginEra(lost []state.Descriptor) error {
	end, committed := r.node.End(), r.node.Applied()
	r.applier.Recovering = true
	if err := r.node.Replay(end.Index); err != nil {
		return err
	}
	rec := *r.record()
	// The time orders recoveries that know nothing of each other, and the
	// random part lets one of two at once prevail.
	era := max(rec.Era+1, uint64(time.Now().UnixMilli())<<12|rand.Uint64N(1<<12))
	term := r.node.Term()
	for _, desc := range lost {
		era, term = max(era, desc.Era+1), max(term, desc.Term)
	}
	rec.Era, rec.Applied = era, consensus.Position{Term: term + eraTerms, Index: end.Index + 1}
	rec.Splits, rec.Lineage, rec.Missed = nil, nil, 0
	rec.Members, rec.MembersIndex = member.List{{ID: r.self, Voter: true}}, rec.Applied.Index
	return r.cfg.Store.Write(store.Synced, func(b *store.Batch) error {
		// The old replica may also have covered a group that is well, in which
		// this peer must not vote with the log that it has just given up.
		r.erase(b, r.line.Era, committed)
		for _, desc := range lost {
			r.cfg.Logger.Warn("recovering a group from this peer's replica alone", zap.Stringer("prefix", desc.Prefix))
			rec.Documents.Prefix = desc.Prefix
			rec.Found(b)
		}
		return nil
	})
}

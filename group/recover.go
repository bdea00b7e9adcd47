package group

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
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
	if r == nil || !h.enter() {
		return changed
	}
	defer h.wg.Done()
	if rec := r.applier.record(); rec.prefix() == lost[0].Prefix && rec.Era == lost[0].Era {
		voters := r.members().voters()
		answering := count(voters.has(h.self))
		for _, reply := range r.probe(ctx, &h.wg, voters, confirmTimeout) {
			answering += count(reply.Last != position{})
		}
		if answering >= voters.quorum() {
			return api.Errorf(api.Conflict, "the keeper can reach a majority of group %q, so it needs no recovery", rec.prefix())
		}
	}
	return h.reshape(func() error {
		prefix := r.applier.record().prefix()
		outside := func(d state.Descriptor) bool { return d.Prefix.Len < prefix.Len || !prefix.Contains(d.Prefix.Anchor) }
		if h.replica(r.anchor) != r || slices.ContainsFunc(lost, outside) {
			return changed
		}
		h.stopReplica(r.anchor)
		err := h.beginEra(r, lost)
		if err != nil {
			r.fail(err)
		}
		return err
	})
}

func (h *Host) beginEra(r *replica, lost []state.Descriptor) error {
	end := r.log.end()
	r.applier.recovering = true
	if err := r.applyThrough(end.Index); err != nil {
		return err
	}
	votes, err := openVotes(h.store, r.anchor)
	if err != nil {
		return err
	}
	rec := *r.applier.record()
	// The time orders recoveries that know nothing of each other, and the
	// random part lets one of two at once prevail.
	era := max(rec.Era+1, uint64(time.Now().UnixMilli())<<12|rand.Uint64N(1<<12))
	term := votes.ballot.Term
	for _, desc := range lost {
		era, term = max(era, desc.Era+1), max(term, desc.Term)
	}
	rec.Era, rec.Splits, rec.Applied = era, nil, position{Term: term + eraTerms, Index: end.Index + 1}
	rec.Members, rec.MembersIndex = members{{ID: h.self, Voter: true}}, rec.Applied.Index
	return h.store.Write(store.Synced, func(b *store.Batch) error {
		// The old replica may also have covered a group that is well, in which
		// this peer must not vote with the log that it has just given up.
		votes.ballot.DroppedAt = max(votes.ballot.DroppedAt, 1)
		r.erase(b, votes)
		for _, desc := range lost {
			h.logger.Warn("recovering a group from this peer's replica alone", zap.Stringer("prefix", desc.Prefix))
			rec.Documents.Prefix = desc.Prefix
			rec.found(b)
		}
		return nil
	})
}

// retire drops the replica, since its part of the hash space is in a later era.
func (r *replica) retire(era uint64) {
	r.obsolete.Do(func() {
		r.host.spawn(func() { r.host.drop(r, removal{At: position{Index: 1}, Era: era}) })
	})
}

var errOtherEra = errors.New("the group has been recovered, and the two replicas are of different eras")

// checkEra refuses a message from another era, and makes sure that whichever
// side is behind drops its replica.
func (r *replica) checkEra(env envelope) error {
	switch h := r.host; {
	case env.Era < r.era:
		return h.announceEra(env, r.era)
	case env.Era > r.era:
		r.retire(env.Era)
		return errOtherEra
	default:
		return nil
	}
}

// announceEra answers a message from an earlier era with one from this.
func (h *Host) announceEra(theirs envelope, era uint64) error {
	mine := envelope{Verb: verbProbe, Group: theirs.Group, Era: era, From: h.self, To: theirs.From}
	h.control.Notify(theirs.From.peer(), wire.Append(wire.Marshal(&mine), struct{}{}))
	return errOtherEra
}

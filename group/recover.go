package group

import (
	"context"
	"errors"
	"math/rand/v2"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// eraTerms is how far a recovery moves the term: past any that the lost members
// can have reached, so that their ballots never hold up the new era.
const eraTerms = 1 << 20

// Recover makes this peer the only voter of a group that has lost its majority,
// with its whole log taken as committed. That breaks the promises for whatever
// only the lost members had, so it is never done except on an operator's order.
//
// The group starts a new era. Replicas of an earlier one take no part in it, and
// are dropped as soon as they meet it.
func (h *Host) Recover(ctx context.Context, prefix keyspace.Prefix) error {
	r := h.replica(prefix.Anchor)
	if r == nil || !h.enter() {
		return api.Errorf(api.Conflict, "the keeper holds no replica of group %q; look at the lost groups again", prefix)
	}
	defer h.wg.Done()
	voters := r.members().voters()
	answering := count(voters.has(h.self))
	for _, reply := range r.probe(ctx, &h.wg, voters, confirmTimeout) {
		answering += count(reply.Last != position{})
	}
	if answering >= voters.quorum() {
		return api.Errorf(api.Conflict, "the keeper can reach a majority of group %q, so it needs no recovery", prefix)
	}
	return h.reshape(func() error {
		if h.replica(r.anchor) != r {
			return api.Errorf(api.Conflict, "the keeper's replica has just changed; look at the lost groups again")
		}
		h.stopReplica(r.anchor)
		err := h.beginEra(r, prefix)
		if err != nil {
			r.fail(err)
		}
		return err
	})
}

func (h *Host) beginEra(r *replica, prefix keyspace.Prefix) error {
	end := r.log.end()
	if err := r.applyThrough(end.Index); err != nil {
		return err
	}
	rec := *r.applier.record()
	// The group may have split without this replica hearing of it. The other
	// half has its own members, and is not this replica's to revive.
	rec.Documents.Prefix.Len = max(rec.prefix().Len, prefix.Len)
	rec.Applied = position{Term: r.raft.CurrentTerm() + eraTerms, Index: end.Index + 1}
	rec.Members, rec.MembersIndex = members{{ID: h.self, Voter: true}}, rec.Applied.Index
	// Of two recoveries at once, the random half lets one prevail.
	rec.Era = (rec.Era>>32+1)<<32 | uint64(rand.Uint32())
	h.logger.Warn("recovering a group from this peer's replica alone", zap.Stringer("prefix", rec.prefix()))
	return h.store.Write(store.Synced, func(b *store.Batch) error {
		b.DeleteSpan(store.Under(store.Log.Group(r.anchor)))
		rec.found(b)
		return nil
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
		r.obsolete.Do(func() {
			h.spawn(func() { h.drop(r, removal{At: position{Index: 1}, Era: env.Era}) })
		})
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

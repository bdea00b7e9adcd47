package group

import (
	"context"
	"errors"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// removal is a group's confirmation that a member is out of it as of At.
type removal struct {
	Confirmed bool
	At        position
	Splits    []position
	Era       uint64
}

// watchForRemoval drops the replica once its group confirms that it is no
// member. A removed member is not always told, so it asks whenever it has gone
// without a responsible peer.
func (r *replica) watchForRemoval() {
	h := r.host
	for beats := 0; sleepBeats(r.ctx, 1); beats++ {
		if r.members().has(h.self) && (beats%5 != 4 || !r.leaderless()) {
			continue
		}
		desc := h.directory.Find(r.anchor)
		if desc == nil || desc.Responsible == "" || desc.Responsible == h.self.peer() {
			h.directory.Doubt(r.anchor)
			continue
		}
		ctx, cancel := context.WithTimeout(r.ctx, 2*confirmTimeout)
		reply, err := call[removal](ctx, r, verbRemoved, memberID(desc.Responsible), struct{}{})
		cancel()
		if err != nil {
			h.directory.Doubt(r.anchor)
		} else if reply.Confirmed {
			// Dropping stops the replica, which waits for this goroutine.
			h.spawn(func() { h.drop(r, reply) })
			return
		}
	}
}

func (r *replica) onRemoved(ctx context.Context, env envelope, _ *struct{}) (removal, error) {
	if r.tenure.Load() == nil {
		return removal{}, errDeposed
	}
	if err := r.catchUp(ctx); err != nil {
		return removal{}, err
	}
	rec := r.applier.record()
	return removal{
		Confirmed: !rec.Members.has(env.From) && !r.members().has(env.From),
		At:        rec.Applied, Splits: rec.Splits, Era: rec.Era,
	}, nil
}

// drop deletes a replica but keeps its ballot.
func (h *Host) drop(r *replica, confirmed removal) {
	err := h.reshape(func() error {
		if h.replica(r.anchor) != r {
			return nil
		}
		h.stopReplica(r.anchor)
		h.reach(state.Dropping)
		// Later entries may mean that the peer has been added again since.
		if confirmed.Era == r.era && r.log.end().after(confirmed.At) {
			return nil
		}
		votes, err := openVotes(h.store, r.anchor)
		if err = errors.Join(err, r.finishSplits(confirmed.Splits)); err != nil {
			return err
		}
		h.logger.Info("dropping a replica, as its group has removed this peer", zap.Stringer("prefix", r.applier.record().prefix()))
		votes.ballot.DroppedAt, votes.ballot.Era = confirmed.At.Index, confirmed.Era
		return h.store.Write(store.Synced, func(b *store.Batch) error {
			r.erase(b, votes)
			return nil
		})
	})
	if err != nil && h.ctx.Err() == nil {
		r.fail(err)
	}
}

// erase leaves of a stopped replica only its ballot, and documents to sweep.
func (r *replica) erase(b *store.Batch, votes *voteStore) {
	b.Save(votes.key, &votes.ballot)
	b.Delete(store.Replicas.Group(r.anchor))
	b.DeleteSpan(store.Under(store.Log.Group(r.anchor)))
}

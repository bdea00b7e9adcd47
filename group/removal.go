package group

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

const removalTimeout = 2 * time.Second

// removal is a group's confirmation that a member is out of it as of At.
type removal struct {
	Confirmed bool
	At        consensus.Position
	Splits    []consensus.Position
	Era       uint64
}

// watchForRemoval drops the replica once its group confirms that it is no
// member, or has been recovered without it. A removed member is not always told, so
// it asks whenever it has gone without a responsible peer.
func (h *Host) watchForRemoval(r *replica) {
	for beats := 0; notify.SleepBeats(r.crew, 1); beats++ {
		desc := h.cfg.Directory.Find(r.anchor)
		switch {
		case desc != nil && desc.Era > r.line.Era:
			h.retire(r, desc.Era)
		case r.node.Members().Has(h.self) && (beats%5 != 4 || !r.node.Leaderless()):
		case desc == nil || desc.Responsible == "" || desc.Responsible == h.self.Peer():
			h.cfg.Directory.Doubt(r.anchor)
		default:
			ctx, cancel := context.WithTimeout(r.crew, removalTimeout)
			reply, err := member.Call[removal](ctx, r.line, member.Removed, member.ID(desc.Responsible), struct{}{})
			cancel()
			if err != nil {
				h.cfg.Directory.Doubt(r.anchor)
			} else if reply.Confirmed {
				h.drop(r, reply)
			}
		}
	}
}

func (r *replica) onRemoved(ctx context.Context, from member.ID, _ *struct{}) (removal, error) {
	if r.responsible() == nil {
		return removal{}, consensus.ErrDeposed
	}
	if err := r.node.CatchUp(ctx); err != nil {
		return removal{}, err
	}
	rec := r.record()
	return removal{Confirmed: !rec.Members.Has(from) && !r.node.Members().Has(from), At: rec.Applied, Splits: rec.Splits, Era: rec.Era}, nil
}

// retire drops the replica, since its part of the hash space is in a later era.
func (h *Host) retire(r *replica, era uint64) {
	r.retiring.Do(func() {
		h.crew.Go(func() { h.drop(r, removal{At: consensus.Position{Index: consensus.Retired}, Era: era}) })
	})
}

// drop deletes a replica but keeps its ballot.
func (h *Host) drop(r *replica, confirmed removal) {
	_ = h.rework(r, func() error { // it reports its own faults
		h.cfg.OnStep(state.Dropping)
		// Later entries may mean that the peer has been added again since.
		if confirmed.Era == r.line.Era && r.node.End().After(confirmed.At) {
			return nil
		}
		if err := r.finishSplits(confirmed.Splits...); err != nil {
			return err
		}
		h.cfg.Logger.Info("dropping a replica, as its group has removed this peer", zap.Stringer("prefix", r.record().Prefix()))
		return h.cfg.Store.Write(store.Synced, func(b *store.Batch) error {
			r.erase(b, confirmed.Era, confirmed.At.Index)
			return nil
		})
	})
}

// erase leaves of a stopped replica only its ballot, and documents to sweep.
func (r *replica) erase(b *store.Batch, era, droppedAt uint64) {
	b.Delete(r.record().Key())
	r.node.Erase(b, era, droppedAt)
}

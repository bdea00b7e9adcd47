package group

import (
	"context"
	"errors"

	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/store"
)

var errOtherEra = errors.New("the group has been recovered, and the two replicas are of different eras")

// receive hands a message from another member to the part that answers it. One from
// another era is refused, and whichever side is behind drops its replica.
func (h *Host) receive(ctx context.Context, from string, data []byte) ([]byte, error) {
	m, err := member.Open(h.self, from, data)
	if err != nil {
		return nil, err
	}
	if m.Verb == member.Lineage {
		return member.Serve(ctx, m, h.lineageIn(m.Era))
	}
	switch r := h.running()[m.Group]; {
	case h.crew.Err() != nil:
		return nil, consensus.ErrStopped
	case r == nil:
		return h.receiveAbsent(ctx, m)
	case m.Era < r.line.Era:
		return nil, h.announceEra(m, r.line.Era)
	case m.Era > r.line.Era:
		h.retire(r, m.Era)
		return nil, errOtherEra
	case r.crew.Err() != nil:
		return nil, consensus.ErrStopped
	case m.Verb == member.Checksums:
		return member.Serve(ctx, m, r.audits.OnChecksums)
	case m.Verb == member.Diverged:
		return member.Serve(ctx, m, r.audits.OnDiverged)
	case m.Verb == member.Removed:
		return member.Serve(ctx, m, r.onRemoved)
	default:
		return r.node.Receive(ctx, m)
	}
}

// receiveAbsent answers for a group of which this peer has no replica.
func (h *Host) receiveAbsent(ctx context.Context, m member.Message) ([]byte, error) {
	st := h.cfg.Store
	// An installation holds the lock for several syncs, and the group may need this
	// member's heartbeats meanwhile. The reply to an append promises nothing.
	if _, arriving := h.receiving.Load(m.Group); arriving && m.Verb == member.Append {
		return consensus.ReceiveAbsent(ctx, st, m, h.fail)
	}
	// Holding the lock rules out a replica that is only being replaced.
	h.lifecycle.Lock()
	defer h.lifecycle.Unlock()
	if held, err := st.Get(store.Replicas.Group(m.Group)); held != nil || err != nil || h.crew.Err() != nil {
		return nil, errors.Join(errors.New("the replica is starting or stopping"), err)
	}
	ballot, err := consensus.LoadBallot(st.View, m.Group)
	if err != nil {
		return nil, err
	}
	era, wider := ballot.Era, h.replicaOf(m.Group)
	if wider != nil {
		era = max(era, wider.line.Era)
	}
	switch {
	case m.Era < era:
		return nil, h.announceEra(m, era)
	case m.Verb == member.Append && wider != nil && wider.mayYetSplit():
		return nil, errors.New("this peer has yet to apply the split")
	default:
		return consensus.ReceiveAbsent(ctx, st, m, h.fail)
	}
}

// announceEra answers a message from an earlier era with one from this.
func (h *Host) announceEra(theirs member.Message, era uint64) error {
	h.line(theirs.Group, era).Notify(member.Probe, theirs.From, struct{}{})
	return errOtherEra
}

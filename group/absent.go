package group

import (
	"context"
	"errors"

	"github.com/ctrm-project/ctrm/internal/store"
)

var errNoReplica = errors.New("this peer holds no replica of the group")

// receiveWithoutReplica answers for a group that counts this peer as a member
// before it has a replica: it is new to the group, or it missed the split at
// which the group was born.
func (h *Host) receiveWithoutReplica(ctx context.Context, env envelope, body []byte) ([]byte, error) {
	// Holding the lock rules out a replica that is only being replaced.
	h.lifecycle.Lock()
	defer h.lifecycle.Unlock()
	if held, err := h.store.Get(store.Replicas.Group(env.Group)); held != nil || err != nil || h.ctx.Err() != nil {
		return nil, errors.Join(errors.New("the replica is starting or stopping"), err)
	}
	votes, err := openVotes(h.store, env.Group)
	if err != nil {
		return nil, err
	}
	era := votes.ballot.Era
	if wider := h.replicaOf(env.Group); wider != nil {
		era = max(era, wider.era)
	}
	if env.Era < era {
		return nil, h.announceEra(env, era)
	}
	switch env.Verb {
	case verbAppend:
		// A replica that is about to split gives birth to this one, and spares
		// the transfer that a refusal would start.
		if h.replicaOf(env.Group) != nil {
			return nil, errors.New("this peer has yet to apply the split")
		}
		return serve(ctx, env, body, votes.refuseAppend)
	case verbVote:
		return serve(ctx, env, body, votes.voteWithoutLog)
	case verbProbe:
		return serve(ctx, env, body, votes.probeWithoutLog)
	default:
		return nil, errNoReplica
	}
}

// refuseAppend reports an empty log, which makes the sender turn to a snapshot.
func (v *voteStore) refuseAppend(_ context.Context, _ envelope, req *appendRequest) (appendReply, error) {
	if v.ballot.DroppedAt > 0 && req.PrevIndex == 0 {
		return appendReply{}, errNoReplica
	}
	return appendReply{Term: max(req.Term, v.ballot.Term)}, nil
}

// voteWithoutLog votes as a member with an empty log, which a member that never
// had a replica is. A group born from a split may need that vote.
//
// A member that dropped its replica has forgotten what it acknowledged. Its
// vote could elect a candidate that has not even heard of its removal.
func (v *voteStore) voteWithoutLog(_ context.Context, env envelope, req *voteRequest) (voteReply, error) {
	b := v.ballot
	switch {
	case b.DroppedAt > 0:
		return voteReply{}, errNoReplica
	case req.Term < b.Term, b.VoteTerm == req.Term && b.VotedFor != env.From:
		return voteReply{Term: b.Term}, nil
	case req.Pre:
		return voteReply{Term: req.Term, Granted: true}, nil
	}
	b.Term, b.VoteTerm, b.VotedFor = req.Term, req.Term, env.From
	err := v.save(b)
	return voteReply{Term: req.Term, Granted: true}, err
}

func (v *voteStore) probeWithoutLog(context.Context, envelope, *struct{}) (probeReply, error) {
	if v.ballot.DroppedAt > 0 {
		return probeReply{}, errNoReplica
	}
	return probeReply{Term: v.ballot.Term, Leaderless: true}, nil
}

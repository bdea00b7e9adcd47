package consensus

import (
	"context"
	"errors"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/store"
)

var errNoReplica = errors.New("this peer holds no replica of the group")

// ReceiveAbsent answers for a member that has no Node, as one with an empty log: it
// is new to the group, or it missed the group's birth, and the group may need its
// vote. For a vote or a probe, the caller keeps a Node from starting meanwhile.
//
// A member that dropped its log has forgotten what it acknowledged. Its vote could
// elect a candidate that has not even heard of its removal, so it takes no part
// until it has a snapshot.
func ReceiveAbsent(ctx context.Context, s *store.Store, m member.Message, fail func(error)) ([]byte, error) {
	v, err := openVotes(s, m.Group, fail)
	if err != nil {
		return nil, err
	}
	b := v.ballot
	switch forgot := b.Forgot(m.Era); {
	case m.Verb == member.Append:
		return member.Serve(ctx, m, func(_ context.Context, _ member.ID, req *appendRequest) (appendReply, error) {
			if forgot && req.heartbeat() {
				return appendReply{}, errNoReplica
			}
			return wantSnapshot(max(req.Term, b.Term)), nil
		})
	case m.Verb == member.Probe && !forgot:
		return member.Serve(ctx, m, func(context.Context, member.ID, *struct{}) (standing, error) {
			return standing{Term: b.Term, Leaderless: true}, nil
		})
	case m.Verb == member.Vote && !forgot:
		return member.Serve(ctx, m, func(_ context.Context, from member.ID, req *voteRequest) (voteReply, error) {
			switch {
			case req.Term < b.Term, b.VoteTerm == req.Term && b.VotedFor != from:
				return voteReply{Term: b.Term}, nil
			case req.Pre:
				return voteReply{Term: req.Term, Granted: true}, nil
			}
			return voteReply{Term: req.Term, Granted: true}, v.vote(req.Term, from)
		})
	default:
		return nil, errNoReplica
	}
}

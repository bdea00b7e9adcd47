package consensus

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Elections start here and nowhere else. Raft's timer takes seconds to notice a dead
// leader, knows nothing of how slow a disk is, and would run over a campaign that is
// under way. So its pre-votes are refused before they leave, and a round of probes
// takes their place: a member stands only if a majority would vote for it, and one
// member's suspicion unseats nobody.
const (
	// A member that has lost its responsible peer probes at every electionPoll for
	// eagerFor, and then at every beat.
	electionPoll = 15 * time.Millisecond
	eagerFor     = 2 * time.Second
	// leastGrace is the time that a vote gets to take effect, on a fast disk.
	leastGrace = 300 * time.Millisecond
	// maxBackOff bounds the random part of the wait after a lost campaign.
	maxBackOff  = 4 * time.Second
	voteTimeout = 30 * time.Second
)

type voteRequest struct {
	Term uint64
	Last Position
	// Pre asks whether a vote would be granted. Urgent asks a member to vote even
	// though it still has a responsible peer. Only earlier releases ask otherwise
	// than urgently.
	Pre, Urgent bool
}

type voteReply struct {
	Term    uint64
	Granted bool
}

// grace allows for the two syncs of a vote at another member, whose disk is
// probably like this one's.
func (n *Node) grace() time.Duration { return leastGrace + 2*n.cfg.Store.SyncTime() }

// vacancy is one member's state while its group has no responsible peer.
type vacancy struct {
	since time.Time
	// yieldUntil ends its waiting for a member with a better claim, which may be
	// unable to win. It is zero while this one could not win either.
	yieldUntil time.Time
	restUntil  time.Time
	campaigns  int
}

func (n *Node) elect() {
	var v vacancy
	timer := time.NewTimer(notify.Beat)
	defer timer.Stop()
	for {
		health, news, wait := n.cfg.Peers.Changed(), n.Changed(), notify.UntilBeat()
		if !n.Leaderless() {
			v = vacancy{}
		} else {
			if v.since.IsZero() {
				v.since = time.Now()
			}
			if n.consider(&v); time.Since(v.since) < eagerFor {
				wait = electionPoll
			}
		}
		timer.Reset(wait)
		select {
		case <-health:
		case <-news:
		case <-timer.C:
		case <-n.crew.Done():
			return
		}
	}
}

// consider campaigns if a majority of the voters would vote for this member. For a
// while it gives way to an election under way, and to a member whose log is longer
// or that precedes it, so that a failover usually has one candidate.
func (n *Node) consider(v *vacancy) {
	list, mine := n.Members(), n.standing()
	// A member whose removal is not known to be committed may have the only log
	// that can win. It then leads until the removal is.
	entitled := list.Votes(n.self) || n.applied.Load().Members.Votes(n.self)
	if !entitled || n.cfg.Outrun || !mine.Leaderless || mine.Electing || time.Now().Before(v.restUntil) {
		return
	}
	supports, yield, term := map[member.ID]bool{n.self: true}, !mine.Able, mine.Term
	// A voter that hangs must not hold up the first rounds, nor one that is far
	// away be left out of all.
	for id, theirs := range n.probe(n.crew, list, min(max(time.Since(v.since), notify.Beat), eagerFor)) {
		ahead := theirs.Last.After(mine.Last)
		supports[id], term = theirs.Leaderless && !theirs.Electing && !ahead, max(term, theirs.Term)
		rival := theirs.Leaderless && theirs.Able && (ahead || theirs.Last == mine.Last && n.cfg.Precedes(id))
		yield = yield || rival || theirs.Leading || theirs.Electing
	}
	if !list.Majority(func(id member.ID) bool { return supports[id] }) {
		v.yieldUntil = time.Time{}
		return
	}
	grace := n.grace()
	if v.yieldUntil.IsZero() {
		v.yieldUntil = time.Now().Add(grace + rand.N(2*grace))
	}
	if now := n.standing(); yield && time.Now().Before(v.yieldUntil) || !now.Leaderless || now.Electing || now.Term != mine.Term {
		return
	}
	if n.campaign(n.crew, term) == nil {
		v.yieldUntil, v.restUntil = time.Time{}, time.Now().Add(grace+rand.N(min(grace<<min(v.campaigns, 4), maxBackOff)))
		v.campaigns++
	}
}

// campaign makes Raft stand for a term after the given one.
//
// Raft obeys such an order only as a follower, and an ordered candidate becomes one
// only by a later term. A heartbeat from nobody does either.
func (n *Node) campaign(ctx context.Context, term uint64) error {
	n.cfg.Step(state.Campaigning)
	if n.Term() > term || n.Lead() != nil {
		return errors.New("the term has passed")
	}
	follow := func(term uint64) error {
		_, err := deliver[raft.AppendEntriesResponse](ctx, n, &raft.AppendEntriesRequest{RPCHeader: header(""), Term: term})
		return err
	}
	err := follow(term)
	if err == nil && n.raft.State() != raft.Follower {
		term++
		err = follow(term)
	}
	if err == nil {
		n.votes.cast.begin(term + 1)() // so that probes see the campaign at once
		_, err = deliver[raft.TimeoutNowResponse](ctx, n, &raft.TimeoutNowRequest{RPCHeader: header(n.self)})
	}
	return err
}

// onCampaign takes over from the responsible peer of a term. Raft checks neither
// the term nor the membership of such an order, so this does.
func (n *Node) onCampaign(ctx context.Context, _ member.ID, term *uint64) (struct{}, error) {
	n.cfg.Step(state.TakingOver)
	if mine := n.standing(); mine.Term != *term || !mine.Able || !n.Members().Majority(func(id member.ID) bool { return !n.lost(id) }) {
		return struct{}{}, errors.New("the member cannot campaign for that term")
	}
	return struct{}{}, n.campaign(ctx, *term)
}

func (t transport) RequestPreVote(_ raft.ServerID, _ raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	resp.Term = args.Term
	return nil
}

func (t transport) RequestVote(id raft.ServerID, _ raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	t.cfg.Step(state.Sending)
	defer t.cfg.Step(state.Replied)
	// A candidate that forgot its term could use its votes again, with another log.
	if err := t.votes.settle(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(t.crew, voteTimeout)
	defer cancel()
	reply, err := member.Call[voteReply](ctx, t.cfg.Line, member.Vote, member.ID(id), &voteRequest{
		Term: args.Term, Last: Position{Term: args.LastLogTerm, Index: args.LastLogIndex}, Urgent: true,
	})
	if err == nil && !reply.Granted {
		// The voter may have stored a last append since it was probed, and need this
		// member's support at once.
		t.votes.cast.waive(args.Term)
	}
	resp.Term, resp.Granted = reply.Term, reply.Granted
	return err
}

func (n *Node) onVote(ctx context.Context, from member.ID, req *voteRequest) (voteReply, error) {
	switch term, leader := n.Leader(); {
	case !req.Urgent && leader != "" && leader != from:
		return voteReply{Term: term}, nil
	case req.Pre:
		return voteReply{Term: max(term, req.Term), Granted: req.Term >= term && !n.End().After(req.Last)}, nil
	}
	resp, err := deliver[raft.RequestVoteResponse](ctx, n, &raft.RequestVoteRequest{
		RPCHeader: header(from), Term: req.Term, LastLogTerm: req.Last.Term, LastLogIndex: req.Last.Index, LeadershipTransfer: true,
	})
	if err != nil {
		return voteReply{}, err
	}
	if resp.Granted {
		n.cfg.Step(state.Voted)
	}
	return voteReply{Term: resp.Term, Granted: resp.Granted}, nil
}

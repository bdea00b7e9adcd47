package group

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

const (
	// maxAppend bounds the bytes of the entries in one message.
	maxAppend        = 4 << 20
	maxAppendEntries = 32
	appendTimeout    = 30 * time.Second
	restTime         = 4 * time.Millisecond
	// maxUnapplied is how many committed entries may wait for a follower's
	// applier before it slows the appends, which would otherwise fill memory.
	maxUnapplied = 64
)

// transport is a replica's raft.Transport.
type transport struct{ *replica }

var _ raft.WithPreVote = transport{}

func (t transport) Consumer() <-chan raft.RPC     { return t.inbox }
func (t transport) LocalAddr() raft.ServerAddress { return raft.ServerAddress(t.host.self) }

func (transport) EncodePeer(_ raft.ServerID, a raft.ServerAddress) []byte { return []byte(a) }
func (transport) DecodePeer(b []byte) raft.ServerAddress                  { return raft.ServerAddress(b) }

// SetHeartbeatHandler declines the fast path, which changes the term and the
// state off Raft's main goroutine.
func (transport) SetHeartbeatHandler(func(raft.RPC)) {}

func (transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

// TimeoutNow belongs to Raft's leadership transfer: see handOver.
func (transport) TimeoutNow(raft.ServerID, raft.ServerAddress, *raft.TimeoutNowRequest, *raft.TimeoutNowResponse) error {
	return errors.New("responsibility is handed over without Raft's transfer")
}

func (t transport) AppendEntries(id raft.ServerID, _ raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	<-t.started
	t.host.reach(state.Sending)
	defer t.host.reach(state.Replied)
	to := memberID(id)
	req := appendRequest{Term: args.Term, PrevIndex: args.PrevLogEntry, PrevTerm: args.PrevLogTerm, Acked: t.followers.match(args.Term, to)}
	var reply appendReply
	var err error
	if args.PrevLogEntry == 0 {
		// A heartbeat. Every log starts after index 1, so nothing else has
		// no previous entry.
		ctx, cancel := context.WithTimeout(t.ctx, electionTimeout)
		defer cancel()
		reply, err = call[appendReply](ctx, t.replica, verbAppend, to, &req)
	} else {
		reply, err = t.sendEntries(to, args, &req)
	}
	// A refusal always means that the logs differ, so the next try can follow
	// at once.
	*resp = raft.AppendEntriesResponse{Term: reply.Term, LastLog: reply.LastIndex, Success: reply.Success, NoRetryBackoff: true}
	return err
}

func (t transport) sendEntries(to memberID, args *raft.AppendEntriesRequest, req *appendRequest) (reply appendReply, err error) {
	size := 0
	for _, entry := range args.Entries {
		if size >= maxAppend {
			break
		}
		req.Entries = append(req.Entries, entryOf(entry))
		size += len(entry.Data) + 16
	}
	// Raft reads from args what was sent, and sends the rest next.
	args.Entries = args.Entries[:len(req.Entries)]
	last := position{Term: req.PrevTerm, Index: req.PrevIndex + uint64(len(req.Entries))}
	if n := len(req.Entries); n > 0 {
		last.Term = req.Entries[n-1].Term
	}
	// A follower commits up to its own last entry, which is right only as far
	// as this message proves the logs equal.
	req.Commit = min(args.LeaderCommitIndex, last.Index)

	message, synced := t.seal(verbAppend, to, req, size), t.log.syncing.Load()
	if size > 0 {
		t.host.reach(state.Logged)
	}
	err = t.persist(args.Term, to, func() error {
		ctx, cancel := context.WithTimeout(t.ctx, appendTimeout)
		defer cancel()
		reply, err = exchange[appendReply](ctx, t.host.bulk, to, message)
		return err
	})
	if err != nil || !reply.Success {
		return reply, err
	}
	if err := synced.wait(); err != nil {
		return appendReply{}, err
	}
	if size > 0 {
		t.host.reach(state.Published)
	}
	first := t.followers.matched(args.Term, to, last, req.Commit, reply.Watched)
	t.announceCommit(args.Term, false)
	if !first && !reply.Watched && size > 0 && size < maxAppend && len(req.Entries) < maxAppendEntries {
		t.rest()
	}
	return reply, nil
}

// rest holds back the next append to a member that was not needed for the last
// one, so that it gets more entries for each message and fsync. If it is needed
// after all, one commit is late by that much, and it does not rest again.
func (t transport) rest() {
	if list := t.members(); len(list) == 3 && len(list.voters()) == 3 && t.applier.record().Settings.AckThreshold <= list.quorum() {
		time.Sleep(restTime)
	}
}

// persist tries until it succeeds or there is no more reason to. Told of the
// failures, Raft would back off for up to ten seconds, and leave a member that
// has come back waiting that long.
func (r *replica) persist(term uint64, to memberID, try func() error) error {
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		health := r.host.monitor.changed.Next()
		err := try()
		if err == nil || !notify.Sleep(r.ctx, pause, health) || !r.leads(term) || !r.members().has(to) {
			return err
		}
	}
}

func (r *replica) onAppend(ctx context.Context, env envelope, req *appendRequest) (appendReply, error) {
	// Only a later term can shorten the log, and the term is read second.
	if end := r.log.end().Index; end < req.Acked && r.raft.CurrentTerm() <= req.Term {
		err := fmt.Errorf("%w: its log ends at entry %d, yet it has acknowledged %d", store.ErrDamaged, end, req.Acked)
		r.fail(err)
		return appendReply{}, err
	}
	args := &raft.AppendEntriesRequest{
		RPCHeader: raftHeader(env.From), Term: req.Term,
		PrevLogEntry: req.PrevIndex, PrevLogTerm: req.PrevTerm, LeaderCommitIndex: req.Commit,
	}
	for i, entry := range req.Entries {
		args.Entries = append(args.Entries, new(entry.at(req.PrevIndex+1+uint64(i))))
	}
	keepingUp := func() bool { return r.raft.AppliedIndex() <= r.applier.index()+maxUnapplied }
	if len(req.Entries) > 0 && !keepingUp() {
		// The wait is bounded because the applier never sees Raft's own no-ops.
		wait, cancel := context.WithTimeout(ctx, appendTimeout/3)
		r.applier.advanced.Until(wait, r.ctx.Done(), keepingUp)
		cancel()
	}
	resp, err := deliver[raft.AppendEntriesResponse](ctx, r, args)
	if err == nil {
		err = r.log.syncing.Load().wait() // of a tenure that this message has just ended
	}
	if err != nil {
		return appendReply{}, err
	}
	return appendReply{Term: resp.Term, LastIndex: resp.LastLog, Success: resp.Success, Watched: r.watched()}, nil
}

func (t transport) RequestVote(id raft.ServerID, _ raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	reply, err := t.canvass(memberID(id), &voteRequest{
		Term: args.Term, Last: position{Term: args.LastLogTerm, Index: args.LastLogIndex}, Urgent: args.LeadershipTransfer,
	})
	// After a split vote Raft would stay a candidate until its timer runs out.
	// A later term, which is always safe, makes it a follower that seekElection
	// can use again.
	if err == nil && !reply.Granted && reply.Term <= args.Term && notify.Sleep(t.ctx, electionGrace, nil) {
		if _, winner := t.leader(); winner == "" {
			reply.Term = args.Term + 1
		}
	}
	resp.Term, resp.Granted = reply.Term, reply.Granted
	return err
}

func (t transport) RequestPreVote(id raft.ServerID, _ raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	reply, err := t.canvass(memberID(id), &voteRequest{
		Term: args.Term, Last: position{Term: args.LastLogTerm, Index: args.LastLogIndex}, Pre: true,
	})
	resp.Term, resp.Granted = reply.Term, reply.Granted
	return err
}

// canvass asks for a vote for as long as a round of the election can last, so
// that a group recovers as soon as a missing voter is back.
func (t transport) canvass(to memberID, req *voteRequest) (voteReply, error) {
	<-t.started
	ctx, cancel := context.WithTimeout(t.ctx, 2*electionTimeout)
	defer cancel()
	for {
		health := t.host.monitor.changed.Next()
		reply, err := call[voteReply](ctx, t.replica, verbVote, to, req)
		if err == nil || !notify.Sleep(ctx, beat, health) || t.raft.State() != raft.Candidate {
			return reply, err
		}
	}
}

// onVote keeps Raft from asking whether the candidate is a voter, which is all
// that it uses the header's ID for. A member that missed a promotion would
// refuse the only candidate that can win, and a live majority would be stuck.
// The protocol needs no such check: the candidate's log is what counts.
func (r *replica) onVote(ctx context.Context, env envelope, req *voteRequest) (voteReply, error) {
	header := raftHeader(env.From)
	header.ID = []byte(r.members().voters()[0].ID)
	if req.Pre {
		resp, err := deliver[raft.RequestPreVoteResponse](ctx, r, &raft.RequestPreVoteRequest{
			RPCHeader: header, Term: req.Term, LastLogTerm: req.Last.Term, LastLogIndex: req.Last.Index,
		})
		if err != nil {
			return voteReply{}, err
		}
		return voteReply{Term: resp.Term, Granted: resp.Granted}, nil
	}
	defer r.host.reach(state.Voted)
	resp, err := deliver[raft.RequestVoteResponse](ctx, r, &raft.RequestVoteRequest{
		RPCHeader: header, Term: req.Term, LastLogTerm: req.Last.Term, LastLogIndex: req.Last.Index,
		LeadershipTransfer: req.Urgent,
	})
	if err != nil {
		return voteReply{}, err
	}
	return voteReply{Term: resp.Term, Granted: resp.Granted}, nil
}

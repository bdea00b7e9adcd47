package consensus

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
)

const (
	// maxAppend bounds the bytes of the entries in one message.
	maxAppend        = 4 << 20
	maxAppendEntries = 32
	appendTimeout    = 30 * time.Second
	restTime         = 4 * time.Millisecond
)

// transport is a Node's raft.Transport.
type transport struct{ *Node }

var _ raft.WithPreVote = transport{}

func (t transport) Consumer() <-chan raft.RPC     { return t.inbox }
func (t transport) LocalAddr() raft.ServerAddress { return raft.ServerAddress(t.self) }

func (transport) EncodePeer(_ raft.ServerID, a raft.ServerAddress) []byte { return []byte(a) }
func (transport) DecodePeer(b []byte) raft.ServerAddress                  { return raft.ServerAddress(b) }

// SetHeartbeatHandler declines the fast path, which changes the term and the
// state off Raft's main goroutine. See onAppend for one that changes nothing.
func (transport) SetHeartbeatHandler(func(raft.RPC)) {}

func (transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

// TimeoutNow belongs to Raft's leadership transfer: see Lead.HandOver.
func (transport) TimeoutNow(raft.ServerID, raft.ServerAddress, *raft.TimeoutNowRequest, *raft.TimeoutNowResponse) error {
	return errors.New("responsibility is handed over without Raft's transfer")
}

func (t transport) AppendEntries(id raft.ServerID, _ raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) (err error) {
	<-t.started
	// Raft reads the previous entry and each of the others separately, and its senders
	// outlive its term. A deposed leader's message could mix its old log with the new
	// leader's. One that still leads, after the reads, has only ever appended.
	l := t.leadOf(args.Term)
	if l == nil {
		return ErrDeposed
	}
	t.cfg.Step(state.Sending)
	defer t.cfg.Step(state.Replied)
	to := member.ID(id)
	req := appendRequest{Term: args.Term, PrevIndex: args.PrevLogEntry, PrevTerm: args.PrevLogTerm, Acked: l.Match(to)}
	var reply appendReply
	sent := time.Now()
	if req.heartbeat() {
		ctx, cancel := context.WithTimeout(l, lease)
		defer cancel()
		reply, err = member.Call[appendReply](ctx, t.cfg.Line, member.Append, to, &req)
	} else {
		reply, err = l.sendEntries(to, args, &req)
	}
	if err != nil {
		return err
	}
	l.with(to, func(f *follower) {
		if sent.After(f.replied) {
			f.replied = sent
		}
	})
	if reply.Term > l.Term { // Raft overlooks that in the reply to a heartbeat
		l.resign("")
	}
	// A refusal always means that the logs differ, so the next try can follow at once.
	*resp = raft.AppendEntriesResponse{Term: reply.Term, LastLog: reply.LastIndex, Success: reply.Success, NoRetryBackoff: true}
	return nil
}

func (l *Lead) sendEntries(to member.ID, args *raft.AppendEntriesRequest, req *appendRequest) (reply appendReply, err error) {
	n, size := l.node, 0
	for _, entry := range args.Entries {
		if size >= maxAppend {
			break
		}
		// Raft sends a member the entry that removes it. If no other got it, that one
		// has the longest log and no vote of its own, and the rest may need its vote.
		if l.removes(entry, to) && !n.AwaitApplied(l, entry.Index) {
			return reply, ErrDeposed
		}
		req.Entries = append(req.Entries, entryOf(entry))
		size += len(entry.Data) + 16
	}
	// Raft reads from args what was sent, and sends the rest next.
	args.Entries = args.Entries[:len(req.Entries)]
	last := Position{Term: req.PrevTerm, Index: req.PrevIndex + uint64(len(req.Entries))}
	if count := len(req.Entries); count > 0 {
		last.Term = req.Entries[count-1].Term
	}
	// A follower commits up to its own last entry, which is right only as far
	// as this message proves the logs equal.
	req.Commit = min(args.LeaderCommitIndex, last.Index)

	message, synced := n.cfg.Line.Seal(member.Append, to, req, size), n.log.syncing.Load()
	if size > 0 {
		n.cfg.Step(state.Logged)
	}
	err = l.persist(to, func() error {
		ctx, cancel := context.WithTimeout(l, appendTimeout)
		defer cancel()
		reply, err = member.Exchange[appendReply](ctx, n.cfg.Line.Bulk, to, message)
		return err
	})
	if err != nil || !reply.Success {
		return reply, err
	}
	if err := synced.wait(); err != nil {
		return appendReply{}, err
	}
	if size > 0 {
		n.cfg.Step(state.Published)
	}
	first := l.matched(to, last, req.Commit, reply.Watched)
	l.announceCommit(false)
	if !first && !reply.Watched && size > 0 && size < maxAppend && len(req.Entries) < maxAppendEntries {
		l.rest()
	}
	return reply, nil
}

func (l *Lead) removes(entry *raft.Log, id member.ID) bool {
	return entry.Type == raft.LogConfiguration && entry.Term == l.Term && !listOf(raft.DecodeConfiguration(entry.Data)).Has(id)
}

// rest holds back the next append to a member that was not needed for the last
// one, so that it gets more entries for each message and fsync. If it is needed
// after all, one commit is late by that much, and it does not rest again.
func (l *Lead) rest() {
	if list := l.Members(); len(list) == 3 && len(list.Voters()) == 3 && l.node.cfg.Copies <= list.Quorum() {
		time.Sleep(restTime)
	}
}

// persist tries until it succeeds or there is no more reason to. Told of the
// failures, Raft would back off for up to ten seconds, and leave a member that
// has come back waiting that long.
func (l *Lead) persist(to member.ID, try func() error) error {
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		health := l.node.cfg.Peers.Changed()
		if err := try(); err == nil || !notify.Sleep(l, pause, health) || !l.Members().Has(to) {
			return err
		}
	}
}

// mayOverlap runs on Raft's main goroutine. It reports whether the entries can
// commit only through a follower's acknowledgement: see startSync.
func (n *Node) mayOverlap(entries []*raft.Log) bool {
	<-n.started
	return n.raft.State() == raft.Leader && n.Members().Quorum() > 1 &&
		!slices.ContainsFunc(entries, func(e *raft.Log) bool { return e.Type != raft.LogCommand })
}

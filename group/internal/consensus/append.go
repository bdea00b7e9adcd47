package consensus

import (
	"context"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/store"
)

// maxUnapplied is how many committed entries may wait for a follower's Machine
// before it slows the appends, which would otherwise fill memory.
const maxUnapplied = 64

type appendRequest struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term, PrevIndex, PrevTerm, Commit uint64
	// Acked is an index that the member has acknowledged in this term.
	Acked   uint64
	Entries []logEntry
}

// heartbeat tells by the previous entry. Every log starts after index 1, so nothing
// else lacks one.
func (req *appendRequest) heartbeat() bool { return req.PrevIndex == 0 }

type appendReply struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term, LastIndex uint64
	Success         bool
	// Watched says that the member has watchers, and wants commits at once.
	Watched bool
}

// wantSnapshot reports an empty log, which makes the sender turn to a snapshot.
func wantSnapshot(term uint64) appendReply { return appendReply{Term: term} }

func (n *Node) onAppend(ctx context.Context, from member.ID, req *appendRequest) (appendReply, error) {
	// Only a later term can shorten the log, and the term is read second.
	end, term := n.End().Index, n.Term()
	if req.Term < term {
		return appendReply{Term: term, LastIndex: end}, nil
	}
	if end < req.Acked {
		err := fmt.Errorf("%w: its log ends at entry %d, yet it has acknowledged %d", store.ErrDamaged, end, req.Acked)
		n.fail(err)
		return appendReply{}, err
	}
	n.heard(contact{term: req.Term, leader: from, at: time.Now()})
	switch {
	case req.heartbeat() && req.Term == term:
		// Raft's main loop may be waiting for a slow disk, which is no reason for
		// the responsible peer to lose its lease.
		return appendReply{Term: term, LastIndex: end, Success: true}, nil
	case !req.heartbeat() && n.cfg.Outrun:
		return wantSnapshot(req.Term), nil
	}

	args := &raft.AppendEntriesRequest{
		RPCHeader: header(from), Term: req.Term,
		PrevLogEntry: req.PrevIndex, PrevLogTerm: req.PrevTerm, LeaderCommitIndex: req.Commit,
	}
	for i, entry := range req.Entries {
		args.Entries = append(args.Entries, new(entry.at(req.PrevIndex+1+uint64(i))))
	}
	if handed := n.raft.AppliedIndex(); len(req.Entries) > 0 && handed > n.Applied()+maxUnapplied {
		// The wait is bounded because the Machine never sees Raft's own no-ops.
		wait, cancel := context.WithTimeout(ctx, appendTimeout/3)
		n.AwaitApplied(wait, handed-maxUnapplied)
		cancel()
	}
	resp, err := deliver[raft.AppendEntriesResponse](ctx, n, args)
	if err == nil {
		err = n.log.syncing.Load().wait() // of a Lead that this message has just ended
	}
	if err == nil && resp.Success && !req.heartbeat() {
		err = n.votes.settle()
	}
	if err != nil {
		return appendReply{}, err
	}
	return appendReply{Term: resp.Term, LastIndex: resp.LastLog, Success: resp.Success, Watched: n.reads.wanted()}, nil
}

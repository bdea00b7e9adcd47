package consensus

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/state"
)

const (
	confirmTimeout = time.Second
	// catchUpWait is how long a read waits for this holder to catch up before
	// it is better sent to the responsible peer.
	catchUpWait = 250 * time.Millisecond
)

// ErrLeaderless refuses what needs a responsible peer.
var ErrLeaderless = state.NotApplied("the group has no responsible peer within reach")

// reads is how a member proves the paper's up-to-date conditions: the responsible
// peer confirms the latest index, and the member has applied everything up to it.
type reads struct {
	rounds rounds
	// provedAt is when the last successful proof began, and wantedAt when a reader
	// last came.
	provedAt, wantedAt atomic.Pointer[time.Time]
}

func within(at *atomic.Pointer[time.Time], d time.Duration) bool {
	then := at.Load()
	return then != nil && time.Since(*then) < d
}

func (r *reads) wanted() bool { return within(&r.wantedAt, 2*state.PollWait) }

// WantCommits has the responsible peer tell this member of each commit at once, for
// the next moments.
func (n *Node) WantCommits() { n.reads.wantedAt.Store(new(time.Now())) }

// CaughtUpWithin reports whether a CatchUp that began within d has succeeded.
func (n *Node) CaughtUpWithin(d time.Duration) bool { return within(&n.reads.provedAt, d) }

// CatchUp returns once the Machine has applied everything that was committed when
// it was called.
func (n *Node) CatchUp(ctx context.Context) error {
	began, l := time.Now(), n.Lead()
	index, err := n.confirmed(ctx, l)
	if err != nil {
		return err
	}
	if n.Applied() < index {
		if l == nil {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, catchUpWait)
			defer cancel()
		}
		if !n.AwaitApplied(ctx, index) {
			return state.NotApplied("this holder is still catching up")
		}
	}
	n.reads.provedAt.Store(&began)
	return nil
}

func (n *Node) confirmed(ctx context.Context, l *Lead) (uint64, error) {
	if l != nil {
		if err := l.AwaitEstablished(ctx); err != nil {
			return 0, err
		}
	}
	return n.reads.rounds.join(ctx)
}

type readIndexRequest struct {
	// Applied is how far the asking member has got.
	Applied uint64
}

// readIndex is one round. It returns an index at or after every commit before the call.
func (n *Node) readIndex() (uint64, error) {
	if l := n.Lead(); l != nil {
		return l.confirm()
	}
	_, leader := n.Leader()
	if leader == "" || leader == n.self {
		return 0, ErrLeaderless
	}
	ctx, cancel := context.WithTimeout(n.crew, confirmTimeout)
	defer cancel()
	index, err := member.Call[uint64](ctx, n.cfg.Line, member.ReadIndex, leader, &readIndexRequest{Applied: n.Applied()})
	if err != nil {
		return 0, state.NotApplied("the responsible peer did not confirm the read: %v", err)
	}
	return index, nil
}

// confirm returns the commit index, having proved that no later term had a
// responsible peer when the call began: a majority of the voters, asked after
// that, were still in this term or an earlier one.
//
// Raft's VerifyLeader will not do. It counts non-voters, and replies to
// messages that were sent before it was called.
func (l *Lead) confirm() (uint64, error) {
	n := l.node
	established := l.Established()
	index, list := n.raft.CommitIndex(), n.Members()
	if !established || !l.holds() {
		return 0, ErrDeposed
	}
	missing := list.Quorum()
	if list.Votes(n.self) {
		missing--
	}
	if missing == 0 {
		return index, nil
	}
	for _, theirs := range n.probe(l, list, lease) {
		if theirs.Term <= l.Term {
			if missing--; missing == 0 {
				return index, nil
			}
		}
	}
	return 0, state.NotApplied("the responsible peer cannot reach a majority of its group")
}

func (n *Node) onReadIndex(ctx context.Context, from member.ID, req *readIndexRequest) (uint64, error) {
	l := n.Lead()
	if l == nil {
		return 0, ErrDeposed
	}
	index, err := n.confirmed(ctx, l)
	if err == nil {
		// The member may have had no notice, or have restarted since.
		l.with(from, func(f *follower) { f.told, f.asked = min(f.told, req.Applied), time.Now() })
		l.announceCommit(false)
	}
	return index, err
}

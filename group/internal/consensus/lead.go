package consensus

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
)

// lease is how long a member may leave its responsible peer without a reply.
const lease = 2 * time.Second

// Lead is a member's time as the responsible peer, in one term. Its context ends
// with that time.
//
// It ignores Raft's futures, which can hang at shutdown. Raft drops an entry only
// when it stops leading, and that ends the Lead.
type Lead struct {
	context.Context
	Term uint64

	node *Node
	end  context.CancelFunc
	// changed fires when an entry is acknowledged or applied.
	changed notify.Signal

	mu        sync.Mutex
	followers map[member.ID]*follower
	// transfers has a *notify.Lock for each member that was sent a snapshot.
	transfers sync.Map
}

// Lead returns nil unless the member is the responsible peer.
func (n *Node) Lead() *Lead { return n.leadOf(n.Term()) }

// leadOf returns nil unless the member leads the term now, and so has without a
// break since it won it.
func (n *Node) leadOf(term uint64) *Lead {
	if !n.raftLeads(term) {
		return nil
	}
	l := n.lead.Load()
	if l == nil || l.Term < term {
		n.mu.Lock()
		if l = n.lead.Load(); l == nil || l.Term < term {
			if l != nil {
				l.end()
			}
			l = &Lead{Term: term, node: n, followers: map[member.ID]*follower{}}
			l.Context, l.end = context.WithCancel(n.crew)
			n.lead.Store(l)
			n.changed.Fire()
		}
		n.mu.Unlock()
	}
	if l.Term != term || l.Err() != nil {
		return nil
	}
	return l
}

func (n *Node) raftLeads(term uint64) bool {
	return n.Term() == term && n.raft.State() == raft.Leader && n.Term() == term
}

func (l *Lead) holds() bool { return l.node.leadOf(l.Term) != nil }

// superviseLead ends a Lead that Raft has lost, or that can commit nothing.
//
// Raft checks its lease on the main loop, which a stuck disk blocks while the
// heartbeats go on. And it counts a member that answers heartbeats and stores nothing.
func (n *Node) superviseLead() {
	timer := time.NewTimer(notify.Beat)
	defer timer.Stop()
	for supported := time.Now(); ; {
		news, l, list := n.Changed(), n.lead.Load(), n.Members()
		switch {
		case l == nil || l.Err() != nil:
			supported = time.Now()
		case !n.raftLeads(l.Term):
			l.resign("")
		case n.cfg.Peers.Own().Stuck && len(list.Voters()) > 1:
			l.resign("its disk is stuck")
		case !list.Votes(n.self) && !n.applied.Load().Members.Votes(n.self):
			l.resign("it is no voter")
		case list.Majority(l.Hears):
			supported = time.Now()
			l.announceCommit(true)
		case time.Since(supported) > 3*notify.Beat/2: // a link may only be mending
			l.resign("it does not hear a majority")
		}
		timer.Reset(notify.UntilBeat())
		select {
		case <-news:
		case <-timer.C:
		case <-n.crew.Done():
			return
		}
	}
}

// resign ends the Lead at once, whatever Raft is doing. Nothing more is sent in its
// term, so Raft follows suit. The members are told, and need not wait to find out.
func (l *Lead) resign(reason string) {
	n := l.node
	if l.Err() != nil {
		return
	}
	l.end()
	n.heard(contact{term: l.Term, leader: n.self, over: true})
	n.changed.Fire()
	if reason != "" {
		n.cfg.Logger.Warn("the peer gives up responsibility for a group", zap.String("reason", reason), zap.Uint64("term", l.Term))
	}
	for _, m := range n.Members() {
		if m.ID != n.self {
			n.cfg.Line.Notify(member.Resigned, m.ID, l.Term)
		}
	}
}

// Propose adds an entry to the log. It may be dropped, or land in a later term, but
// only if the Lead ends.
func (l *Lead) Propose(data []byte) {
	l.node.cfg.Step(state.Proposing)
	l.node.raft.Apply(data, 0)
}

// Established reports whether an entry of this term has been applied. Only then is
// all that earlier terms committed known to be applied here: this is the paper's
// initialisation of the counters.
func (l *Lead) Established() bool { return l.node.applied.Load().Term >= l.Term }

// AwaitEstablished waits until Established.
func (l *Lead) AwaitEstablished(ctx context.Context) error {
	switch {
	case l.changed.Until(ctx, l.Done(), l.Established):
		return nil
	case l.Err() != nil:
		return ErrDeposed
	default:
		return state.NotApplied("the new responsible peer has not reached a majority of its group")
	}
}

// AwaitCopies waits until the configured number of members have a committed entry.
func (l *Lead) AwaitCopies(ctx context.Context, index uint64) error {
	n, copies := l.node, 0
	if n.cfg.Copies <= 1 || l.changed.Until(ctx, l.Done(), func() bool {
		copies = n.Members().Count(func(m member.Seat) bool { return l.Match(m.ID) >= index })
		return copies >= n.cfg.Copies
	}) {
		return nil
	}
	return state.Unknown("the write is on %d members, and the ack threshold is %d", copies, n.cfg.Copies)
}

// Change is a change to one member.
type Change int

// A member is added without a vote, and promoted once it has caught up.
const (
	Add Change = iota
	Promote
	Remove
)

// Members returns the latest members, which count before they are committed.
func (l *Lead) Members() member.List { return l.node.Members() }

// Change makes a change unless the members are no longer those set at membersIndex,
// and returns once it is applied.
func (l *Lead) Change(ctx context.Context, change Change, id member.ID, membersIndex uint64) error {
	n := l.node
	n.cfg.Step(state.Changing)
	// The main loop may be in a sync, and takes the change after that.
	switch wait := n.grace(); change {
	case Add:
		l.forget(id)
		n.raft.AddNonvoter(raft.ServerID(id), raft.ServerAddress(id), membersIndex, wait)
	case Promote:
		n.raft.AddVoter(raft.ServerID(id), raft.ServerAddress(id), membersIndex, wait)
	case Remove:
		n.cfg.Step(state.Removing)
		n.raft.RemoveServer(raft.ServerID(id), membersIndex, wait)
		defer l.forget(id)
	}
	if !l.changed.Until(ctx, l.Done(), func() bool { return n.applied.Load().MembersIndex != membersIndex }) {
		return errors.New("it did not commit in time")
	}
	return nil
}

// Reaches asks another member whether so many voters answer it. One of an earlier
// release cannot say.
func (l *Lead) Reaches(id member.ID, voters int) (bool, error) {
	ctx, cancel := context.WithTimeout(l, 2*confirmTimeout)
	defer cancel()
	return member.Call[bool](ctx, l.node.cfg.Line, member.Reach, id, voters)
}

// HandOver makes another voter responsible. The caller proposes nothing meanwhile,
// and first lets what it has proposed finish, so that no write is left in doubt.
//
// Raft's own transfer, when interrupted, can leave a leader that refuses all
// writes for good. Here a failure changes nothing.
func (l *Lead) HandOver(ctx context.Context, to member.ID) error {
	n := l.node
	if !l.changed.Until(ctx, l.Done(), func() bool { return l.Match(to) >= n.End().Index }) {
		return errors.New("the successor did not catch up in time")
	}
	n.cfg.Step(state.HandingOver)
	n.cfg.Logger.Info("handing over responsibility", zap.String("to", to.Peer()))
	if _, err := member.Call[struct{}](ctx, n.cfg.Line, member.Campaign, to, l.Term); err != nil && l.Err() == nil {
		return err
	}
	select {
	case <-l.Done():
	case <-ctx.Done():
	}
	if l.Err() == nil {
		return errors.New("the successor did not take over in time")
	}
	return nil
}

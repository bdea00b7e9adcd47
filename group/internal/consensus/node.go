package consensus

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// ErrStopped and ErrDeposed refuse what a Node can no longer do.
var (
	ErrStopped = state.NotApplied("the replica is stopping")
	ErrDeposed = state.NotApplied("the responsible peer has changed")
)

// Peers is the failure detector.
type Peers interface {
	Own() failure.Fitness
	Lost(peer, life string) bool
	Changed() <-chan struct{}
}

// Config is what a Node needs.
type Config struct {
	Store *store.Store
	// Line's Group is also the key of the log and the ballot in the store.
	Line    member.Line
	Peers   Peers
	Machine Machine
	// Start is what the Machine has stored.
	Start Progress
	// Outrun says that the Machine can go on only from a snapshot. The Node then
	// votes, and neither takes entries nor campaigns.
	Outrun bool
	// Copies is the number of members that AwaitCopies waits for.
	Copies int
	Tail   Tail
	// Precedes reports whether another member should lead rather than this one, if
	// their logs are equal.
	Precedes func(member.ID) bool
	// SendSnapshot gives a member the Machine's stored state, and returns its
	// position and the member's term. It calls proceed for each piece that it sends.
	SendSnapshot func(ctx context.Context, to member.ID, proceed func() error) (Position, uint64, error)
	// Fail is told of a fault of the store or the Machine. The Node has halted.
	Fail   func(error)
	Step   func(state.Step)
	Logger *zap.Logger
}

// Node is one run of one member's Raft instance.
type Node struct {
	cfg  Config
	self member.ID
	crew *notify.Crew

	log     *logStore
	votes   *voteStore
	inbox   chan raft.RPC
	raft    *raft.Raft
	started chan struct{} // closed once raft is set

	applied  atomic.Pointer[Progress]
	advanced notify.Signal
	// durable is an index up to which the Machine's state is on the disk.
	durable atomic.Uint64
	reads   reads

	// changed fires when the responsible peer may have changed.
	changed notify.Signal
	mu      sync.Mutex // orders changes to the next two
	contact atomic.Pointer[contact]
	// lead is the latest, which may have ended.
	lead atomic.Pointer[Lead]
}

// Open reads a member's log and ballot. The Node does nothing until Start, and
// halts when ctx ends.
func Open(ctx context.Context, cfg Config) (n *Node, err error) {
	n = &Node{cfg: cfg, self: cfg.Line.Self, crew: notify.NewCrew(ctx), inbox: make(chan raft.RPC), started: make(chan struct{})}
	n.applied.Store(&cfg.Start)
	n.durable.Store(cfg.Start.Index)
	n.contact.Store(&contact{})
	n.reads.rounds.init(n.crew)
	if n.log, err = openLog(cfg.Store, cfg.Line.Group, n.fail); err != nil {
		return nil, err
	}
	n.log.overlap = n.mayOverlap
	if n.votes, err = openVotes(cfg.Store, cfg.Line.Group, n.fail); err != nil {
		return nil, err
	}
	// State from a snapshot or a split may be of a term not seen here yet.
	n.votes.enter(max(n.votes.ballot.Term, cfg.Start.Term))
	// Raft reads these next, and would panic at a damaged one.
	for index := cfg.Start.Index + 1; err == nil && index <= n.End().Index; index++ {
		_, err = n.log.positionAt(index)
	}
	return n, err
}

// Start runs the Node.
func (n *Node) Start() (err error) {
	n.raft, err = raft.NewRaft(&raft.Config{
		ProtocolVersion: 3,
		LocalID:         raft.ServerID(n.self),
		Logger:          raftLogger(n.cfg.Logger),
		// Raft sends heartbeats at a tenth of this.
		HeartbeatTimeout:   lease,
		LeaderLeaseTimeout: lease,
		// This ends a count of votes, which election.go does sooner if it should.
		ElectionTimeout: time.Hour,
		// Commits are announced by followers.go; this is only the fallback.
		CommitTimeout:            time.Second,
		MaxAppendEntries:         maxAppendEntries,
		SnapshotThreshold:        math.MaxUint64,
		SnapshotInterval:         24 * time.Hour,
		NoSnapshotRestoreOnStart: true,
		NoLegacyTelemetry:        true,
	}, fsm{n}, raftLog{n.log, n.started, n.cfg.Step}, n.votes, snapshotStore{n}, transport{n})
	if err != nil {
		return err
	}
	n.raft.RegisterObserver(raft.NewObserver(nil, false, func(o *raft.Observation) bool {
		if _, role := o.Data.(raft.RaftState); role {
			n.changed.Fire()
		}
		return false
	}))
	close(n.started)
	n.crew.Go(func() { n.reads.rounds.run(n.readIndex) })
	n.crew.Go(n.superviseLead)
	n.crew.Go(n.elect)
	n.crew.Go(n.tidyLog)
	return nil
}

// Stop ends the Node and waits for it. Its log can still be read and replayed.
func (n *Node) Stop() {
	n.crew.Cancel()
	_ = n.raft.Shutdown().Error() // only waits
	n.crew.Stop()
	n.log.syncs.Wait()
}

func (n *Node) fail(err error) {
	n.crew.Cancel()
	n.cfg.Fail(err)
}

// Members returns the latest members, which count before they are committed.
func (n *Node) Members() member.List { return listOf(n.raft.GetConfiguration().Configuration()) }

// Term returns the latest term that the member knows of.
func (n *Node) Term() uint64 { return n.raft.CurrentTerm() }

// Changed returns a channel that is closed when Leader or Lead may next change.
// It does not tell of a leader that falls silent.
func (n *Node) Changed() <-chan struct{} { return n.changed.Next() }

func (n *Node) lost(id member.ID) bool { return n.cfg.Peers.Lost(id.Parts()) }

// Receive answers a message from another member.
func (n *Node) Receive(ctx context.Context, m member.Message) ([]byte, error) {
	switch m.Verb {
	case member.Append:
		return member.Serve(ctx, m, n.onAppend)
	case member.Vote:
		return member.Serve(ctx, m, n.onVote)
	case member.Probe:
		return member.Serve(ctx, m, n.onProbe)
	case member.Campaign:
		return member.Serve(ctx, m, n.onCampaign)
	case member.Resigned:
		return member.Serve(ctx, m, n.onResigned)
	case member.Reach:
		return member.Serve(ctx, m, n.onReach)
	case member.ReadIndex:
		return member.Serve(ctx, m, n.onReadIndex)
	default:
		return nil, fmt.Errorf("this version knows no message %d", m.Verb)
	}
}

// deliver hands a message to Raft's main loop and returns its answer.
func deliver[T any](ctx context.Context, n *Node, command any) (*T, error) {
	n.cfg.Step(state.Delivering)
	answer := make(chan raft.RPCResponse, 1)
	select {
	case n.inbox <- raft.RPC{Command: command, RespChan: answer}:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-n.crew.Done():
		return nil, ErrStopped
	}
	// Raft answers whatever it has taken from its inbox, but a halted Node may have
	// let a failed write pass.
	reply := <-answer
	if n.crew.Err() != nil {
		return nil, ErrStopped
	}
	resp, ok := reply.Response.(*T)
	if reply.Error != nil || !ok {
		return nil, errors.Join(errors.New("raft gave no answer"), reply.Error)
	}
	return resp, nil
}

// header names a sender by address alone. Given an ID, Raft refuses a candidate that
// it does not know as a voter, so a member that missed a promotion would refuse the
// only one that can win. The protocol needs no such check: the log is what counts.
func header(from member.ID) raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: 3, Addr: []byte(from)}
}

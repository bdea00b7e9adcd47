package group

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// electionTimeout is Raft's own timer. The failure detector normally acts long
// before it, so it is set for a quiet idle peer: Raft sends heartbeats at a
// tenth of it.
const electionTimeout = 2 * time.Second

// replica is this peer's part in one group, for one run of a Raft instance.
// Installing a snapshot replaces it with a new one.
type replica struct {
	host   *Host
	anchor keyspace.Point
	era    uint64
	logger *zap.Logger

	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	log       *logStore
	applier   applier
	inbox     chan raft.RPC
	raft      *raft.Raft
	started   chan struct{} // closed once raft is set
	followers followers

	tenure atomic.Pointer[tenure]
	// termSince is when this replica first saw its current term.
	termSince atomic.Pointer[termStart]
	// standingFor is the term of its latest campaign.
	standingFor atomic.Uint64
	audit       atomic.Pointer[audit]
	obsolete    sync.Once
	freshness   freshness
	footprint   footprint
}

type termStart struct {
	term uint64
	at   time.Time
}

func startReplica(h *Host, rec record) (*replica, error) {
	r := &replica{
		host: h, anchor: rec.anchor(), era: rec.Era,
		logger: h.logger.With(zap.String("anchor", fmt.Sprintf("%016x", uint64(rec.anchor())))),
		inbox:  make(chan raft.RPC), started: make(chan struct{}),
	}
	r.ctx, r.cancel = context.WithCancel(h.ctx) // a failure to start ends the host's
	r.applier.replica, r.applier.batch, r.applier.touched = r, h.store.NewBatch(), map[keyspace.Hash]struct{}{}
	r.applier.current.Store(&rec)
	r.applier.stored.Store(rec.Applied.Index)
	var err error
	if r.log, err = openLog(h.store, r.anchor, r.fail); err != nil {
		return nil, err
	}
	r.log.overlap = r.mayOverlap
	votes, err := openVotes(h.store, r.anchor)
	if err != nil {
		return nil, err
	}
	// A record from a snapshot or a split may be of a term not seen here yet.
	if err := votes.SetUint64([]byte(keyTerm), max(votes.ballot.Term, rec.Applied.Term)); err != nil {
		return nil, err
	}
	r.termSince.Store(&termStart{term: votes.ballot.Term})

	// Raft reads these next, and would panic at a damaged one.
	for index := rec.Applied.Index + 1; err == nil && index <= r.log.end().Index; index++ {
		_, err = r.log.positionAt(index)
	}
	if err == nil {
		r.raft, err = raft.NewRaft(r.raftConfig(), &r.applier, raftLog{r.log, r.started, h.reach}, votes, snapshotStore{r}, transport{r})
	}
	if err != nil {
		r.cancel()
		return nil, err
	}
	close(r.started)
	r.freshness.rounds.start(r.ctx, &r.wg, r.askReadIndex)
	r.wg.Go(r.run)
	r.wg.Go(r.tidyLog)
	r.wg.Go(r.watchForRemoval)
	r.wg.Go(r.checkUp)
	r.wg.Go(func() {
		if !sleepBeats(r.ctx, 3) { // the start comes first
			return
		}
		h.store.NoteDamage(r.applier.machine.Warm(rec.prefix(), func(span store.Span, visit func(key, value []byte)) error {
			return scanGently(r.ctx, h.store.View, span, visit)
		}))
	})
	return r, nil
}

func (r *replica) raftConfig() *raft.Config {
	return &raft.Config{
		ProtocolVersion:    3,
		LocalID:            raft.ServerID(r.host.self),
		Logger:             raftLogger(r.logger),
		HeartbeatTimeout:   electionTimeout,
		ElectionTimeout:    electionTimeout,
		LeaderLeaseTimeout: electionTimeout,
		// Commits are announced by followers.go; this is only the fallback.
		CommitTimeout:            time.Second,
		MaxAppendEntries:         maxAppendEntries,
		SnapshotThreshold:        math.MaxUint64,
		SnapshotInterval:         24 * time.Hour,
		NoSnapshotRestoreOnStart: true,
		NoLegacyTelemetry:        true,
	}
}

// stop ends the Raft instance and all goroutines. The store is as they left it.
func (r *replica) stop() {
	r.cancel()
	_ = r.raft.Shutdown().Error() // only waits
	r.wg.Wait()
	r.log.syncs.Wait()
	_ = r.applier.flush(nil) // it reports its own failure
}

// fail halts the host. Damage halts only this replica, which stays for stale
// reads, and leaves it to guardStore whether the store can be given up.
func (r *replica) fail(err error) {
	if errors.Is(err, store.ErrDamaged) {
		r.host.store.NoteDamage(err)
		r.cancel()
		return
	}
	r.host.fail(fmt.Errorf("group %q: %w", r.applier.record().prefix(), err))
}

// mayOverlap runs on Raft's main goroutine. It reports whether the entries can
// commit only through a follower's acknowledgement: see startSync.
func (r *replica) mayOverlap(entries []*raft.Log) bool {
	return r.tenure.Load() != nil && r.raft.State() == raft.Leader && r.members().quorum() > 1 &&
		!slices.ContainsFunc(entries, func(e *raft.Log) bool { return e.Type != raft.LogCommand })
}

// members returns the latest members, which Raft uses before they commit.
func (r *replica) members() members {
	return membersOf(r.raft.GetConfiguration().Configuration())
}

// leader returns a term and its responsible member, or "" if none is known.
// Raft forgets its leader before it changes its term, so a term that is the
// same before and after is the leader's.
func (r *replica) leader() (uint64, memberID) {
	for {
		term := r.raft.CurrentTerm()
		_, id := r.raft.LeaderWithID()
		if r.raft.CurrentTerm() == term {
			return term, memberID(id)
		}
	}
}

// leads reports whether this replica is the responsible peer of the term.
func (r *replica) leads(term uint64) bool {
	return r.raft.CurrentTerm() == term && r.raft.State() == raft.Leader && r.raft.CurrentTerm() == term
}

func (r *replica) describe() state.Descriptor { return r.applier.record().describe(r.leader()) }

// run follows Raft's role: it keeps a tenure while this replica leads, and
// seeks an election while nobody does.
func (r *replica) run() {
	events := make(chan raft.Observation, 1)
	r.raft.RegisterObserver(raft.NewObserver(events, false, func(o *raft.Observation) bool {
		switch o.Data.(type) {
		case raft.RaftState, raft.LeaderObservation:
			return true
		default:
			return false
		}
	}))
	timer := time.NewTimer(beat)
	defer timer.Stop()
	defer r.endTenure()
	lastLed := time.Now()
	for {
		health := r.host.monitor.changed.Next()
		term := r.raft.CurrentTerm()
		r.termAge(term)
		if t := r.tenure.Load(); t != nil && !r.leads(t.term) {
			r.endTenure()
		}
		if r.tenure.Load() == nil && r.leads(term) {
			t := newTenure(r, term)
			r.tenure.Store(t)
			t.begin()
		}
		r.host.directory.Learn(r.describe())
		if desc := r.host.directory.Find(r.anchor); desc.Era > r.era {
			r.retire(desc.Era)
		}

		wait := untilBeat()
		if !r.leaderless() {
			lastLed = time.Now()
		} else if r.seekElection(); time.Since(lastLed) < electionTimeout {
			wait = electionPoll
		}
		timer.Reset(wait)
		select {
		case <-events:
		case <-health:
		case <-timer.C:
		case <-r.ctx.Done():
			return
		}
	}
}

func (r *replica) endTenure() {
	if t := r.tenure.Swap(nil); t != nil {
		t.end()
	}
}

// termAge returns the time for which the current term has been known.
func (r *replica) termAge(term uint64) time.Duration {
	start := r.termSince.Load()
	if start.term < term {
		start = &termStart{term: term, at: time.Now()}
		r.termSince.Store(start)
	}
	return time.Since(start.at)
}

// reshaped follows an entry that changed the members or the prefix.
func (r *replica) reshaped(before, now *record) {
	<-r.started
	if now.prefix() != before.prefix() {
		r.host.reach(state.SplitDone)
		r.logger.Info("the group split", zap.Stringer("prefix", before.prefix()))
		r.host.directory.Learn(now.sibling().describe(0, ""))
	}
	r.host.directory.Learn(r.describe())
	notify.Poke(r.host.wake)
}

// applied follows every entry that the applier has finished.
func (r *replica) applied(header entryHeader, whole bool, index uint64, outcomes []state.Outcome) {
	if t := r.tenure.Load(); t != nil {
		if whole && header.Term == t.term {
			t.proposer.finish(header.Serial, index, outcomes)
		}
		r.announceCommit(t.term, false)
	}
	r.host.watchers.wake(outcomes)
	r.host.reclaimSoon(outcomes)
}

// deliver hands a message to Raft's main loop and returns its answer.
func deliver[T any](ctx context.Context, r *replica, command any) (*T, error) {
	r.host.reach(state.Delivering)
	answer := make(chan raft.RPCResponse, 1)
	select {
	case r.inbox <- raft.RPC{Command: command, RespChan: answer}:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-r.ctx.Done():
		return nil, errStopped
	}
	// Raft answers whatever it has taken from its inbox.
	reply := <-answer
	if reply.Error != nil {
		return nil, reply.Error
	}
	resp, ok := reply.Response.(*T)
	if !ok {
		return nil, errors.New("raft gave no answer")
	}
	return resp, nil
}

var errStopped = state.NotApplied("the replica is stopping")

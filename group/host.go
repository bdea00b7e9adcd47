package group

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/peer/signals"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// Host runs the replicas of one peer.
type Host struct {
	self         memberID
	point        keyspace.Point
	store        *store.Store
	overlay      directory.Overlay
	directory    *directory.Directory
	logger       *zap.Logger
	metrics      *metrics.Metrics
	replaceAfter time.Duration
	day          time.Duration
	limits       placement.Limits
	tail         LogTail
	auditEvery   time.Duration
	onFault      func(error)
	onStep       func(state.Step)

	ctx     context.Context
	cancel  context.CancelFunc
	entryMu sync.Mutex
	wg      sync.WaitGroup
	wake    chan struct{}

	// control carries heartbeats and votes, which must not queue behind the
	// entries on bulk.
	control, bulk *rpc.Lane
	census        *rpc.Lane
	observer      observer
	monitor       monitor
	watchers      watchers
	signals       *signals.Hub
	neighbours    atomic.Pointer[neighbours]
	freeBytes     atomic.Uint64
	reclaim       chan keyspace.Hash
	reading       chan struct{}
	leaving       atomic.Bool // Leave is running

	// lifecycle is held while replicas start, stop, or have their stored
	// state replaced. No goroutine of a replica takes it.
	lifecycle notify.Lock
	replicas  atomic.Pointer[map[keyspace.Point]*replica]
	receiving sync.Map // anchors whose snapshots are arriving
}

// Open starts the replicas in the store, and takes part in the overlay's groups.
func Open(cfg Config) (*Host, error) {
	h := &Host{
		self: newMemberID(cfg.Overlay.ID(), cfg.Life), point: dht.PointOf(cfg.Overlay.ID()),
		store: cfg.Store, overlay: cfg.Overlay, directory: cfg.Directory, logger: cfg.Logger, metrics: cfg.Metrics,
		replaceAfter: cfg.ReplaceAfter, tail: cfg.LogTail, auditEvery: cfg.AuditEvery, onFault: cfg.OnFault, onStep: cfg.OnStep,
		wake: make(chan struct{}, 1), reclaim: make(chan keyspace.Hash, 4096), reading: make(chan struct{}, maxReading),
		signals: signals.NewHub(time.Now), limits: cfg.Limits, day: cmp.Or(cfg.Day, 24*time.Hour),
	}
	h.startObserving()
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.monitor = monitor{host: h, detector: failure.New(beat, time.Now), mine: alive{Life: cfg.Life}, watched: map[string]*watch{}}
	h.replicas.Store(&map[keyspace.Point]*replica{})
	h.survey()

	err := h.reshape(func() error {
		h.control = rpc.NewLane(h.overlay, "control", h.receive)
		h.bulk = rpc.NewLane(h.overlay, "entries", h.receive)
		h.census = rpc.NewLane(h.overlay, "census", h.answerCensus)
		return nil
	})
	if err != nil {
		h.Close()
		return nil, err
	}
	h.renewProfile()
	h.handleFrames(snapshotService, h.receiveSnapshot)
	h.handleFrames(aliveService, h.monitor.sendAlive)
	h.wg.Go(func() {
		for {
			h.survey()
			if !sleepBeats(h.ctx, 1) {
				return
			}
		}
	})
	h.wg.Go(h.startNewborn)
	h.wg.Go(h.keepProfile)
	h.wg.Go(h.takeCensus)
	h.wg.Go(h.guardStore)
	h.wg.Go(h.scrub)
	h.wg.Go(h.reclaimSpace)
	return h, nil
}

// Close stops every replica at once, as a crash would. Call HandOver first to
// spare the groups an election.
func (h *Host) Close() {
	h.entryMu.Lock()
	h.cancel()
	h.entryMu.Unlock()
	h.lifecycle.Lock()
	for anchor := range *h.replicas.Load() {
		h.stopReplica(anchor)
	}
	h.lifecycle.Unlock()
	h.control.Close()
	h.bulk.Close()
	h.census.Close()
	h.wg.Wait()
}

// enter counts the caller in h.wg, unless the host is closing.
func (h *Host) enter() bool {
	h.entryMu.Lock()
	defer h.entryMu.Unlock()
	if h.ctx.Err() != nil {
		return false
	}
	h.wg.Add(1)
	return true
}

// spawn runs f on a goroutine that Close waits for, unless the host is closing.
func (h *Host) spawn(f func()) {
	if h.enter() {
		go func() {
			defer h.wg.Done()
			f()
		}()
	}
}

// fail halts the host: from here on it acknowledges and serves nothing.
func (h *Host) fail(err error) {
	h.cancel()
	h.onFault(err)
}

func (h *Host) reach(step state.Step) {
	if h.onStep != nil {
		h.onStep(step)
	}
}

func (h *Host) replica(anchor keyspace.Point) *replica { return (*h.replicas.Load())[anchor] }

func (h *Host) replicaOf(p keyspace.Point) *replica {
	for _, r := range *h.replicas.Load() {
		if r.applier.record().prefix().Contains(p) {
			return r
		}
	}
	return nil
}

// reshape runs a change to the stored replicas, and then brings the running
// replicas and the stored documents in line with the records.
func (h *Host) reshape(change func() error) error {
	h.lifecycle.Lock()
	defer h.lifecycle.Unlock()
	if h.ctx.Err() != nil {
		return errStopped
	}
	err := change()
	fault := h.startReplicas()
	if fault == nil {
		fault = h.sweep()
	}
	if fault != nil {
		h.fail(fault)
	}
	return errors.Join(err, fault)
}

// startNewborn starts the replicas that splits bear.
func (h *Host) startNewborn() {
	for {
		select {
		case <-h.wake:
			_ = h.reshape(func() error { return nil }) // reports its own faults
		case <-h.ctx.Done():
			return
		}
	}
}

func (h *Host) startReplicas() error {
	records, err := loadRecords(h.store.View)
	if err != nil {
		return err
	}
	for _, rec := range records {
		if h.replica(rec.anchor()) != nil || h.ctx.Err() != nil {
			continue
		}
		r, err := startReplica(h, rec)
		if err != nil {
			return fmt.Errorf("start the replica of group %q: %w", rec.prefix(), err)
		}
		next := maps.Clone(*h.replicas.Load())
		next[r.anchor] = r
		h.replicas.Store(&next)
	}
	return nil
}

// stopReplica returns the replica that it stopped, if there was one.
func (h *Host) stopReplica(anchor keyspace.Point) *replica {
	r := h.replica(anchor)
	if r != nil {
		next := maps.Clone(*h.replicas.Load())
		delete(next, anchor)
		h.replicas.Store(&next)
		r.stop()
	}
	return r
}

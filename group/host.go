package group

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/disk"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/group/internal/presence"
	"github.com/ctrm-project/ctrm/group/internal/transfer"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/signals"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// commons are the parts of a peer that all its replicas use.
type commons struct {
	cfg      Config
	self     member.ID
	lanes    member.Line // of no group
	monitor  *failure.Monitor
	disk     *disk.Guard
	observer *presence.Observer
	feed     *apply.Feed
}

func (c *commons) line(group keyspace.Point, era uint64) member.Line {
	line := c.lanes
	line.Group, line.Era = group, era
	return line
}

// Host runs the replicas of one peer.
type Host struct {
	commons
	crew    *notify.Crew
	signals *signals.Hub
	reading chan struct{}
	leaving atomic.Bool // Leave is running

	// lifecycle is held while replicas start, stop, or have their stored
	// state replaced. No goroutine of a replica takes it.
	lifecycle notify.Lock
	replicas  atomic.Pointer[map[keyspace.Point]*replica]
	receiving sync.Map // the *transfer.Offer that is arriving, by anchor
}

// Create writes the first group of a new cluster, with the given life of the
// peer as its only member. Every other group is born from a split.
func Create(b *store.Batch, peer, life string, settings state.Settings) {
	// Entry 1 never exists, so a later member cannot replay the group from
	// nothing: it has to fetch the record, which holds the settings.
	const birth = 2
	rec := apply.Record{
		Applied: consensus.Position{Term: 1, Index: birth}, Settings: settings,
		Members: member.List{{ID: member.NewID(peer, life), Voter: true}}, MembersIndex: birth,
	}
	rec.Found(b)
}

// Open starts the replicas in the store, and takes part in the overlay's groups.
func Open(cfg Config) (*Host, error) {
	if cfg.OnStep == nil {
		cfg.OnStep = func(state.Step) {}
	}
	h := &Host{
		commons: commons{cfg: cfg, self: member.NewID(cfg.Overlay.ID(), cfg.Life), feed: &apply.Feed{}},
		crew:    notify.NewCrew(context.Background()), signals: signals.NewHub(time.Now), reading: make(chan struct{}, maxReading),
	}
	h.replicas.Store(&map[keyspace.Point]*replica{})
	// What arrives before the replicas have started waits for the lock.
	err := h.reshape(func() error {
		h.monitor = failure.NewMonitor(h.crew, cfg.Overlay.ID(), cfg.Life, cfg.Overlay, cfg.Logger, cfg.Metrics)
		h.disk = disk.Start(h.crew, disk.Config{
			Store: cfg.Store, Monitor: h.monitor, Logger: cfg.Logger, Flush: h.flush, Damaged: h.giveUpStore, Fail: h.fail,
		})
		h.observer = presence.New(h.crew, presence.Config{
			Store: cfg.Store, Overlay: cfg.Overlay, Monitor: h.monitor, Logger: cfg.Logger, Limits: cfg.Limits,
			Unit: cfg.ReplaceAfter, Day: cmp.Or(cfg.Day, 24*time.Hour), Holdings: h.measure, Adapts: h.adapts, Room: h.disk.Room,
		})
		h.lanes = member.Line{
			Self: h.self, Control: rpc.NewLane(cfg.Overlay, "control", h.receive), Bulk: rpc.NewLane(cfg.Overlay, "entries", h.receive),
		}
		return nil
	})
	if err != nil {
		h.Close()
		return nil, err
	}
	h.observer.Start()
	rpc.ServeFrames(h.crew, cfg.Overlay, transfer.Service, func(from string, stream *rpc.Frames) {
		transfer.Receive(h.self, from, stream, h.acceptSnapshot)
	})
	h.crew.Go(func() {
		for h.survey(); notify.SleepBeats(h.crew, 1); {
			h.survey()
		}
	})
	return h, nil
}

// Close stops every replica at once, as a crash would. Call HandOver first to
// spare the groups an election.
func (h *Host) Close() {
	h.crew.Cancel()
	h.lifecycle.Lock()
	for anchor := range h.running() {
		h.stopReplica(anchor)
	}
	h.lifecycle.Unlock()
	h.lanes.Control.Close()
	h.lanes.Bulk.Close()
	h.observer.Close()
	h.crew.Stop()
}

// fail halts the host: from here on it acknowledges and serves nothing.
func (h *Host) fail(err error) {
	h.crew.Cancel()
	h.cfg.OnFault(err)
}

// survey looks at the overlay, and watches the peers that matter to any replica.
func (h *Host) survey() {
	h.observer.Survey()
	watched := map[string]bool{}
	for _, r := range h.running() {
		for _, m := range r.node.Members() {
			watched[m.ID.Peer()] = true
		}
		if r.responsible() != nil || h.leaving.Load() {
			for _, p := range r.candidates() {
				watched[p.ID] = true
			}
		}
	}
	h.monitor.Watch(watched)
}

// Suspects reports whether the failure detector watches the peer and takes it
// for failed.
func (h *Host) Suspects(peer string) bool { return h.monitor.Health(peer).Suspected }

func (h *Host) flush(document keyspace.Hash) {
	if r := h.replicaOf(document.Point()); r != nil {
		_ = r.applier.FlushDocument(document) // it reports its own failure
	}
}

func (h *Host) adapts() bool {
	for _, r := range h.running() {
		if r.record().Settings.Target > 0 {
			return true
		}
	}
	return false
}

func (h *Host) measure() []placement.Holding {
	for _, r := range h.running() {
		r.applier.Measure()
	}
	return h.holdings()
}

func (h *Host) holdings() (held []placement.Holding) {
	for _, r := range h.running() {
		held = append(held, placement.Holding{Group: r.applier.Group(), Voter: r.record().Members.Votes(h.self)})
	}
	return held
}

// Report describes this peer's replicas. It needs no quorum, and no disk.
func (h *Host) Report() state.Report {
	own, replicas := h.monitor.Own(), h.running()
	report := state.Report{Leaving: own.Leaving, DiskStuck: own.Stuck, Limits: h.cfg.Limits, Used: placement.Used(h.holdings())}
	for _, anchor := range slices.Sorted(maps.Keys(replicas)) {
		r := replicas[anchor]
		rec, end := r.record(), r.node.End()
		report.Held, report.Ends = append(report.Held, rec.Describe(r.node.Leader())), append(report.Ends, [2]uint64{end.Term, end.Index})
		report.Missed, report.Seated = append(report.Missed, rec.Missed), append(report.Seated, rec.Members.Has(h.self))
		if t := r.responsible(); t != nil {
			report.Led = append(report.Led, t.steward.Health())
		}
	}
	return report
}

package group

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/audit"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/group/internal/transfer"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// orders are all that a replica may ask of its host. Neither blocks.
type orders struct {
	halt func(error)
	// split has the half that a split has borne started.
	split func()
}

// replica is this peer's part in one group, for one run of a Raft instance.
// Installing a snapshot replaces it with a new one.
type replica struct {
	commons
	orders orders
	anchor keyspace.Point
	line   member.Line
	logger *zap.Logger
	crew   *notify.Crew

	node    *consensus.Node
	applier *apply.Applier
	audits  *audit.Holder
	// tenure is the latest, which may have ended.
	tenure   atomic.Pointer[tenure]
	retiring sync.Once
	// halfAsked is when a group within this one's prefix first sent it an append.
	halfAsked atomic.Pointer[time.Time]
}

func startReplica(ctx context.Context, c commons, rec apply.Record, o orders) (_ *replica, err error) {
	r := &replica{
		commons: c, orders: o, anchor: rec.Anchor(), line: c.line(rec.Anchor(), rec.Era), crew: notify.NewCrew(ctx),
		logger: c.cfg.Logger.With(zap.String("anchor", fmt.Sprintf("%016x", uint64(rec.Anchor())))),
	}
	st := c.cfg.Store
	r.audits = &audit.Holder{Store: st, Crew: r.crew}
	r.applier = apply.New(apply.Config{Store: st, Self: c.self, Audit: r.audits.Start, Done: r.applied, Fail: r.fail, Step: c.cfg.OnStep}, rec)
	sender := transfer.Sender{Store: st, Network: c.cfg.Overlay, Line: r.line, Group: r.applier.Group, Metrics: c.cfg.Metrics}
	distance := func(id member.ID) keyspace.Point { return dht.PointOf(id.Peer()) ^ r.anchor }
	r.node, err = consensus.Open(r.crew, consensus.Config{
		Store: st, Line: r.line, Peers: c.monitor, Machine: r.applier,
		Start:  consensus.Progress{Position: rec.Applied, Members: rec.Members, MembersIndex: rec.MembersIndex},
		Outrun: rec.Missed > 0, Copies: rec.Settings.AckThreshold, Tail: consensus.Tail(c.cfg.LogTail),
		Precedes:     func(other member.ID) bool { return distance(other) < distance(c.self) },
		SendSnapshot: sender.Send, Fail: r.fail, Step: c.cfg.OnStep, Logger: r.logger,
	})
	if err == nil {
		r.audits.AwaitApplied = r.node.AwaitApplied
		err = r.node.Start()
	}
	if err != nil {
		r.crew.Cancel()
		return nil, err
	}
	r.crew.Go(r.run)
	r.crew.Go(r.checkUp)
	r.crew.Go(func() {
		if notify.SleepBeats(r.crew, 3) { // the start comes first
			st.NoteDamage(r.applier.Warm(func(span store.Span, visit func(key, value []byte)) error {
				return st.ScanGently(r.crew, span, visit)
			}))
		}
	})
	return r, nil
}

// stop ends the Raft instance and all goroutines. The store is as they left it.
func (r *replica) stop() {
	r.crew.Cancel()
	r.node.Stop()
	r.crew.Stop()
	_, _ = r.applier.Flush() // it reports its own failure
}

// fail halts the host. Damage halts only this replica, which stays for stale
// reads until the store can be given up.
func (r *replica) fail(err error) {
	if errors.Is(err, store.ErrDamaged) {
		r.cfg.Store.NoteDamage(err)
		r.crew.Cancel()
		return
	}
	r.orders.halt(fmt.Errorf("group %q: %w", r.record().Prefix(), err))
}

func (r *replica) record() *apply.Record { return r.applier.Record() }

func (r *replica) describe() state.Descriptor { return r.record().Describe(r.node.Leader()) }

// responsible returns nil unless this is the responsible peer.
func (r *replica) responsible() *tenure {
	if t := r.tenure.Load(); t != nil && t.lead.Err() == nil {
		return t
	}
	return nil
}

// candidates returns the peers that could become members. If the group's size
// adapts, only the responsible peer knows it.
func (r *replica) candidates() []placement.Peer {
	rec := r.record()
	size := rec.Settings.Replicas
	if t := r.responsible(); t != nil {
		size = t.steward.Size()
	}
	return r.observer.Candidates(rec.Settings.Placement, r.applier.Group(), size, rec.Members.HasPeer)
}

// run begins a tenure for each Lead, and tells the directory who is responsible.
func (r *replica) run() {
	for {
		news := r.node.Changed()
		if lead, last := r.node.Lead(), r.tenure.Load(); lead != nil && (last == nil || last.lead != lead) {
			r.beginTenure(lead)
		}
		r.cfg.Directory.Learn(r.describe())
		if !notify.Sleep(r.crew, notify.UntilBeat(), news) {
			return
		}
	}
}

// applied follows every entry that the applier has finished.
func (r *replica) applied(e apply.Effect) {
	if e.After.Prefix() != e.Before.Prefix() {
		r.cfg.OnStep(state.SplitDone)
		r.logger.Info("the group split", zap.Stringer("prefix", e.Before.Prefix()))
		r.cfg.Directory.Learn(e.After.Sibling().Describe(0, ""))
		r.halfAsked.Store(nil)
		r.orders.split()
	}
	if e.After.Prefix() != e.Before.Prefix() || e.After.MembersIndex != e.Before.MembersIndex {
		r.cfg.Directory.Learn(r.describe())
	}
	if t := r.tenure.Load(); t != nil {
		t.proposer.Finish(e)
	}
	r.feed.Publish(e.Outcomes)
	r.disk.ReclaimSoon(e.Outcomes)
}

// checkUp tests the up-to-date conditions when no read has done so lately. The
// question itself makes the responsible peer send what this holder has missed.
func (r *replica) checkUp() {
	const beats = 25
	for notify.SleepBeats(r.crew, beats) {
		if r.responsible() != nil || r.node.CaughtUpWithin(beats*notify.Beat) {
			continue
		}
		if err := r.node.CatchUp(r.crew); err != nil && r.crew.Err() == nil {
			r.cfg.Metrics.Behind.Inc()
			r.logger.Debug("the replica is not known to be up to date", zap.Error(err))
		}
	}
}

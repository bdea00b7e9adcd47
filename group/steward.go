package group

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	stepTimeout = 5 * time.Second
	// nearlyAll is how many entries a member may lack and count as caught up.
	nearlyAll = 32
	// A non-voter holds up every other change. It is given up once it has been
	// silent for learnerSilence or has received nothing for learnerStall, and
	// is then passed over for learnerStall.
	learnerSilence = 3 * time.Second
	learnerStall   = 30 * time.Second
)

// steward is the one path by which a group changes. It takes the planner's
// steps one at a time, each after the one before has been applied.
func (t *tenure) steward() {
	r := t.replica
	planner := &placement.Planner{Policy: placement.Named(r.applier.record().Settings.Placement), Damping: r.host.replaceAfter}
	// The planner's clock, like the detector's, stands still during a pause.
	var clock time.Duration
	shunned := map[string]time.Time{}
	for looked := time.Now(); ; {
		health := r.host.monitor.changed.Next()
		clock, looked = clock+min(time.Since(looked), 2*beat), time.Now()
		rec := r.applier.record()
		view := t.view(rec)
		t.noteShortage(view)
		r.announceCommit(t.term, true)
		t.noteCrowding(rec.Members)
		t.judgeLearners(&view, shunned)
		wait := untilBeat()
		if slices.Equal(rec.Members, r.members()) && !r.host.monitor.own().Stopping {
			step := planner.Next(view, clock)
			if t.noteOutlook(planner.Outlook()); step.Action != placement.Nothing {
				planner.Taken(step)
				if err := t.take(step, rec); err == nil {
					wait = electionPoll
				} else if t.ctx.Err() == nil {
					r.logger.Warn("a change to the group failed", zap.Stringer("step", step.Action), zap.Error(err))
				}
			}
		}
		if !notify.Sleep(t.ctx, wait, health) {
			return
		}
	}
}

func (t *tenure) noteOutlook(o placement.Outlook) {
	if before := t.outlook.Swap(&o); before.Size != 0 && before.Size != o.Size {
		t.replica.logger.Info("changed the size of the group", zap.Int("voters", o.Size), zap.Float64("peer_availability", o.Online))
	}
}

// explain says why the group has each member, by peer.
func (t *tenure) explain() map[string]string {
	rec, reasons := t.replica.applier.record(), map[string]string{}
	all := placement.Explain(placement.Named(rec.Settings.Placement), t.view(rec), t.replica.size(rec))
	for _, m := range rec.Members {
		reasons[m.ID.peer()] = all[string(m.ID)]
	}
	return reasons
}

func (t *tenure) view(rec *record) placement.View {
	r, h := t.replica, t.replica.host
	view := placement.View{
		Group: r.group(rec), Self: string(h.self), OverlaySize: h.neighbours.Load().overlaySize,
		Replicas: rec.Settings.Replicas, AckThreshold: rec.Settings.AckThreshold,
		Target: rec.Settings.Target, MaxReplicas: rec.Settings.MaxReplicas, Estimate: h.estimate,
	}
	end := r.log.end().Index
	for _, m := range rec.Members {
		known, match := h.monitor.health(m.ID.peer()), r.followers.match(t.term, m.ID)
		view.Members = append(view.Members, placement.Member{
			Peer:  placement.Peer{ID: string(m.ID), Point: dht.PointOf(m.ID.peer()), Profile: known.Profile},
			Voter: m.Voter, Health: h.rate(m.ID, known),
			CaughtUp: m.ID == h.self || known.fit() && match >= rec.MembersIndex && match+nearlyAll >= end,
		})
	}
	for _, p := range r.candidates(rec) {
		known := h.monitor.health(p.ID)
		if id := newMemberID(p.ID, known.Life); known.willing() && !rec.Members.has(id) {
			view.Spare = append(view.Spare, placement.Peer{ID: string(id), Point: p.Point, Profile: known.Profile})
		}
	}
	return view
}

// judgeLearners marks a non-voter that is getting nowhere as dead, and keeps it
// out of the spare peers for a while.
func (t *tenure) judgeLearners(view *placement.View, shunned map[string]time.Time) {
	maps.DeleteFunc(shunned, func(_ string, since time.Time) bool { return time.Since(since) > learnerStall })
	view.Spare = slices.DeleteFunc(view.Spare, func(p placement.Peer) bool { return !shunned[p.ID].IsZero() })
	for i, m := range view.Members {
		id := memberID(m.ID)
		switch known := t.replica.host.monitor.health(id.peer()); {
		case m.Voter:
		case known.Full, known.Suspected && known.Silence > learnerSilence:
			view.Members[i].Health = placement.Dead
		case t.replica.followers.stalled(t.term, id) > learnerStall:
			view.Members[i].Health, shunned[m.ID] = placement.Dead, time.Now()
		}
	}
}

// lost reports whether a member is suspected, or has returned as another life.
func (h *Host) lost(id memberID) bool {
	return h.rate(id, h.monitor.health(id.peer())) >= placement.Silent
}

func (h *Host) rate(id memberID, known health) placement.Health {
	switch {
	case known.Life != "" && newMemberID(id.peer(), known.Life) != id:
		return placement.Gone
	case known.Suspected && known.Silence >= h.replaceAfter:
		return placement.Dead
	case known.Suspected:
		return placement.Silent
	case known.Leaving:
		return placement.Leaving
	default:
		return placement.Live
	}
}

func (t *tenure) noteShortage(view placement.View) {
	var voters, answering, answeringVoters int
	for _, m := range view.Members {
		up := m.Health <= placement.Leaving
		voters += count(m.Voter)
		answering += count(up)
		answeringVoters += count(up && m.Voter)
	}
	switch {
	case answeringVoters <= voters/2:
		t.shortage.Store(new(state.NotApplied("only %d of the group's %d voters can be reached", answeringVoters, voters)))
	case answering < view.AckThreshold:
		t.shortage.Store(new(state.NotApplied("only %d members can be reached, and the ack threshold is %d", answering, view.AckThreshold)))
	default:
		t.shortage.Store(nil)
	}
}

func count(b bool) int {
	if b {
		return 1
	}
	return 0
}

// take carries out a step that was planned on the given record.
func (t *tenure) take(step placement.Step, rec *record) error {
	r, id := t.replica, memberID(step.Member)
	ctx, cancel := context.WithTimeout(t.ctx, stepTimeout)
	defer cancel()
	if step.Action < placement.HandOver {
		r.host.reach(state.Changing)
	}
	// Raft drops a change if the members are no longer those of MembersIndex.
	switch step.Action {
	case placement.HandOver:
		return t.handOver(ctx, id)
	case placement.Split:
		r.host.reach(state.Splitting)
		return t.proposer.submit(ctx, kindSplit, wire.Marshal(rec.prefix())).err
	case placement.Add:
		r.followers.forget(id)
		r.raft.AddNonvoter(raft.ServerID(id), raft.ServerAddress(id), rec.MembersIndex, beat)
	case placement.Promote:
		r.raft.AddVoter(raft.ServerID(id), raft.ServerAddress(id), rec.MembersIndex, beat)
	default:
		r.raft.RemoveServer(raft.ServerID(id), rec.MembersIndex, beat)
		defer r.followers.forget(id)
	}
	if !r.applier.advanced.Until(ctx, nil, func() bool { return r.applier.record().MembersIndex != rec.MembersIndex }) {
		return errors.New("it did not commit in time")
	}
	r.logger.Info("changed the members", zap.Stringer("prefix", rec.prefix()), zap.Stringer("step", step.Action), zap.String("peer", id.peer()))
	r.host.metrics.MemberChanges.WithLabelValues(step.Action.String()).Inc()
	return nil
}

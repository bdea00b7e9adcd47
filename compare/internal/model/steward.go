package model

import (
	"slices"
	"strconv"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// nearlyAll is how many entries a member may lack and count as caught up.
const nearlyAll = 32

func placed(p protocol.Peer) placement.Peer {
	return placement.Peer{ID: strconv.FormatUint(uint64(p), 36), Point: p}
}

func peerOf(id string) protocol.Peer {
	n, _ := strconv.ParseUint(id, 36, 64) // 0, which is nobody, for no ID
	return protocol.Peer(n)
}

func asPlaced(peers []protocol.Peer) []placement.Peer {
	all := make([]placement.Peer, len(peers))
	for i, p := range peers {
		all[i] = placed(p)
	}
	return all
}

// steward takes the planner's steps, one at a time. While nothing is due it
// plans once a second, where the product does at every beat.
func (t *tenure) steward() {
	planner := &placement.Planner{Policy: placement.Named(t.host.cluster.Policy), Damping: replaceAfter}
	for t.current() {
		if !t.leased() {
			t.stepDown()
			return
		}
		t.survey(planner)
		wait := 5 * beat
		if t.established() && t.log.epoch <= t.applied.index {
			if step := planner.Next(t.view(), t.node.Now()); step.Action != placement.Nothing {
				planner.Taken(step)
				if t.take(step) {
					wait = electionPoll
				}
			}
		}
		if slices.ContainsFunc(t.log.members, func(m member) bool { return !m.voter }) {
			wait = min(wait, beat)
		}
		t.node.Sleep(wait)
	}
}

// survey chooses the peers to keep an eye on.
func (t *tenure) survey(planner *placement.Planner) {
	h := t.host
	known := slices.Concat(t.node.Known(), t.node.Neighbours(), t.met)
	known = closest(known, t.anchor, len(known))
	t.overlaySize = placement.OverlaySize(h.self, known)
	peers := make([]placement.Peer, len(known))
	for i, p := range known {
		peers[i] = placement.Peer{Point: p, Profile: h.health(p).profile, Member: t.log.has(p)}
	}
	size, suspected := max(h.cluster.Replicas, planner.Outlook().Size), func(p placement.Peer) bool { return h.suspects(p.Point) }
	t.candidates = known[:len(placement.Candidates(planner.Policy, t.group(), size, peers, suspected))]
}

func (t *tenure) view() placement.View {
	h := t.host
	view := placement.View{
		Group: t.group(), Self: placed(h.self).ID, OverlaySize: t.overlaySize,
		Replicas: h.cluster.Replicas, Target: h.cluster.Target, MaxReplicas: h.cluster.MaxReplicas,
		Estimate: func() availability.Estimate { return h.census.Estimate(h.clock()) },
	}
	for _, m := range t.log.members {
		seen := placement.Member{Peer: h.described(m.peer), Voter: m.voter, CaughtUp: true}
		if f := t.follower(m.peer); f != nil {
			seen.CaughtUp = f.match >= t.log.epoch && f.match+nearlyAll >= t.log.index
		}
		known := h.health(m.peer)
		switch silence := t.node.Now() - known.heard; {
		case known.suspected && (silence >= replaceAfter || !m.voter && silence > learnerSilence):
			seen.Health = placement.Dead
		case known.suspected:
			seen.Health = placement.Silent
		case known.leaving:
			seen.Health = placement.Leaving
		}
		view.Members = append(view.Members, seen)
	}
	for _, p := range t.candidates {
		if known := h.health(p); known.known && !known.suspected && !known.leaving && !t.log.has(p) {
			view.Spare = append(view.Spare, h.described(p))
		}
	}
	return view
}

func (t *tenure) take(step placement.Step) bool {
	p := peerOf(step.Member)
	if step.Action == placement.HandOver {
		return t.handOver(p)
	}
	e := t.log.next(t.term)
	e.epoch = e.index
	e.members = slices.DeleteFunc(slices.Clone(e.members), func(m member) bool { return m.peer == p })
	switch step.Action {
	case placement.Add, placement.Promote:
		e.members = append(e.members, member{p, step.Action == placement.Promote})
	case placement.Split:
		e.sibling = e.next(t.term)
		e.prefix, e.sibling.prefix = e.prefix.Halves()
		e.sibling.members = slices.DeleteFunc(slices.Clone(e.members), func(m member) bool { return !m.voter })
	default:
	}
	t.append(e)
	return t.await(e, t.node.Now()+stepTimeout)
}

func (t *tenure) handOver(to protocol.Peer) bool {
	const timeout = time.Second
	deadline, f := t.node.Now()+timeout, t.follower(to)
	t.paused = true
	defer func() {
		t.paused = false
		t.changed.fire()
	}()
	if !t.changed.until(t.node, deadline, func() bool { return t.applied == t.log && f.match == t.log.index }) || !t.current() {
		return false
	}
	t.host.callWithin(timeout, to, envelope{t.anchor, takeOver{t.term}})
	return t.changed.until(t.node, deadline, func() bool { return !t.current() })
}

// publish keeps the group's descriptor in the DHT.
func (t *tenure) publish(published bool) {
	var epoch uint64
	var at time.Duration
	if published {
		epoch, at = t.applied.epoch, recordRenewal-t.host.jitter(recordRenewal)
	}
	for t.node.Sleep(5 * beat); t.current(); t.node.Sleep(5 * beat) {
		if !t.established() || t.applied.epoch == epoch && t.node.Now()-at < recordRenewal {
			continue
		}
		desc := t.applied.describe(t.term, t.host.self)
		t.met = t.node.LookupWithin(t.anchor, stepTimeout)
		t.host.introduce(desc, t.met)
		t.host.keepRecord(desc)
		near := t.node.LookupWithin(recordKey(desc.prefix), stepTimeout)
		t.node.Parallel(len(near), func(i int) { _, _ = t.node.Call(near[i], putRecord{desc}) })
		epoch, at = desc.epoch, t.node.Now()
	}
}

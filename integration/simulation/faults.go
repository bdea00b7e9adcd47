package simulation

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/integration/simulation/network"
)

// kind is a kind of fault. inject runs under the world's lock, and so does the
// function that it returns, which ends the fault. It returns nil if it did nothing.
type kind struct {
	name   string
	inject func(w *world, victims []*peer, d dice) (end func())
}

var (
	deaths = []*kind{
		{"crash", dying(crash)},
		{"power loss", dying(powerLoss)},
		{"torn power loss", dying(tornPowerLoss)},
		{"fading crash", fade},
	}
	partitions = []*kind{
		{"partition", partition},
		{"one-way partition", oneWayPartition},
		{"partial partition", partialPartition},
	}
	// climates are the faults that a healthy peer may have.
	climates = []*kind{{"slow disk", slowDisk}, {"repetition", repetition}}
	// kinds has the faults that a swarm is drawn from.
	kinds = slices.Concat(deaths, partitions, climates, []*kind{
		{"delay", delay},
		{"loss", loss},
		{"stuck disk", stuckDisk},
		{"failing disk", failingDisk},
		{"stutter", stutter},
		{"graceful stop", gracefulStop},
		{"wipe", wipe},
		{"leave", leave},
	})
	join = &kind{"join", admit}
)

// The ways in which a partition can stop traffic.
var barriers = []struct {
	name string
	network.Fault
}{
	{"held traffic", network.Fault{Held: true}},
	{"swallowed traffic", network.Fault{Swallowed: true}},
	{"broken links", network.Fault{Broken: true}},
}

func routes(from, to []*peer) (all []network.Route) {
	for _, a := range from {
		for _, b := range to {
			if a != b {
				all = append(all, network.Route{From: a.id, To: b.id})
			}
		}
	}
	return all
}

func bothWays(a, b []*peer) []network.Route { return append(routes(a, b), routes(b, a)...) }

// sides returns the victims and the rest. If all are victims, it parts them.
func sides(w *world, victims []*peer, d dice) (inside, outside []*peer) {
	if inside = victims; len(victims) == len(w.peers) {
		inside = subset(d, 0.5, victims)
	}
	return inside, w.peersThat(func(p *peer) bool { return !slices.Contains(inside, p) })
}

func block(w *world, blocked []network.Route, d dice) func() {
	if len(blocked) == 0 {
		return nil
	}
	barrier := oneOf(d, barriers...)
	w.reached[barrier.name]++
	w.note("with %s on %v", barrier.name, blocked)
	return w.net.Impair(blocked, barrier.Fault)
}

func partition(w *world, victims []*peer, d dice) func() {
	inside, outside := sides(w, victims, d)
	// A responsible peer that keeps some company goes on as if nothing were wrong.
	if len(inside) == 1 && d.chance(0.3) {
		inside, outside = sides(w, append(subset(d, 0.25, outside), inside...), d)
	}
	return block(w, bothWays(inside, outside), d)
}

func oneWayPartition(w *world, victims []*peer, d dice) func() {
	inside, outside := sides(w, victims, d)
	return block(w, oneOf(d, routes(inside, outside), routes(outside, inside)), d)
}

func partialPartition(w *world, victims []*peer, d dice) func() {
	inside, outside := sides(w, victims, d)
	return block(w, bothWays(inside, subset(d, 0.5, outside)), d)
}

func delay(w *world, victims []*peer, d dice) func() {
	f := network.Fault{Delay: d.between(10*time.Millisecond, 2*time.Second)}
	w.note("of up to %v", f.Delay)
	return w.net.Impair(oneOf(d, routes(victims, w.peers), routes(w.peers, victims), bothWays(victims, w.peers)), f)
}

func loss(w *world, victims []*peer, d dice) func() {
	f := network.Fault{Loss: oneOf(d, 0.01, 0.05, 0.3)}
	w.note("with a chance of %v", f.Loss)
	return w.net.Impair(bothWays(victims, w.peers), f)
}

func repetition(w *world, victims []*peer, d dice) func() {
	return w.net.Impair(bothWays(victims, w.peers), network.Fault{Repeat: oneOf(d, 0.01, 0.03, 0.1)})
}

// afflict adds one to a count of each victim, for as long as the fault lasts.
func afflict(w *world, victims []*peer, count func(*peer) *int) func() {
	for _, p := range victims {
		*count(p)++
	}
	return func() {
		for _, p := range victims {
			*count(p)--
		}
		w.mended.Fire()
	}
}

func slowDisk(w *world, victims []*peer, d dice) func() {
	pace := oneOf(d, d.between(20*time.Millisecond, slowestSync), slowestSync)
	w.note("with syncs of up to %v", pace)
	for _, p := range victims {
		p.slowSync = pace
	}
	return afflict(w, victims, func(p *peer) *int { return &p.slow })
}

func stuckDisk(w *world, victims []*peer, _ dice) func() {
	return afflict(w, victims, func(p *peer) *int { return &p.stuck })
}

func failingDisk(w *world, victims []*peer, _ dice) func() {
	return afflict(w, victims, func(p *peer) *int { return &p.failing })
}

// stutter holds up many goroutines at the seam, each for a moment.
func stutter(w *world, victims []*peer, _ dice) func() {
	return afflict(w, victims, func(p *peer) *int { return &p.stuttering })
}

func kindNamed(name string) *kind {
	return kinds[slices.IndexFunc(kinds, func(k *kind) bool { return k.name == name })]
}

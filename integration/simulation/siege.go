package simulation

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/integration/simulation/network"
)

// A group that is wedged shows it only if it is left so for the whole bound on
// liveness, and random faults mostly end sooner, or take its majority too. A siege
// makes the present moment last. It frees just enough voters of one group from all
// faults, and keeps those of every other peer in force, or adds to them.
var siege = &kind{name: "siege"}

func init() { siege.inject = besiege } // which refers to the nemesis, and that to siege

func besiege(w *world, _ []*peer, d dice) func() {
	n, g := w.nemesis, oneOf(d, w.groups...)
	if i := slices.IndexFunc(w.groups, func(g *groupState) bool { return !g.changing.IsZero() }); i >= 0 && d.chance(0.8) {
		g = w.groups[i]
	}
	if n.defenders != nil {
		return nil
	}
	need := w.settings.AckThreshold
	for _, voters := range g.electorates() {
		need = max(need, len(voters)/2+1)
	}
	voters := w.peersThat(func(p *peer) bool { return slices.Contains(g.electorates()[0], p.id) && !p.away })
	if len(voters) < need {
		return nil
	}
	d.Shuffle(len(voters), func(i, j int) { voters[i], voters[j] = voters[j], voters[i] })
	// Either the victims of the latest faults stay out, or the group must make do
	// with those that have missed the most.
	spareVictims := d.chance(0.6)
	slices.SortStableFunc(voters, func(a, b *peer) int {
		if spareVictims {
			a, b = b, a
		}
		return a.struckAt.Compare(b.struckAt)
	})
	n.defenders = voters[:need]
	w.note("of group %q, defended by %v", g.prefix, n.defenders)
	for _, f := range n.active {
		if !slices.Contains(climates, f.kind) && slices.ContainsFunc(f.victims, n.defends) {
			f.lift()
		}
	}
	rest, relieve := w.peersThat(func(p *peer) bool { return !n.defends(p) }), func() {}
	switch d.IntN(4) {
	case 0:
		relieve = dying(crash)(w, rest, d)
	case 1:
		relieve = w.net.Impair(bothWays(n.defenders, rest), network.Fault{Held: true})
	}
	return func() {
		n.defenders = nil
		relieve()
		for _, f := range n.active {
			if f.overdue {
				f.lift()
			}
		}
	}
}

func (n *nemesis) defends(p *peer) bool { return slices.Contains(n.defenders, p) }

// siege outlasts the bound on liveness, and one time in three that for slow disks.
func (sw swarm) siege(lag time.Duration) fault {
	return fault{kind: siege, aim: nobody, lag: lag, lasts: oneOf(sw.dice, bound, bound, slowBound) + time.Second, seed: sw.Uint64()}
}

package simulation

import (
	"slices"
	"time"
)

// aim says whom a fault hits.
type aim string

const (
	nobody     aim = "nobody"
	thatPeer   aim = "that peer"
	itsFellows aim = "some of its fellow members"
	aLeader    aim = "a responsible peer"
	anyPeer    aim = "any peer"
	somePeers  aim = "some peers"
	allPeers   aim = "all peers"
)

// nemesis carries out one schedule. Its methods need the world's lock.
type nemesis struct {
	world  *world
	armed  []*entry
	active []*activeFault
	// defenders are the peers that a siege keeps from harm, while it lasts.
	defenders []*peer
	healed    bool
}

// activeFault is a fault that has begun.
type activeFault struct {
	*kind
	victims []*peer
	// lift ends it if it still lasts. One that is overdue waits for a siege to end.
	lift    func()
	overdue bool
}

func startNemesis(w *world, s schedule) *nemesis {
	n := &nemesis{world: w}
	for _, e := range s {
		n.after(e.at, func() {
			if e.on == "" {
				n.fire(&e, nil)
			} else {
				n.armed = append(n.armed, &e)
			}
		})
	}
	return n
}

func (n *nemesis) after(d time.Duration, f func()) {
	n.world.after(d, func() {
		if !n.healed {
			f()
		}
	})
}

// notice fires the entries that wait for a peer's event, and returns how long its
// goroutine is to be held up. A fault with no lag is in force when it returns.
func (n *nemesis) notice(p *peer, ev event) (hold time.Duration) {
	i := slices.IndexFunc(n.armed, func(e *entry) bool { return e.on == ev })
	if i < 0 || n.defenders != nil {
		return 0
	}
	e := n.armed[i]
	if e.skip--; e.skip >= 0 {
		return 0
	}
	n.armed = slices.Delete(n.armed, i, i+1)
	n.world.reached[aimedAt(ev)]++
	if n.world.note("%s is at %s", p, ev); e.hold > 0 {
		n.world.reached[heldAt(ev)]++
		n.world.note("its goroutine is held up for %v", e.hold.Round(time.Millisecond))
	}
	n.fire(e, p)
	return e.hold
}

func (n *nemesis) fire(e *entry, at *peer) {
	for _, f := range e.faults {
		if f.lag == 0 {
			n.inject(f, at)
		} else {
			n.after(f.lag, func() { n.inject(f, at) })
		}
	}
}

func (n *nemesis) inject(f fault, at *peer) {
	w, d := n.world, newDice(f.seed)
	victims := slices.DeleteFunc(n.victims(f.aim, at, d), n.defends)
	if len(victims) == 0 && f.aim != nobody {
		return
	}
	w.note("%s of %v for %v", f.name, victims, f.lasts.Round(time.Millisecond))
	end := f.inject(w, victims, d)
	if end == nil {
		w.note("which is left out, as it does not fit the state of the cluster")
		return
	}
	w.reached[f.name]++
	for _, p := range victims {
		if !slices.Contains(climates, f.kind) {
			p.struckAt = time.Now()
		}
	}
	w.review()
	lift := func() {
		if once := end; once != nil {
			end = nil
			w.review()
			w.note("the %s of %v ends", f.name, victims)
			once()
		}
	}
	active := &activeFault{kind: f.kind, victims: victims, lift: lift}
	n.active = append(n.active, active)
	n.after(f.lasts, func() {
		if active.overdue = true; n.defenders == nil || f.kind == siege {
			lift()
		}
	})
}

func (n *nemesis) victims(a aim, at *peer, d dice) []*peer {
	w := n.world
	present := w.peersThat(func(p *peer) bool { return !p.away })
	one := func(among []*peer) []*peer { return someOf(d, min(1, len(among)), among) }
	switch a {
	case thatPeer:
		return []*peer{at}
	case itsFellows:
		fellows := w.peersThat(func(p *peer) bool { return p != at && !p.away && w.groups.share(p, at) })
		if some := subset(d, 0.4, fellows); len(some) > 0 {
			return some
		}
		return one(fellows)
	case aLeader:
		return one(w.peersThat(func(p *peer) bool { return p.process != nil && p.process.leads }))
	case anyPeer:
		return one(present)
	case somePeers:
		return subset(d, 0.4, present)
	case allPeers:
		return slices.Clone(w.peers) // with those that are yet to join
	default:
		return nil
	}
}

// heal ends every fault, and starts no more.
func (n *nemesis) heal() {
	n.healed, n.armed = true, nil
	for _, f := range n.active {
		f.lift()
	}
}

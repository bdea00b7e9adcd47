package simulation

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// entry is one line of a schedule.
type entry struct {
	at time.Duration
	// If on is set, the entry waits from its time on until some peer has that
	// event, and lets so many pass first. It then holds up the peer's goroutine.
	on     event
	skip   int
	hold   time.Duration
	faults []fault
}

// fault starts lag after its entry fires.
type fault struct {
	*kind
	aim        aim
	lag, lasts time.Duration
	// seed decides what depends on the state of the cluster, such as the victims.
	seed uint64
}

// schedule depends on nothing but the seed.
type schedule []entry

// swarm is the few faults and events that one schedule is made of. With all of
// them in every run, they would keep each other from getting anywhere.
type swarm struct {
	dice
	kinds  []*kind
	events []event
	// long is the share of faults that outlast the bound on liveness.
	long float64
	// besieged is the share of entries that a siege follows.
	besieged float64
}

// drawSchedule leaves the faults in bursts, so that they overlap, with lulls
// between them in which the cluster must serve in spite of those that last.
//
// One fault waits for the focus from the start. Seeds take turns at that, so that
// even the rarest event is aimed at in a long run.
func drawSchedule(d dice, length time.Duration, joiners int, focus event) (s schedule) {
	sw := swarm{
		dice: d, kinds: someOf(d, 2+d.IntN(5), kinds),
		events: someOf(d, 1+d.IntN(4), slices.Concat(allEvents, favoured)), long: oneOf(d, 0, 0.15, 0.3, 0.6),
		besieged: oneOf(d, 0, 0.1, 0.25, 0.5),
	}
	if d.chance(0.3) { // one mild fault everywhere, as a background to the others
		s = append(s, entry{faults: []fault{{kind: oneOf(d, climates...), aim: allPeers, lasts: length, seed: d.Uint64()}}})
	}
	first := sw.aimed(0, focus)
	if slices.Contains(constant, focus) {
		first.at = d.upTo(length / 2)
	}
	first.skip = 0
	s = append(s, first)
	for range joiners {
		s = append(s, entry{at: d.upTo(length * 2 / 3), faults: []fault{{kind: join, aim: nobody}}})
	}
	aimed, lull := oneOf(d, 0.3, 0.6, 0.8), oneOf(d, 3*time.Second, 10*time.Second, 25*time.Second)
	drills := d.chance(0.3)
	for at := d.upTo(2 * time.Second); at < length && !drills; at += time.Second + d.upTo(lull) {
		for range 1 + d.IntN(3) {
			if d.chance(aimed) {
				s = append(s, sw.aimed(at, oneOf(d, sw.events...)))
			} else {
				victims := oneOf(d, aLeader, aLeader, aLeader, anyPeer, anyPeer, somePeers, somePeers, allPeers)
				s = append(s, entry{at: at, faults: []fault{sw.fault(sw.kinds, victims)}})
			}
			at += d.between(10*time.Millisecond, 2*time.Second)
		}
	}
	for i, e := range s {
		if last := e.faults[len(e.faults)-1]; last.kind != join && d.chance(sw.besieged) {
			s[i].faults = append(e.faults, sw.siege(last.lag+d.between(time.Millisecond, min(last.lasts, 5*time.Second))))
		}
	}
	if drills {
		s = append(s, sw.drill(length)...)
	}
	s = slices.DeleteFunc(s, func(e entry) bool { return e.at >= length })
	slices.SortStableFunc(s, func(a, b entry) int { return cmp.Compare(a.at, b.at) })
	return s
}

func (sw swarm) aimed(at time.Duration, on event) entry {
	e := entry{at: at, on: on, skip: sw.IntN(3)}
	if slices.Contains(constant, e.on) {
		e.skip = sw.IntN(20)
	} else if sw.chance(0.5) {
		e.at = sw.upTo(at) // or it may wait in vain
	}
	choices := sw.kinds
	if slices.Contains(seam, e.on) && sw.chance(0.8) {
		e.hold = oneOf(sw.dice, sw.between(time.Millisecond, time.Second), time.Second+sw.upTo(4*time.Second))
		if sw.chance(0.5) { // the world is to change while the goroutine sleeps
			choices = partitions
		}
	} else if sw.chance(0.5) {
		choices = deaths
	}
	for range oneOf(sw.dice, 1, 1, 2) {
		f := sw.fault(choices, oneOf(sw.dice, thatPeer, thatPeer, thatPeer, thatPeer, thatPeer, itsFellows, itsFellows, allPeers))
		if sw.chance(0.4) {
			f.lag = sw.between(100*time.Microsecond, 500*time.Millisecond)
		}
		if e.hold > time.Second && sw.chance(0.5) {
			f.lasts = sw.upTo(e.hold)
		}
		e.faults, choices = append(e.faults, f), sw.kinds
	}
	return e
}

func (sw swarm) fault(choices []*kind, at aim) fault {
	f := fault{kind: oneOf(sw.dice, choices...), aim: at, lasts: sw.between(50*time.Millisecond, 8*time.Second), seed: sw.Uint64()}
	if sw.chance(sw.long) && at != allPeers { // nothing happens while all are out
		f.lasts = 15*time.Second + sw.upTo(15*time.Second)
	}
	return f
}

func (s schedule) String() string {
	var b strings.Builder
	for _, e := range s {
		fmt.Fprintf(&b, "%8.3f ", e.at.Seconds())
		if e.on != "" {
			fmt.Fprintf(&b, " at %s #%d:", e.on, e.skip+1)
		}
		if e.hold > 0 {
			fmt.Fprintf(&b, " hold for %v;", e.hold.Round(time.Millisecond))
		}
		for _, f := range e.faults {
			fmt.Fprintf(&b, " %s", f.name)
			if f.kind != join {
				fmt.Fprintf(&b, " of %s after %v for %v;", f.aim, f.lag, f.lasts.Round(time.Millisecond))
			}
		}
		b.WriteByte('\n')
	}
	return b.String()
}

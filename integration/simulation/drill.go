package simulation

import (
	"time"

	"github.com/ctrm-project/ctrm/internal/state"
)

// drilled has the events at which a group is between two states.
var drilled = []event{
	state.Changing, state.Removing, state.Removing, state.Splitting, state.SplitDue,
	state.Campaigning, state.Campaigning, state.TakingOver, voteSent,
}

// drill aims one fault at one event again and again, with other victims and timing,
// and keeps that event coming by having peers leave and responsible peers stop. A
// window that lasts one message is hit too seldom otherwise.
func (sw swarm) drill(length time.Duration) (s schedule) {
	on := oneOf(sw.dice, drilled...)
	// Faults that part the members unevenly leave them with different logs.
	what := kindNamed(oneOf(sw.dice, "fading crash", "fading crash", "partial partition", "partial partition", "partition", "one-way partition", "power loss"))
	whom := oneOf(sw.dice, thatPeer, thatPeer, thatPeer, itsFellows)
	for at := time.Duration(0); at < length; at += 2*time.Second + sw.upTo(2*time.Second) {
		aimed := entry{at: at, on: on, faults: []fault{{kind: what, aim: whom, lasts: sw.between(time.Second, 8*time.Second), seed: sw.Uint64()}}}
		churn := entry{at: at, faults: []fault{oneOf(sw.dice,
			fault{kind: kindNamed("leave"), aim: anyPeer},
			fault{kind: kindNamed(oneOf(sw.dice, "crash", "graceful stop")), aim: aLeader},
		)}}
		churn.faults[0].lasts, churn.faults[0].seed = sw.between(500*time.Millisecond, 2*time.Second), sw.Uint64()
		if sw.chance(0.7) {
			aimed.faults = append(aimed.faults, sw.siege(sw.between(300*time.Millisecond, aimed.faults[0].lasts)))
		} else if sw.chance(0.5) {
			churn.faults = append(churn.faults, sw.siege(sw.between(time.Millisecond, 500*time.Millisecond)))
		}
		s = append(s, aimed, churn)
	}
	return s
}

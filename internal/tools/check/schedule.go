package check

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// The faults, by the names that users give them.
const (
	faultKill      = "kill"
	faultKillAll   = "kill-all"
	faultPause     = "pause"
	faultPartition = "partition"
	faultOneWay    = "one-way"
	faultDelay     = "delay"
	faultWipe      = "wipe"
	faultJoin      = "join"
	faultLeave     = "leave"
	faultTerm      = "term"
	faultSlowDisk  = "slow-disk"
	faultStuckDisk = "stuck-disk"
)

// Faults returns the names of the faults that this system can inject.
func Faults() []string {
	all := []string{
		faultKill, faultKillAll, faultTerm, faultPause, faultPartition, faultOneWay, faultDelay,
		faultSlowDisk, faultStuckDisk, faultWipe, faultJoin, faultLeave,
	}
	// The systems that cannot pause a process have no signals at all.
	return slices.DeleteFunc(all, func(name string) bool { return (name == faultPause || name == faultTerm) && !rig.CanPause })
}

// KnownFault returns an error unless name is among Faults.
func KnownFault(name string) error {
	switch {
	case slices.Contains(Faults(), name):
		return nil
	case name == faultPause:
		return fmt.Errorf("this system cannot pause a process; leave %s out", name)
	case name == faultTerm:
		return fmt.Errorf("this system cannot send SIGTERM; leave %s out", name)
	default:
		return fmt.Errorf("there is no fault %q; choose from %s", name, strings.Join(Faults(), ", "))
	}
}

// turn is one fault in a schedule.
type turn struct {
	fault      string
	at, length time.Duration
	// seed chooses the fault's victims and its variant.
	seed uint64
}

// schedule deals the faults in shuffled rounds, so that even a short run has
// most of them. A fault lasts longer, on average, than the gap to the next, and
// often longer than replaceAfter.
func schedule(seed uint64, faults []string, duration time.Duration) (turns []turn) {
	random := rand.New(rand.NewPCG(seed, math.MaxUint64))
	between := func(least, most time.Duration) time.Duration {
		return least + time.Duration(random.Int64N(int64(most-least)))
	}
	deck := slices.Compact(slices.Sorted(slices.Values(faults)))
	if slices.Contains(deck, faultJoin) {
		deck = append(deck, faultJoin) // groups split only as the cluster grows
	}
	for at := time.Second; len(deck) > 0; {
		random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		for _, fault := range deck {
			if at >= duration {
				return turns
			}
			t := turn{fault: fault, at: at, length: between(500*time.Millisecond, 6*time.Second), seed: random.Uint64()}
			if fault == faultKillAll || fault == faultWipe {
				t.length /= 4 // it is the return that is of interest
			}
			turns = append(turns, t)
			at += between(100*time.Millisecond, 3*time.Second)
		}
	}
	return turns
}

package streams

import (
	"math/rand/v2"
	"time"
)

const (
	// Rests are counted in rounds.
	longestRest = 15
	streakRest  = 4
	// streakLength is the number of rounds after which an unbeaten peer rests.
	streakLength = 32
	// maxRest keeps a round that sat out a failover from being taken as typical.
	maxRest = 250 * time.Millisecond
)

// courtesy shares a stream among the peers that write to it.
//
// Of the updates that expect one timestamp the first wins, and the peer nearest
// the responsible one would always be first. So a loser tries again at once, and
// it is the winner that backs off, for longer while it keeps meeting others. A
// peer that never loses cannot tell whether others do, so it also leaves a gap
// now and then. Requests gather during a rest, and share the next round.
type courtesy struct {
	beaten       bool
	rest, streak int
	until        time.Time
}

func (c *courtesy) lost() { c.beaten = true }

// won takes the time that the round took.
func (c *courtesy) won(round time.Duration) {
	if c.beaten {
		c.rest = min(2*c.rest+1, longestRest)
	} else {
		c.rest /= 2
	}
	c.beaten = false
	rounds := c.rest
	if c.streak++; c.streak == streakLength {
		rounds, c.streak = max(rounds, streakRest), 0
	}
	c.until = time.Time{}
	if rest := min(time.Duration(rounds)*round, maxRest); rest > 0 {
		c.until = time.Now().Add(rest/2 + rand.N(rest))
	}
}

// owed returns how long the next round must wait.
func (c *courtesy) owed() time.Duration { return max(0, time.Until(c.until)) }

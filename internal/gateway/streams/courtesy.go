package streams

import (
	"math/rand/v2"
	"time"
)

const (
	// longestRest is counted in rounds.
	longestRest = 4
	// streakLength is the number of rounds after which any peer rests.
	streakLength = 32
	// maxRest keeps a round that sat out a failover from being taken as typical.
	maxRest = 100 * time.Millisecond
)

// courtesy shares a stream among the peers that write to it.
//
// Of the updates that expect one timestamp the first wins, and the peer nearest
// the responsible one would always be first. So a loser tries again at once, and
// it is the winner that rests. A peer that never loses cannot tell whether others
// do, so it leaves a gap now and then, and goes on leaving gaps while they are
// used. Requests gather during a rest, and share the next round.
type courtesy struct {
	// rest is the number of rounds for which the peer last meant to rest.
	rest, streak int
	until        time.Time
	// at is the timestamp of its last win. Since then it may have been held up
	// by that rest, or been beaten.
	at             uint64
	heldUp, beaten bool
}

// owed returns how long the next round must wait.
func (c *courtesy) owed() time.Duration {
	wait := max(0, time.Until(c.until))
	c.heldUp = c.heldUp || wait > 0
	return wait
}

func (c *courtesy) lost() { c.beaten = true }

// won notes a round that took the document from one timestamp to another.
func (c *courtesy) won(from, to uint64, took time.Duration) {
	switch c.streak++; {
	case c.streak == streakLength:
		c.rest, c.streak = longestRest, 0
	case c.beaten, c.heldUp && from != c.at:
		c.rest = min(c.rest+1, longestRest)
	default:
		c.rest /= 2
	}
	c.at, c.heldUp, c.beaten, c.until = to, false, false, time.Time{}
	if rest := min(time.Duration(c.rest)*took, maxRest); rest > 0 {
		c.until = time.Now().Add(rest/2 + rand.N(rest))
	}
}

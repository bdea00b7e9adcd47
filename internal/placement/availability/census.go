package availability

import (
	"maps"
	"math/rand/v2"
	"slices"
	"time"
)

// The settings of the thesis's table 5.1. Lengths are in time units.
const (
	Probes        = 30
	HistoryLength = 15
	ClusterLength = 3
)

// Bounds that the thesis lacks: how many measurements a peer keeps, and how many
// ride on a probe's reply.
const (
	HistoryCapacity = 1024
	GossipLimit     = 16
)

const (
	maxRoster = 64
	// maxGreeted bounds the strangers that one round gets to know.
	maxGreeted = 16
)

// Census is one peer's estimate of how many of the others are online. It probes
// the peers that it has met within a day, whether or not they are in sight now.
// Probing only those in sight, or the members of groups, which are replaced when
// they fail, would always find nearly all. It is not safe for concurrent use.
type Census struct {
	// Roster should outlast a restart, or the peer would forget who is away.
	Roster    map[string]Acquaintance
	unit, day time.Duration
	history   *History
}

// Acquaintance is a peer as it last answered.
type Acquaintance struct {
	Seen  time.Duration `codec:"seen"`
	Hours Hours         `codec:"hours"`
}

// Reply answers a probe.
type Reply struct {
	Hours        Hours         `codec:"hours"`
	Leaving      bool          `codec:"leaving"`
	Measurements []Measurement `codec:"measurements"`
}

// Estimate is the outcome of a census. The zero value says that it has none.
type Estimate struct {
	// Online is the share of peers that are online, and Expected the share that
	// their own hours would have them be at this hour.
	Online, Expected float64
	Known            bool
}

// NewCensus returns a census that is to make a round in each time unit.
func NewCensus(unit, day time.Duration) *Census {
	return &Census{Roster: map[string]Acquaintance{}, unit: unit, day: day, history: NewHistory(HistoryLength*unit, HistoryCapacity)}
}

// Round returns whom to probe, given the other peers in sight.
func (c *Census) Round(now time.Duration, inSight []string, random *rand.Rand) []string {
	maps.DeleteFunc(c.Roster, func(_ string, a Acquaintance) bool { return now-a.Seen > c.day })
	some := func(peers []string, n int) []string {
		random.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
		return peers[:max(0, min(n, len(peers)))]
	}
	strangers := slices.DeleteFunc(slices.Clone(inSight), c.knows)
	return append(some(slices.Sorted(maps.Keys(c.Roster)), Probes), some(strangers, min(maxGreeted, maxRoster-len(c.Roster)))...)
}

func (c *Census) knows(peer string) bool {
	_, ok := c.Roster[peer]
	return ok
}

// Answer returns this peer's reply to a probe.
func (c *Census) Answer(now time.Duration, own Hours, leaving bool) *Reply {
	return &Reply{Hours: own, Leaving: leaving, Measurements: c.history.Sample(now, GossipLimit)}
}

// Record takes the replies to a round, with nil for none. A stranger was probed
// because it was in sight, so it counts only from the next round on.
func (c *Census) Record(now time.Duration, probed []string, replies []*Reply, random *rand.Rand) {
	var asked, answered float64
	for i, peer := range probed {
		reply := replies[i]
		if c.knows(peer) {
			if asked++; reply != nil {
				answered++
			}
		}
		if reply == nil {
			continue
		}
		c.history.Add(now, reply.Measurements...)
		if c.Roster[peer] = (Acquaintance{now, reply.Hours}); reply.Leaving {
			c.Forget(peer)
		}
	}
	// A peer that reaches nobody is itself the one that is away.
	if answered > 0 {
		c.history.Add(now, Measurement{ID: random.Uint64(), Value: answered / asked})
	}
}

// Forget drops a peer that has left for good, and so is not merely offline.
func (c *Census) Forget(peer string) { delete(c.Roster, peer) }

// Estimate returns the present availability of peers, by regression.
func (c *Census) Estimate(now time.Duration) (e Estimate) {
	e.Online, e.Known = Regression(c.history.All(now), ClusterLength*c.unit)
	e.Expected = e.Online
	if len(c.Roster) > 0 {
		var sum float64
		for _, peer := range slices.Sorted(maps.Keys(c.Roster)) { // the order of a sum shows in it
			sum += float64(c.Roster[peer].Hours[Slot(now, c.day)])
		}
		e.Expected = sum / float64(len(c.Roster))
	}
	return e
}

// Adjust returns a peer's hours with its absences scaled by how much more, or
// less, peers are absent now than their hours say. Hours tell peers apart but
// are slow to change; the estimate is quick, but the same for all.
func (e Estimate) Adjust(h Hours) Hours {
	if e.Expected >= 1 {
		return Steady(e.Online)
	}
	scale := float32((1 - e.Online) / (1 - e.Expected))
	for i, p := range h {
		h[i] = max(0, 1-(1-p)*scale)
	}
	return h
}

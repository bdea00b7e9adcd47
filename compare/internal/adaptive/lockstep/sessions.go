package lockstep

import (
	"math"
	"math/rand/v2"
)

// meanSession is the thesis's λ, in time units.
const meanSession = 3

// Sessions decides who is online in each time unit.
type Sessions struct {
	rand *rand.Rand
	left []int // time units of each peer's session, the present one included
}

// NewSessions returns the sessions of at least one peer, none yet begun.
func NewSessions(seed uint64, peers int) *Sessions {
	return &Sessions{rand: rand.New(rand.NewPCG(seed, 1)), left: make([]int, peers)}
}

// Next returns the peers that are online in the next time unit: at least one,
// and on average the given share. A session's length is Poisson. Each peer that
// has been away for a unit or more returns with the same chance, the one that
// is expected to make up the share.
func (s *Sessions) Next(share float64) []int {
	var online, away []int
	for i, left := range s.left {
		if left == 0 {
			away = append(away, i)
		} else if s.left[i]--; left > 1 {
			online = append(online, i)
		}
	}
	missing := share*float64(len(s.left)) - float64(len(online))
	for _, i := range away {
		if s.rand.Float64()*float64(len(away)) < missing {
			online = append(online, s.begin(i))
		}
	}
	if len(online) == 0 {
		online = append(online, s.begin(s.rand.IntN(len(s.left))))
	}
	return online
}

// begin draws a session by Knuth's method. One of no length lasts a unit.
func (s *Sessions) begin(peer int) int {
	length := 0
	for product := s.rand.Float64(); product > math.Exp(-meanSession); product *= s.rand.Float64() {
		length++
	}
	s.left[peer] = max(length, 1)
	return peer
}

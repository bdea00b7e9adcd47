package placement

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/ctrm-project/ctrm/internal/bytesize"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// Policy chooses a group's members.
type Policy interface {
	// Choose returns at most n of the peers, spread over their zones, and leaves
	// the slice as it is. A policy whose measure drifts must favour members by a
	// margin, so that two peers which are about as good do not keep changing places.
	Choose(g Group, peers []Peer, n int) []Peer
	// Merit says in a few words what the policy sees in a peer, one of all.
	Merit(g Group, p Peer, all []Peer) string
	// Rhythmic reports whether it chooses peers by their hours.
	Rhythmic() bool
}

// Names lists the policies, the default first.
var Names = []string{"closest", "awake", "majority", "utility"}

// Named returns a policy. A name that this version does not know gets the
// default, which is safe, since a policy only proposes.
func Named(name string) Policy {
	switch name {
	case "awake":
		return Awake{}
	case "majority":
		return Majority{}
	case "utility":
		return Utility{}
	default:
		return Closest{}
	}
}

// Nearest returns the peers in the order of their distance from the group's anchor.
func Nearest(group keyspace.Prefix, peers []Peer) []Peer {
	peers = slices.Clone(peers)
	slices.SortFunc(peers, func(a, b Peer) int { return nearer(group, a, b) })
	return peers
}

func nearer(group keyspace.Prefix, a, b Peer) int {
	return cmp.Or(cmp.Compare(a.Point^group.Anchor, b.Point^group.Anchor), cmp.Compare(a.ID, b.ID))
}

// best returns the peers from the highest score down, and the nearer of equals first.
func best(g Group, peers []Peer, score func(Peer) float64) []Peer {
	peers = Nearest(g.Prefix, peers)
	slices.SortStableFunc(peers, func(a, b Peer) int { return cmp.Compare(score(b), score(a)) })
	return peers
}

// spread returns n of the ranked peers: the first of each zone, then the second of
// each, and so on. Peers without a label count as one zone.
func spread(ranked []Peer, n int) []Peer {
	var rounds [][]Peer
	seen := map[string]int{}
	for _, p := range ranked {
		round := seen[p.profile().Zone]
		if seen[p.profile().Zone]++; round == len(rounds) {
			rounds = append(rounds, nil)
		}
		rounds[round] = append(rounds[round], p)
	}
	return slices.Concat(rounds...)[:min(n, len(ranked))]
}

func standing(ranked []Peer, p Peer) string {
	return fmt.Sprintf("number %d of %d", index(ranked, p.ID)+1, len(ranked))
}

// Closest takes the peers nearest the group's anchor.
type Closest struct{}

// Choose implements Policy.
func (Closest) Choose(g Group, peers []Peer, n int) []Peer {
	return spread(Nearest(g.Prefix, peers), n)
}

// Merit implements Policy.
func (Closest) Merit(g Group, p Peer, all []Peer) string {
	return standing(Nearest(g.Prefix, all), p) + " by nearness to the group"
}

// Rhythmic implements Policy.
func (Closest) Rhythmic() bool { return false }

// Awake takes the peers that are online for most of the day. That solves the
// integer program of its source, whose objective is a sum over the members.
type Awake struct{}

// awakeMargin is the share of the day by which a peer must beat a member.
const awakeMargin = 0.05

func uptime(p Peer) float64 { return p.profile().Hours.Mean() }

// Choose implements Policy.
func (Awake) Choose(g Group, peers []Peer, n int) []Peer {
	return spread(best(g, peers, func(p Peer) float64 { return uptime(p) + awakeMargin*float64(count(p.Member)) }), n)
}

// Merit implements Policy.
func (Awake) Merit(g Group, p Peer, all []Peer) string {
	return fmt.Sprintf("online %.0f%% of the day, %s", 100*uptime(p), standing(best(g, all, uptime), p))
}

// Rhythmic implements Policy.
func (Awake) Rhythmic() bool { return true }

// Utility takes the peers with the most room, as in Mirza's D4M (2012, chapter 5).
type Utility struct{}

// utilityMargin is the factor by which a peer must beat a member.
const utilityMargin = 1.25

// left returns the room that a peer has while it holds the group. Comparing that,
// no move is a reason for the opposite one.
func left(g Group, p Peer) float64 {
	return float64(p.profile().Room) - float64(g.Bytes)*float64(count(!p.Member))
}

// Choose implements Policy.
func (Utility) Choose(g Group, peers []Peer, n int) []Peer {
	return spread(best(g, peers, func(p Peer) float64 {
		if p.Member {
			return utilityMargin * left(g, p)
		}
		return left(g, p)
	}), n)
}

// Merit implements Policy.
func (Utility) Merit(g Group, p Peer, all []Peer) string {
	ranked := best(g, all, func(p Peer) float64 { return left(g, p) })
	return fmt.Sprintf("room for %s more, %s", bytesize.Format(p.profile().Room), standing(ranked, p))
}

// Rhythmic implements Policy.
func (Utility) Rhythmic() bool { return false }

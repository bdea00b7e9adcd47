// Package placement decides where groups should be, how large, and when to split.
// Its rules are pure functions of what one peer observes. They only propose:
// it knows nothing of how a change is made safely.
package placement

import (
	"math"
	"slices"

	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// Peer is a peer that could hold a replica.
type Peer struct {
	// ID names one life of the peer.
	ID    string
	Point keyspace.Point
	// Profile is nil until the peer has told one.
	Profile *Profile
	// Member says that it holds a replica of the group in question.
	Member bool
}

// Group is what a policy knows of a group.
type Group struct {
	Prefix keyspace.Prefix
	// Bytes is about what one replica takes.
	Bytes uint64
}

// maxCandidates bounds the peers that one responsible peer keeps an eye on.
const maxCandidates = 64

// Candidates returns the peers that a responsible peer keeps an eye on, nearest
// first. They are enough to replace every member and to see that the group should
// split, and a whole neighbourhood where nearness is not all that counts. For each
// one that is suspected or has no room, a further one is added.
func Candidates(policy Policy, g Group, size int, peers []Peer, suspected func(Peer) bool) []Peer {
	peers = Nearest(g.Prefix, peers)
	wanted := 2 * size
	if policy != (Closest{}) || slices.ContainsFunc(peers, func(p Peer) bool { return p.profile().Zone != "" }) {
		wanted = max(wanted, neighbours)
	}
	n := 0
	for ; wanted > 0 && n < min(len(peers), maxCandidates); n++ {
		if p := peers[n]; !suspected(p) && (p.Member || p.Admits(g)) {
			wanted--
		}
	}
	return peers[:n]
}

// ShouldSplit reports whether a group of r members should split, given live
// peers that include those nearest its anchor, and the size of the overlay.
//
// Groups never merge. Under churn every subtree is crowded now and then, so
// without the second condition groups would go on splitting for ever.
func ShouldSplit(group keyspace.Prefix, live []Peer, r, overlaySize int) bool {
	under := 0
	for _, p := range live {
		if group.Contains(p.Point) {
			under++
		}
	}
	return under > r && math.Ldexp(float64(r), int(group.Len)) < float64(overlaySize)
}

// neighbours is Kademlia's bucket size: a peer knows all of its nearest so many.
const neighbours = 20

// OverlaySize estimates the number of peers from those that the peer at self
// knows. Beyond its nearest neighbours it knows only a sample, so it scales up
// from how much of the space those neighbours fill.
func OverlaySize(self keyspace.Point, known []keyspace.Point) int {
	if len(known) < neighbours {
		return len(known) + 1
	}
	distances := make([]keyspace.Point, len(known))
	for i, p := range known {
		distances[i] = p ^ self
	}
	slices.Sort(distances)
	share := math.Ldexp(float64(distances[neighbours-1])+1, -64)
	return max(len(known), int(min((neighbours-1)/share, math.MaxInt32))) + 1
}

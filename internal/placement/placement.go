// Package placement decides where groups should be and when they should split.
// Its rules are pure functions of what one peer observes. They only propose:
// it knows nothing of how a change is made safely.
package placement

import (
	"cmp"
	"math"
	"slices"

	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// Peer is a peer that could hold a replica.
type Peer struct {
	// ID names one life of the peer.
	ID    string
	Point keyspace.Point
}

// Policy chooses a group's members.
type Policy interface {
	// Choose returns at most n of the peers, the preferred responsible peer
	// first. It leaves the slice as it is.
	Choose(group keyspace.Prefix, peers []Peer, n int) []Peer
}

// Closest is the policy that takes the peers nearest the group's anchor.
type Closest struct{}

// Choose implements Policy.
func (Closest) Choose(group keyspace.Prefix, peers []Peer, n int) []Peer {
	peers = slices.Clone(peers)
	slices.SortFunc(peers, func(a, b Peer) int {
		return cmp.Or(cmp.Compare(a.Point^group.Anchor, b.Point^group.Anchor), cmp.Compare(a.ID, b.ID))
	})
	return peers[:min(n, len(peers))]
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

// Package member names the members of a group, and addresses the messages between
// them. It knows nothing of what a message says.
package member

import (
	"slices"
	"strings"
)

// ID names one life of one peer's store: "peer/life".
type ID string

// NewID returns the ID of a peer's life.
func NewID(peer, life string) ID { return ID(peer + "/" + life) }

// Parts returns the peer and the life.
func (id ID) Parts() (peer, life string) {
	peer, life, _ = strings.Cut(string(id), "/")
	return peer, life
}

// Peer returns the peer's name in the overlay.
func (id ID) Peer() string {
	peer, _ := id.Parts()
	return peer
}

// Seat is a member's place in a group. One that is no voter is still catching up.
type Seat struct {
	ID    ID   `codec:"id"`
	Voter bool `codec:"voter"`
}

// List is a group's members. It is replaced, never changed.
type List []Seat

// Count returns the number of members that pass a test.
func (list List) Count(test func(Seat) bool) (n int) {
	for _, m := range list {
		if test(m) {
			n++
		}
	}
	return n
}

// Has reports whether the member is in the list.
func (list List) Has(id ID) bool { return list.Votes(id) || slices.Contains(list, Seat{ID: id}) }

// Votes reports whether the member is a voter.
func (list List) Votes(id ID) bool { return slices.Contains(list, Seat{id, true}) }

// HasPeer reports whether any life of the peer is in the list.
func (list List) HasPeer(peer string) bool {
	return slices.ContainsFunc(list, func(m Seat) bool { return m.ID.Peer() == peer })
}

// Voters returns the members that vote.
func (list List) Voters() List {
	return slices.DeleteFunc(slices.Clone(list), func(m Seat) bool { return !m.Voter })
}

// Quorum returns the least majority of the voters.
func (list List) Quorum() int { return list.Count(func(m Seat) bool { return m.Voter })/2 + 1 }

// Majority reports whether a majority of the voters pass a test.
func (list List) Majority(test func(ID) bool) bool {
	return list.Count(func(m Seat) bool { return m.Voter && test(m.ID) }) >= list.Quorum()
}

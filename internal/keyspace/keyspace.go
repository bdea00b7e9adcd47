// Package keyspace is the geometry of the hash space that documents, groups
// and peers share. It knows nothing of storage or of the network.
package keyspace

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
)

// Hash is the SHA-256 of a document's name.
type Hash [sha256.Size]byte

// HashOf returns the hash of a document's name.
func HashOf(name string) Hash { return sha256.Sum256([]byte(name)) }

// Point returns the hash's place in the hash space.
func (h Hash) Point() Point { return Point(binary.BigEndian.Uint64(h[:])) }

// Point is the first 64 bits of a hash: all that routing looks at. The
// distance between two points is their XOR.
type Point uint64

// Prefix is a subtree of the hash space: the points that start with the first
// Len bits of Anchor. The other bits of Anchor are zero. The zero Prefix is
// the whole space.
type Prefix struct {
	Anchor Point `codec:"anchor"`
	Len    uint8 `codec:"len"`
}

// PrefixOf returns the prefix of the given length, at most 64, that holds p.
func PrefixOf(p Point, length uint8) Prefix {
	return Prefix{Anchor: p &^ (^Point(0) >> length), Len: length}
}

// Valid reports whether p is well formed.
func (p Prefix) Valid() bool { return p.Len <= 64 && p == PrefixOf(p.Anchor, p.Len) }

// Last returns the highest point under p.
func (p Prefix) Last() Point { return p.Anchor | ^Point(0)>>p.Len }

// Halves returns the two prefixes that are one bit longer.
func (p Prefix) Halves() (low, high Prefix) {
	return PrefixOf(p.Anchor, p.Len+1), PrefixOf(p.Last(), p.Len+1)
}

// Contains reports whether the point lies under p.
func (p Prefix) Contains(point Point) bool { return p.Anchor <= point && point <= p.Last() }

// Overlaps reports whether p and q share a point.
func (p Prefix) Overlaps(q Prefix) bool { return p.Contains(q.Anchor) || q.Contains(p.Anchor) }

// String returns the prefix as binary digits: "" for the whole space.
func (p Prefix) String() string { return fmt.Sprintf("%064b", uint64(p.Anchor))[:p.Len] }

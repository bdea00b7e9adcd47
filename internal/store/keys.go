package store

import (
	"encoding/binary"

	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// Space is the first byte of a key, and says what the key holds.
type Space byte

// The spaces of documents. Their keys go on with the document's hash, so in
// each of them a group is one range and a split moves nothing. Numbers are
// eight bytes, big-endian.
const (
	KeysEven    Space = '0' // hash, update key → binding, in even generations
	KeysOdd     Space = '1' // the same in odd generations
	Cells       Space = 'c' // hash, cell → the current content
	Heads       Space = 'h' // hash → type, counter and trim mark
	Checkpoints Space = 'k' // hash, timestamp [, cell] → earlier content
	Patches     Space = 'p' // hash, timestamp → patch
	Resolved    Space = 'r' // hash, update key → binding, kept for ever
	Snapshots   Space = 's' // hash, chunk → the application's snapshot
)

// DocumentSpaces lists the spaces of documents in key order.
var DocumentSpaces = []Space{KeysEven, KeysOdd, Cells, Heads, Checkpoints, Patches, Resolved, Snapshots}

// Names is an index for listing: name → nothing, or one byte if the document is
// deleted. It holds the names of every group on the peer.
const Names Space = 'z'

// The spaces of the peer and of its groups. A group goes by its anchor, which
// the half that keeps the Raft instance keeps through a split.
const (
	Replicas Space = 'G' // anchor → what the replica has applied
	Log      Space = 'L' // anchor, index → Raft entry
	Local    Space = 'M' // name → a setting of this peer
	Votes    Space = 'V' // anchor → Raft term and vote
)

// Span is the keys from Start up to, but without, End.
type Span struct{ Start, End []byte }

// Doc returns the key of a document's hash followed by the numbers.
func (s Space) Doc(h keyspace.Hash, numbers ...uint64) []byte {
	key := make([]byte, 0, 1+len(h)+8*len(numbers))
	return appendNumbers(append(append(key, byte(s)), h[:]...), numbers)
}

// DocText returns the key of a document's hash followed by text.
func (s Space) DocText(h keyspace.Hash, text string) []byte {
	key := make([]byte, 0, 1+len(h)+len(text))
	return append(append(append(key, byte(s)), h[:]...), text...)
}

// Group returns the key of a group's anchor followed by the numbers.
func (s Space) Group(anchor keyspace.Point, numbers ...uint64) []byte {
	key := append(make([]byte, 0, 9+8*len(numbers)), byte(s))
	return appendNumbers(binary.BigEndian.AppendUint64(key, uint64(anchor)), numbers)
}

// Text returns the key of a name.
func (s Space) Text(text string) []byte { return append([]byte{byte(s)}, text...) }

// Of returns the keys of the documents under the prefix.
func (s Space) Of(p keyspace.Prefix) Span {
	return Span{s.Group(p.Anchor), Under(s.Group(p.Last())).End}
}

// Under returns the keys that start with prefix, whose first byte is a Space.
func Under(prefix []byte) Span {
	n := len(prefix)
	for prefix[n-1] == 0xff {
		n--
	}
	end := append([]byte(nil), prefix[:n]...)
	end[n-1]++
	return Span{prefix, end}
}

// DocNumber returns the i-th number of a key made by Doc.
func DocNumber(key []byte, i int) uint64 {
	return binary.BigEndian.Uint64(key[1+len(keyspace.Hash{})+8*i:])
}

// GroupNumber returns the first number of a key made by Group.
func GroupNumber(key []byte) uint64 { return binary.BigEndian.Uint64(key[9:]) }

func appendNumbers(key []byte, numbers []uint64) []byte {
	for _, n := range numbers {
		key = binary.BigEndian.AppendUint64(key, n)
	}
	return key
}

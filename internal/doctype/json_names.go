package doctype

import (
	"bytes"
	"hash/maphash"
)

// nameSeed is random so that no choice of names makes lookups slow. Hashes
// decide only where an index keeps a name, never the order of members.
var nameSeed = maphash.MakeSeed()

// A nameTable finds the members in the text of an object. It takes 12 bytes
// for each, a fraction of what a map would.
type nameTable struct {
	text []byte
	// starts holds the offset of the member in each slot.
	starts []int32
	// buckets hold a slot plus 1, or 0, and are probed in turn.
	buckets []int32
}

// newNameTable returns nil, which finds nothing, if there are no members.
func newNameTable(text []byte, starts []int32) *nameTable {
	if len(starts) == 0 {
		return nil
	}
	t := &nameTable{text: text, starts: starts, buckets: make([]int32, 2*len(starts))}
	for slot, start := range starts {
		i := t.home(text[start+1 : stringEnd(text, int(start))-1])
		for t.buckets[i] != 0 {
			i = (i + 1) % len(t.buckets)
		}
		t.buckets[i] = int32(slot + 1)
	}
	return t
}

func (t *nameTable) home(name []byte) int {
	return int(maphash.Bytes(nameSeed, name) % uint64(len(t.buckets)))
}

func (t *nameTable) find(name []byte) (slot int, ok bool) {
	if t == nil {
		return 0, false
	}
	for i := t.home(name); t.buckets[i] != 0; i = (i + 1) % len(t.buckets) {
		slot = int(t.buckets[i] - 1)
		// A name is made of whole escapes, so a quote after it is a closing
		// one. This spares reading to the end of another name, however long.
		if rest, ok := bytes.CutPrefix(t.text[t.starts[slot]+1:], name); ok && bytes.HasPrefix(rest, []byte(`"`)) {
			return slot, true
		}
	}
	return 0, false
}

// A nameTrie maps names to slots, and never changes. The bits of a name's hash
// choose the path to it. The empty trie is nil.
type nameTrie struct {
	name  []byte
	slot  int
	below [2]*nameTrie
}

func (t *nameTrie) find(name []byte) (slot int, ok bool) {
	for path := maphash.Bytes(nameSeed, name); t != nil; t, path = t.below[path&1], path>>1 {
		if bytes.Equal(t.name, name) {
			return t.slot, true
		}
	}
	return 0, false
}

// with returns a version of t in which the name has the given slot.
func (t *nameTrie) with(name []byte, slot int) *nameTrie {
	at := &t
	for path := maphash.Bytes(nameSeed, name); *at != nil; path >>= 1 {
		n := **at
		*at = &n
		if bytes.Equal(n.name, name) {
			n.slot = slot
			return t
		}
		at = &n.below[path&1]
	}
	*at = &nameTrie{name: name, slot: slot}
	return t
}

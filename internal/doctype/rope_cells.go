package doctype

import (
	"math"
	"slices"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// Each node of a rope is one cell of msgpack:
//
//	cell 0      [next unused id, height of the root, node]
//	other cell  node
//
//	node at height 0    "text"
//	node above that     [id, code points, bytes, id, code points, bytes, …]
//
// An id is never used twice. Without cell 0 the text is empty.
const (
	rootID = 0
	// With two children to a node, this height would hold more than any content.
	maxHeight = 32
)

func (t textType) open(cells Reader) (*rope, error) {
	r := &rope{textType: t, cells: cells, root: link{id: rootID, node: &node{}}, nextID: rootID + 1}
	cell, err := readCell(cells, rootID)
	if err != nil {
		return nil, err
	}
	if cell != nil {
		u := wire.Unpacker{Rest: cell}
		u.Array(3)
		r.nextID = u.Number(&wire.Uint, math.MaxInt64)
		height := int(u.Number(&wire.Uint, maxHeight))
		if r.root, err = r.decode(&u, rootID, height); err != nil {
			return nil, err
		}
	}
	r.firstNew = r.nextID
	return r, nil
}

// load reads l's node unless it is in memory.
func (r *rope) load(l *link, height int) error {
	if l.node != nil {
		return nil
	}
	cell, err := readCell(r.cells, l.id)
	if err != nil {
		return err
	}
	if cell == nil {
		return corrupt(l.id, "is missing")
	}
	found, err := r.decode(&wire.Unpacker{Rest: cell}, l.id, height)
	if err != nil {
		return err
	}
	if found.runes != l.runes || found.size != l.size {
		return corrupt(l.id, "does not have the length that its parent records")
	}
	l.node = found.node
	return nil
}

// decode reads the node that ends a cell. The node shares no memory with it.
func (r *rope) decode(u *wire.Unpacker, id uint64, height int) (link, error) {
	n := &node{height: height}
	ok := r.nextID > rootID
	if height == 0 {
		n.text = slices.Clone(u.Bytes(&wire.Str))
		ok = ok && utf8.Valid(n.text)
	} else {
		numbers := u.Number(&wire.Array, uint64(3*r.maxChildren))
		ok = ok && numbers >= 6 && numbers%3 == 0
		n.children = make([]link, numbers/3)
		room := uint64(api.MaxContent)
		for i := range n.children {
			child := &n.children[i]
			child.id = u.Number(&wire.Uint, r.nextID-1)
			child.runes = int(u.Number(&wire.Uint, room))
			child.size = int(u.Number(&wire.Uint, room))
			room -= uint64(child.size)
			ok = ok && child.id != rootID && 0 < child.runes && child.runes <= child.size
		}
	}
	if !ok || !u.Done() {
		return link{}, corrupt(id, "is not a node of a text")
	}
	l := link{id: id, node: n}
	l.measure()
	return l, nil
}

func (r *rope) newID() uint64 {
	r.nextID++
	return r.nextID - 1
}

// release deletes the cell of a node that has left the tree.
func (r *rope) release(id uint64) {
	if id < r.firstNew {
		r.set(id, nil)
	}
}

func (r *rope) set(id uint64, cell []byte) {
	if r.changed == nil {
		r.changed = make(map[uint64][]byte)
	}
	r.changed[id] = cell
}

// flush encodes the nodes that changed, from l down. All nodes above a dirty
// one are dirty.
func (r *rope) flush(l *link) {
	n := l.node
	if n == nil || !n.dirty {
		return
	}
	cell := make([]byte, 0, 16+len(n.text)+13*len(n.children))
	if l.id == rootID {
		cell = wire.Array.Append(cell, 3)
		cell = wire.Uint.Append(cell, r.nextID)
		cell = wire.Uint.Append(cell, uint64(n.height))
	}
	if n.height == 0 {
		r.set(l.id, wire.Str.AppendBytes(cell, n.text))
		return
	}
	cell = wire.Array.Append(cell, uint64(3*len(n.children)))
	for i := range n.children {
		child := &n.children[i]
		cell = wire.Uint.Append(cell, child.id)
		cell = wire.Uint.Append(cell, uint64(child.runes))
		cell = wire.Uint.Append(cell, uint64(child.size))
		r.flush(child)
	}
	r.set(l.id, cell)
}

// appendText appends the text below n. It loads into copies of the links, so
// the tree is never all in memory.
func (r *rope) appendText(dst []byte, n *node) ([]byte, error) {
	dst = append(dst, n.text...)
	for _, child := range n.children {
		err := r.load(&child, n.height-1)
		if err == nil {
			dst, err = r.appendText(dst, child.node)
		}
		if err != nil {
			return nil, err
		}
	}
	return dst, nil
}

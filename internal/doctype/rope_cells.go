package doctype

import (
	"math"
	"slices"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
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
		u := unpacker{rest: cell}
		u.array(3)
		r.nextID = u.number(&packUint, math.MaxInt64)
		height := int(u.number(&packUint, maxHeight))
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
	found, err := r.decode(&unpacker{rest: cell}, l.id, height)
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
func (r *rope) decode(u *unpacker, id uint64, height int) (link, error) {
	n := &node{height: height}
	ok := r.nextID > rootID
	if height == 0 {
		n.text = slices.Clone(u.bytes(&packStr))
		ok = ok && utf8.Valid(n.text)
	} else {
		numbers := u.number(&packArray, uint64(3*r.maxChildren))
		ok = ok && numbers >= 6 && numbers%3 == 0
		n.children = make([]link, numbers/3)
		room := uint64(api.MaxContent)
		for i := range n.children {
			child := &n.children[i]
			child.id = u.number(&packUint, r.nextID-1)
			child.runes = int(u.number(&packUint, room))
			child.size = int(u.number(&packUint, room))
			room -= uint64(child.size)
			ok = ok && child.id != rootID && 0 < child.runes && child.runes <= child.size
		}
	}
	if !ok || !u.done() {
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
		cell = packArray.append(cell, 3)
		cell = packUint.append(cell, r.nextID)
		cell = packUint.append(cell, uint64(n.height))
	}
	if n.height == 0 {
		r.set(l.id, packStr.appendBytes(cell, n.text))
		return
	}
	cell = packArray.append(cell, uint64(3*len(n.children)))
	for i := range n.children {
		child := &n.children[i]
		cell = packUint.append(cell, child.id)
		cell = packUint.append(cell, uint64(child.runes))
		cell = packUint.append(cell, uint64(child.size))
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

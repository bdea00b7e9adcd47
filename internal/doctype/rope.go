package doctype

import (
	"slices"
	"unicode/utf8"
)

// A rope is a text held as a B-tree, during one call. It reads only the nodes
// that an edit passes through, and their neighbours when it must merge them.
//
// Between splices all leaves are equally deep, no node is above its maximum,
// no node but the root is under a quarter of it, and an inner node has two
// children or more. No decision depends on which nodes happen to be in memory,
// so the cells are the same however splices are grouped into calls.
type rope struct {
	textType
	cells Reader
	root  link
	// nextID is the first id never used. Those from firstNew on are not stored.
	nextID, firstNew uint64
	changed          map[uint64][]byte
}

// A link is what a parent knows of a child.
type link struct {
	id uint64
	// runes and size measure the text below, in code points and in bytes.
	runes, size int
	// node is nil until it is needed.
	node *node
}

// A node is a leaf, with height 0 and a text, or has children.
type node struct {
	height   int
	text     []byte
	children []link
	dirty    bool
}

// width is the measure of a node that limits bounds.
func (n *node) width() int { return len(n.text) + len(n.children) }

func (t textType) limits(n *node) (least, most int) {
	if n.height == 0 {
		return t.maxLeaf / 4, t.maxLeaf
	}
	return max(2, t.maxChildren/4), t.maxChildren
}

// measure brings the link up to date with its node.
func (l *link) measure() {
	l.runes, l.size = countRunes(l.node.text), len(l.node.text)
	for i := range l.node.children {
		l.runes += l.node.children[i].runes
		l.size += l.node.children[i].size
	}
}

// splice makes an edit that lies within the text.
func (r *rope) splice(s splice) error {
	if s.deleted == 0 && len(s.inserted) == 0 {
		return nil
	}
	root := &r.root
	if err := r.edit(root, s); err != nil {
		return err
	}
	for len(root.node.children) == 1 {
		only := &root.node.children[0]
		if err := r.load(only, root.node.height-1); err != nil {
			return err
		}
		r.release(only.id)
		root.node = only.node
		root.node.dirty = true
	}
	if root.size == 0 {
		root.node.height = 0
	}
	for r.overfull(root.node) {
		pieces := r.split(link{id: r.newID(), node: root.node})
		root.node = &node{height: root.node.height + 1, children: pieces, dirty: true}
	}
	return nil
}

// edit makes a splice below l, which is loaded. It may leave l's own node too
// full or too empty, for the parent to mend.
func (r *rope) edit(l *link, s splice) error {
	n := l.node
	n.dirty = true
	if n.height == 0 {
		from, to := s.position, s.position+s.deleted
		if l.runes != l.size {
			from = runeOffset(n.text, s.position)
			to = from + runeOffset(n.text[from:], s.deleted)
		}
		n.text = slices.Replace(n.text, from, to, s.inserted...)
		l.runes, l.size = l.runes-s.deleted+countRunes(s.inserted), len(n.text)
		return nil
	}
	i := 0
	for ; i < len(n.children)-1 && s.position >= n.children[i].runes; i++ {
		s.position -= n.children[i].runes
	}
	// The first child takes the insertion; later ones only lose text.
	for s.deleted > 0 || len(s.inserted) > 0 {
		child := &n.children[i]
		part := splice{s.position, min(s.deleted, child.runes-s.position), s.inserted}
		s = splice{deleted: s.deleted - part.deleted}
		if part.deleted == child.runes && len(part.inserted) == 0 {
			if err := r.drop(child, n.height-1); err != nil {
				return err
			}
			n.children = slices.Delete(n.children, i, i+1)
			continue
		}
		if err := r.load(child, n.height-1); err != nil {
			return err
		}
		if err := r.edit(child, part); err != nil {
			return err
		}
		i++
	}
	if err := r.mend(n); err != nil {
		return err
	}
	l.measure()
	return nil
}

// drop frees a subtree. A parent knows the ids of its leaves, so no leaf is
// read.
func (r *rope) drop(l *link, height int) error {
	if height > 0 {
		if err := r.load(l, height); err != nil {
			return err
		}
		for i := range l.node.children {
			if err := r.drop(&l.node.children[i], height-1); err != nil {
				return err
			}
		}
	}
	r.release(l.id)
	return nil
}

// mend brings n's children within their limits. An only child may stay
// underfull; but then so is n, and the merge that mends n mends the child.
func (r *rope) mend(n *node) error {
	for i := 0; i < len(n.children) && len(n.children) > 1; {
		if !r.underfull(n.children[i].node) {
			i++
			continue
		}
		i = min(i, len(n.children)-2)
		if err := r.merge(&n.children[i], &n.children[i+1], n.height-1); err != nil {
			return err
		}
		n.children = slices.Delete(n.children, i+1, i+2)
	}
	for i := len(n.children) - 1; i >= 0; i-- {
		if r.overfull(n.children[i].node) {
			n.children = slices.Replace(n.children, i, i+1, r.split(n.children[i])...)
		}
	}
	return nil
}

// A node that is not loaded has not changed, so it is within its limits.
func (r *rope) underfull(n *node) bool {
	if n == nil {
		return false
	}
	least, _ := r.limits(n)
	return n.width() < least
}

func (r *rope) overfull(n *node) bool {
	if n == nil {
		return false
	}
	_, most := r.limits(n)
	return n.width() > most
}

// merge moves everything in right to the end of left, and frees right.
func (r *rope) merge(left, right *link, height int) error {
	if err := r.load(left, height); err != nil {
		return err
	}
	if err := r.load(right, height); err != nil {
		return err
	}
	n := left.node
	n.text = append(n.text, right.node.text...)
	n.children = append(n.children, right.node.children...)
	n.dirty = true
	left.runes += right.runes
	left.size += right.size
	r.release(right.id)
	return r.mend(n)
}

// split cuts an overfull node into even pieces, of which the first keeps its
// id. They are at most about three quarters full, so that the edits after a
// large insertion do not each split a node again.
func (r *rope) split(l link) []link {
	n := l.node
	_, most := r.limits(n)
	width, target := n.width(), most*3/4
	pieces := make([]link, (width+target-1)/target)
	from := 0
	for i := range pieces {
		to := int(int64(width) * int64(i+1) / int64(len(pieces)))
		piece := &node{height: n.height, dirty: true}
		// The pieces share memory, so none may have room to grow in place.
		if n.height == 0 {
			for to < width && !utf8.RuneStart(n.text[to]) {
				to--
			}
			piece.text = n.text[from:to:to]
		} else {
			piece.children = n.children[from:to:to]
		}
		pieces[i] = link{id: l.id, node: piece}
		if i > 0 {
			pieces[i].id = r.newID()
		}
		pieces[i].measure()
		from = to
	}
	return pieces
}

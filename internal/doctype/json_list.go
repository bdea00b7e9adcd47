package doctype

// A list holds the entries of an array or object, in an AVL tree that never
// changes: an edit builds one new path from the root. The empty list is nil.
//
// The entries are in the leaves, of which there are three kinds:
//
//	single  one entry: item, with its label, if any, in text
//	run     one or more short entries as text, with the commas between them
//	hole    the slot of a member that was removed
type list struct {
	left, right *list
	text        []byte
	item        *value

	// width counts slots, and live those that are not holes.
	width, live int32
	// size is the length of the entries as JSON, with a comma after each.
	size int32
	// depth is that of the deepest entry.
	depth int16
	// height is 0 for a leaf.
	height int16
}

var hole = &list{width: 1}

func single(label []byte, item *value) *list {
	return &list{text: label, item: item, width: 1, live: 1, size: int32(len(label) + item.size() + 1), depth: int16(item.depth)}
}

// extend adds an entry of the given depth to a run that is being built. The
// text is that of the whole run.
func (l *list) extend(text []byte, depth int32) {
	l.text, l.size = text, int32(len(text)+1)
	l.width++
	l.live++
	l.depth = max(l.depth, int16(depth))
}

// takeRun makes a run of the next n entries of a cursor.
func takeRun(c *cursor, n int) *list {
	if n == 0 {
		return nil
	}
	run, start := &list{}, c.pos
	for range n {
		_, item := c.next()
		run.extend(c.text[start:c.pos-1], item.depth)
	}
	return run
}

func pair(left, right *list) *list {
	return &list{
		left: left, right: right,
		width:  left.width + right.width,
		live:   left.live + right.live,
		size:   left.size + right.size,
		depth:  max(left.depth, right.depth),
		height: max(left.height, right.height) + 1,
	}
}

func balanced(leaves []*list) *list {
	switch n := len(leaves); n {
	case 0:
		return nil
	case 1:
		return leaves[0]
	default:
		return pair(balanced(leaves[:n/2]), balanced(leaves[n/2:]))
	}
}

// join concatenates two lists of any heights.
func join(a, b *list) *list {
	switch {
	case a == nil:
		return b
	case b == nil:
		return a
	case a.height > b.height+1:
		return rotate(a.left, join(a.right, b))
	case b.height > a.height+1:
		return rotate(join(a, b.left), b.right)
	default:
		return pair(a, b)
	}
}

// rotate concatenates two lists whose heights differ by two at most.
func rotate(a, b *list) *list {
	switch {
	case a.height > b.height+1 && a.left.height >= a.right.height:
		return pair(a.left, pair(a.right, b))
	case a.height > b.height+1:
		return pair(pair(a.left, a.right.left), pair(a.right.right, b))
	case b.height > a.height+1 && b.right.height >= b.left.height:
		return pair(pair(a, b.left), b.right)
	case b.height > a.height+1:
		return pair(pair(a, b.left.left), pair(b.left.right, b.right))
	default:
		return pair(a, b)
	}
}

func (l *list) slots() int {
	if l == nil {
		return 0
	}
	return int(l.width)
}

func (l *list) count() int {
	if l == nil {
		return 0
	}
	return int(l.live)
}

// leaf returns the leaf that holds a slot, and the slot's place in it.
func (l *list) leaf(slot int) (*list, int) {
	for l.height > 0 {
		if n := l.left.slots(); slot < n {
			l = l.left
		} else {
			l, slot = l.right, slot-n
		}
	}
	return l, slot
}

// at returns the value in a slot that is not a hole.
func (l *list) at(slot int) *value {
	l, slot = l.leaf(slot)
	if l.item != nil {
		return l.item
	}
	c := cursor{text: l.text}
	for range slot {
		c.next()
	}
	_, item := c.next()
	return newValue(item)
}

// replace returns a version of l in which the entry in a slot has given way
// to what change makes of it. The entry is passed as a single.
func (l *list) replace(slot int, change func(old *list) *list) *list {
	switch {
	case l.item != nil:
		return change(l)
	case l.height == 0:
		c := cursor{text: l.text}
		before := takeRun(&c, slot)
		label, item := c.next()
		after := takeRun(&c, l.slots()-slot-1)
		return join(join(before, change(single(label, newValue(item)))), after)
	case slot < l.left.slots():
		return join(l.left.replace(slot, change), l.right)
	default:
		return join(l.left, l.right.replace(slot-l.left.slots(), change))
	}
}

// all reports whether ok holds for each value in turn, and stops at the first
// for which it does not.
func (l *list) all(ok func(*value) bool) bool {
	switch {
	case l.count() == 0:
		return true
	case l.height > 0:
		return l.left.all(ok) && l.right.all(ok)
	case l.item != nil:
		return ok(l.item)
	}
	for c := (cursor{text: l.text}); c.more(); {
		if _, item := c.next(); !ok(newValue(item)) {
			return false
		}
	}
	return true
}

// appendTo appends the entries, with a comma after each.
func (l *list) appendTo(dst []byte) []byte {
	switch {
	case l.count() == 0:
		return dst
	case l.height > 0:
		return l.right.appendTo(l.left.appendTo(dst))
	}
	dst = append(dst, l.text...)
	if l.item != nil {
		dst = l.item.appendTo(dst)
	}
	return append(dst, ',')
}

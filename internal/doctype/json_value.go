package doctype

// A value is JSON that never changes. An edit makes new versions of the
// containers on its path and shares all else, so a copy is one pointer, and
// the size and depth of a result are known before any of it is written out.
//
// A value starts as text. An array or object is opened, one level, when an
// operation first looks inside; all its copies then share that work.
type value struct {
	// raw has no text in a container that was made by an edit.
	raw
	// kind is the first byte of the value's JSON.
	kind   byte
	opened bool

	entries *list
	// An object's members stay in their slots, and a removed one leaves a
	// hole, so the versions of an object can share one index of the names that
	// it had when it was opened. A name in added overrides one in there.
	names *nameTable
	added *nameTrie

	// number keeps the result of canonicalNumber, since a test of a few bytes
	// can match a number written in millions.
	number *string
}

// An action is what an edit does at a place.
type action int

const (
	insert action = iota
	overwrite
	erase
)

func newValue(r raw) *value { return &value{raw: r, kind: r.text[0]} }

func (v *value) size() int {
	switch {
	case v.text != nil:
		return len(v.text)
	case v.entries.count() == 0:
		return len("[]")
	default:
		// Two brackets, and no comma after the last entry.
		return int(v.entries.size) + 1
	}
}

func (v *value) appendTo(dst []byte) []byte {
	if v.text != nil {
		return append(dst, v.text...)
	}
	dst = v.entries.appendTo(append(dst, v.kind))
	if v.entries.count() > 0 {
		dst = dst[:len(dst)-1]
	}
	if v.kind == '{' {
		return append(dst, '}')
	}
	return append(dst, ']')
}

// open indexes an array or object. Entries of up to small bytes stay together
// as runs of text, so memory follows the number of bytes and not of entries.
// Larger ones get a value of their own, so they are never read twice.
func (v *value) open(small int) {
	if v.opened {
		return
	}
	v.opened = true
	var (
		leaves []*list
		starts []int32
		run    list
	)
	endRun := func() {
		if run.width > 0 {
			leaves = append(leaves, new(run))
			run = list{}
		}
	}
	for c := v.raw.entries(); c.more(); {
		start := c.pos
		label, item := c.next()
		if label != nil {
			starts = append(starts, int32(start))
		}
		if len(label)+len(item.text) > small {
			endRun()
			leaves = append(leaves, single(label, newValue(item)))
			continue
		}
		if run.extend(v.text[start-int(run.size):c.pos-1], item.depth); len(run.text) >= small {
			endRun()
		}
	}
	endRun()
	v.entries = balanced(leaves)
	v.names = newNameTable(v.text, starts)
}

// find returns the slot of a member of an open object.
func (v *value) find(name []byte) (slot int, ok bool) {
	if slot, ok = v.added.find(name); !ok {
		slot, ok = v.names.find(name)
	}
	if ok {
		leaf, _ := v.entries.leaf(slot)
		ok = leaf.live > 0
	}
	return slot, ok
}

// with returns a version of an open container with the action taken.
func (v *value) with(at place, how action, item *value) *value {
	w := &value{kind: v.kind, opened: true, names: v.names, added: v.added}
	switch {
	case at.label != nil:
		w.added = v.added.with(nameOf(at.label), at.slot)
		w.entries = join(v.entries, single(at.label, item))
	case at.slot == v.entries.slots():
		w.entries = join(v.entries, single(nil, item))
	default:
		w.entries = v.entries.replace(at.slot, func(old *list) *list {
			switch {
			case how == erase && v.kind == '{':
				return hole
			case how == erase:
				return nil
			case how == insert && v.kind == '[':
				return join(single(nil, item), old)
			default:
				return single(old.text, item)
			}
		})
	}
	w.depth = 1
	if w.entries != nil {
		w.depth += int32(w.entries.depth)
	}
	return w
}

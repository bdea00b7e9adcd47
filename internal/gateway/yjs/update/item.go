package update

import (
	"encoding/json"
	"slices"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"
)

// kind says what a struct holds. The numbers are those of the encoding.
type kind byte

const (
	kindGC      kind = iota // only a length: its parent is gone
	kindDeleted             // a length and a place: its content is gone
	kindJSON
	kindBinary
	kindText
	kindEmbed
	kindFormat
	kindType
	kindValues
	kindSubdoc
	kindSkip // not a struct, but the clocks between two
)

// A struct is encoded as
//
//	info  [origin]  [right origin]  [parent [key]]  content
//
// where info is a kind and these flags. Only a struct with neither origin
// names its parent; the others take parent and key from a neighbour.
const (
	kindMask  = 0x1f
	hasKey    = 0x20
	hasRight  = 0x40
	hasOrigin = 0x80
)

// The shared types that carry a name, and the last that Yjs knows.
const (
	typeXMLElement = 3
	typeXMLHook    = 5
	lastType       = 6
)

// id names one element: a UTF-16 code unit, a value, or a mark.
type id struct{ client, clock uint64 }

// item is a decoded struct: length elements that one client made in a row,
// each inserted after the one before.
type item struct {
	id
	length uint64
	kind   kind
	flags  byte
	// origin and right were its neighbours when it was made.
	origin, right id
	// parent is the encoded parent and key.
	parent []byte
	// body is the encoded content, without the length of a text or a list.
	body []byte
	// halved says that a text starts with the second half of a surrogate
	// pair, which body does not hold.
	halved bool
}

func (it *item) end() uint64 { return it.clock + it.length }

// readItem reads the struct that starts at an id.
func readItem(r *lib0.Reader, at id) item {
	info := r.Byte()
	it := item{id: at, kind: kind(info & kindMask)}
	if it.kind == kindGC || it.kind == kindSkip {
		it.length = r.Uint()
	} else {
		it.readPlace(r, info)
		it.readContent(r)
	}
	if it.length == 0 {
		r.Failf("a struct is empty")
	}
	if it.end() > lib0.MaxUint {
		r.Failf("a clock exceeds 53 bits")
	}
	return it
}

func (it *item) readPlace(r *lib0.Reader, info byte) {
	if info&hasOrigin != 0 {
		it.origin = it.readReference(r)
	}
	if info&hasRight != 0 {
		it.right = it.readReference(r)
	}
	if it.flags = info & (hasOrigin | hasRight); it.flags != 0 {
		return
	}
	start := r.Rest
	switch r.Uint() {
	case 0:
		it.readReference(r)
	case 1:
		r.Text() // the name of a root type
	default:
		r.Failf("a struct has an unknown kind of parent")
	}
	if it.flags = info & hasKey; it.flags != 0 {
		r.Text()
	}
	it.parent = r.Since(start)
}

// readReference refuses the struct's own future. Yjs waits for what another
// client has yet to send, but throws on this, at every load from then on.
func (it *item) readReference(r *lib0.Reader) id {
	to := id{r.Uint(), r.Uint()}
	if to.client == it.client && to.clock >= it.clock {
		r.Failf("a struct refers to itself or to a later one")
	}
	return to
}

func (it *item) readContent(r *lib0.Reader) {
	start := r.Rest
	it.length = 1
	switch it.kind {
	case kindDeleted:
		it.length = r.Uint()
		return
	case kindText:
		it.body = r.Text()
		it.length = codeUnits(it.body)
		return
	case kindJSON, kindValues:
		it.length = uint64(r.Count())
		start = r.Rest
		skipElements(r, it.kind, it.length)
	case kindBinary:
		r.Bytes()
	case kindEmbed:
		r.JSON()
	case kindFormat:
		r.Text()
		r.JSON()
	case kindType:
		if t := r.Uint(); t == typeXMLElement || t == typeXMLHook {
			r.Text()
		} else if t > lastType {
			r.Failf("there is no shared type %d", t)
		}
	case kindSubdoc:
		if r.Text(); r.Value() != lib0.TagObject {
			r.Failf("the options of a subdocument are not an object")
		}
	default:
		r.Failf("there is no kind of struct %d", it.kind)
	}
	it.body = r.Since(start)
}

func skipElements(r *lib0.Reader, k kind, n uint64) {
	for ; n > 0 && r.Err == nil; n-- {
		if k == kindValues {
			r.Value()
		} else if text := r.Text(); string(text) != "undefined" && !json.Valid(text) {
			r.Failf("a value is not JSON")
		}
	}
}

// codeUnits returns the length in UTF-16 of valid UTF-8.
func codeUnits(text []byte) (n uint64) {
	for _, b := range text {
		if b >= 0xf0 {
			n += 2
		} else if utf8.RuneStart(b) {
			n++
		}
	}
	return n
}

// append encodes an item that is not halved.
func (it *item) append(dst []byte) []byte {
	dst = append(dst, byte(it.kind)|it.flags)
	if it.flags&hasOrigin != 0 {
		dst = lib0.AppendUint(lib0.AppendUint(dst, it.origin.client), it.origin.clock)
	}
	if it.flags&hasRight != 0 {
		dst = lib0.AppendUint(lib0.AppendUint(dst, it.right.client), it.right.clock)
	}
	dst = append(dst, it.parent...)
	switch it.kind {
	case kindText:
		dst = lib0.AppendUint(dst, uint64(len(it.body)))
	case kindGC, kindSkip, kindDeleted, kindJSON, kindValues:
		dst = lib0.AppendUint(dst, it.length)
	}
	return append(dst, it.body...)
}

// cut removes the first n elements, where 0 < n ≤ length, and returns them. It
// takes time in proportion to n, so that many cuts in one struct stay linear.
func (it *item) cut(n uint64) item {
	front := *it
	front.length, front.halved = n, false
	switch {
	case it.kind == kindText && (n < it.length || it.halved):
		front.body = it.cutText(n)
	case (it.kind == kindJSON || it.kind == kindValues) && n < it.length:
		r := lib0.Reader{Rest: it.body}
		skipElements(&r, it.kind, n)
		front.body, it.body = r.Since(it.body), r.Rest
	}
	it.clock, it.length = it.clock+n, it.length-n
	if it.kind != kindGC {
		it.flags, it.origin, it.parent = it.flags&hasRight|hasOrigin, id{it.client, it.clock - 1}, nil
	}
	return front
}

// cutText does as Yjs does with a surrogate pair that it must cut: each half
// becomes U+FFFD, which keeps the lengths.
func (it *item) cutText(n uint64) []byte {
	const half = string(utf8.RuneError)
	var before []byte
	if it.halved {
		before, n, it.halved = []byte(half), n-1, false
	}
	size := 0
	for n > 0 {
		_, width := utf8.DecodeRune(it.body[size:])
		units := codeUnits(it.body[size : size+width])
		if it.halved = units > n; it.halved {
			break
		}
		size, n = size+width, n-units
	}
	front := it.body[:size]
	it.body = it.body[size:]
	if it.halved {
		it.body = it.body[utf8.UTFMax:]
		return slices.Concat(before, front, []byte(half))
	}
	if before != nil {
		return append(before, front...)
	}
	return front
}

// continues reports whether it is what cut would leave of a struct that
// started with before. Yjs then places the two as it would place that struct.
func (it *item) continues(before *item) bool {
	if it.kind != before.kind || it.clock != before.end() {
		return false
	}
	switch it.kind {
	case kindGC:
		return true
	case kindDeleted, kindText, kindJSON, kindValues:
		return it.flags == before.flags&hasRight|hasOrigin && it.origin == id{it.client, it.clock - 1} && it.right == before.right
	default:
		return false
	}
}

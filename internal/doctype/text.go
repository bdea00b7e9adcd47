package doctype

import (
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
)

// textType is a string that is edited by splices and stored as a rope. Its
// fields bound the rope's nodes.
type textType struct {
	// maxLeaf is in bytes, and at least 16.
	maxLeaf int
	// maxChildren is at least 4.
	maxChildren int
}

// A splice replaces deleted code points, from position on, with inserted.
type splice struct {
	position, deleted int
	inserted          []byte
}

func (t textType) Apply(cells Reader, patches [][]byte) (Change, error) {
	r, err := t.open(cells)
	if err != nil {
		return Change{}, err
	}
	for i, patch := range patches {
		splices, refusal := splicesOf(patch)
		if refusal != nil {
			return Change{}, inPatch(refusal, i, len(patches))
		}
		for n := 1; splices.more(); n++ {
			_, entry := splices.next()
			s, refusal := parseSplice(entry, r.root.runes)
			if refusal != nil {
				return Change{}, inPatch(within(refusal, "splice %d", n), i, len(patches))
			}
			// How many bytes a splice deletes is known only once it is made.
			if err := r.splice(s); err != nil {
				return Change{}, err
			}
			if r.root.size > api.MaxContent {
				return Change{}, inPatch(within(contentTooLarge(r.root.size), "splice %d", n), i, len(patches))
			}
		}
	}
	r.flush(&r.root)
	return Change{Cells: r.changed, Size: r.root.size}, nil
}

func (t textType) Load(content []byte) (Change, error) {
	if !utf8.Valid(content) {
		return Change{}, api.Errorf(api.Invalid, "the content is not UTF-8; encode it as UTF-8")
	}
	r, err := t.open(noCells{})
	if err == nil {
		err = r.splice(splice{inserted: content})
	}
	if err != nil {
		return Change{}, err
	}
	r.flush(&r.root)
	return Change{Cells: r.changed, Size: r.root.size}, nil
}

type noCells struct{}

func (noCells) Cell(uint64) ([]byte, error) { return nil, nil }

func (t textType) Content(cells Reader) ([]byte, error) {
	r, err := t.open(cells)
	if err != nil {
		return nil, err
	}
	return r.appendText(make([]byte, 0, r.root.size), r.root.node)
}

func splicesOf(patch []byte) (cursor, *api.Error) {
	text, refusal := normalize(patch)
	if refusal != nil {
		return cursor{}, refusal
	}
	if text[0] != '[' {
		return cursor{}, api.Errorf(api.BadPatch, `%s is not a text patch; send an array of splices, such as [[0,0,"hello"]]`, excerpt(text))
	}
	return raw{text: text}.entries(), nil
}

// parseSplice reads a splice for a text of the given length in code points.
// It overwrites entry.
func parseSplice(entry raw, length int) (splice, *api.Error) {
	var parts [3][]byte
	ok := entry.text[0] == '['
	if ok {
		c := entry.entries()
		for i := 0; i < len(parts) && c.more(); i++ {
			_, part := c.next()
			parts[i] = part.text
		}
		ok = !c.more() && parts[2] != nil && parts[2][0] == '"'
	}
	if !ok {
		return splice{}, api.Errorf(api.BadPatch, `%s is not [position, deleted, "inserted"]; send an array of such splices, such as [[0,0,"hello"]]`, excerpt(entry.text))
	}
	var counts [2]int
	for i, what := range [...]string{"position", "number to delete"} {
		if counts[i], ok = parseCount(parts[i]); !ok {
			return splice{}, api.Errorf(api.BadPatch, "the %s is %s; give a whole number, 0 or more, in plain digits", what, excerpt(parts[i]))
		}
	}
	const wayOut = "count in code points, not bytes or UTF-16 units, and base the patch on the latest content"
	switch position, deleted := counts[0], counts[1]; {
	case position > length:
		return splice{}, api.Errorf(api.BadPatch, "position %s is past the end of the text, whose length is %d; %s", excerpt(parts[0]), length, wayOut)
	case deleted > length-position:
		return splice{}, api.Errorf(api.BadPatch, "deleting %s from position %d goes past the end of the text, whose length is %d; %s", excerpt(parts[1]), position, length, wayOut)
	default:
		return splice{position, deleted, unquote(parts[2])}, nil
	}
}

// countRunes returns the number of code points in valid UTF-8.
func countRunes(text []byte) int {
	n := 0
	for _, c := range text {
		if utf8.RuneStart(c) {
			n++
		}
	}
	return n
}

// runeOffset returns where code point n starts in valid UTF-8, or its length
// if it has only n.
func runeOffset(text []byte, n int) int {
	for i, c := range text {
		if utf8.RuneStart(c) {
			if n == 0 {
				return i
			}
			n--
		}
	}
	return len(text)
}

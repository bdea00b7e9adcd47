package doctype

import (
	"bytes"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
)

const readAgain = "base the patch on the latest content"

// A pointer is an RFC 6901 JSON Pointer, and how far it has been followed. It
// keeps the escapes of a normal JSON string, as do the names it is compared
// with; none of those holds a / or a ~.
type pointer struct {
	text []byte
	pos  int
}

// parsePointer reads the JSON text of the given member of an operation.
func parsePointer(member string, quoted []byte) (pointer, *api.Error) {
	const wayOut = `give a JSON Pointer such as "/items/0", or "" for the whole content`
	if quoted == nil {
		return pointer{}, api.Errorf(api.BadPatch, `"%s" is missing; %s`, member, wayOut)
	}
	if quoted[0] != '"' || len(quoted) > 2 && quoted[1] != '/' {
		return pointer{}, api.Errorf(api.BadPatch, `"%s" is %s; %s`, member, excerpt(quoted), wayOut)
	}
	for i, c := range quoted {
		if c == '~' && quoted[i+1] != '0' && quoted[i+1] != '1' {
			return pointer{}, api.Errorf(api.BadPatch, `"%s" is %s, which has a bare ~; within a name, write ~0 for ~ and ~1 for /`, member, excerpt(quoted))
		}
	}
	return pointer{text: quoted[1 : len(quoted)-1]}, nil
}

func (p *pointer) done() bool { return p.pos == len(p.text) }

// A place is where an entry is, or is to go, in an array or object.
type place struct {
	slot int
	// label is set for a member that does not exist yet.
	label []byte
}

// follow takes the next token of p into v. If adding is set, the last token
// may name an entry that does not exist yet.
func (e *editor) follow(p *pointer, v *value, adding bool) (place, *api.Error) {
	parent := p.text[:p.pos]
	token, _, _ := bytes.Cut(p.text[p.pos+1:], []byte("/"))
	p.pos += 1 + len(token)
	adding = adding && p.done()

	var problem string
	switch v.kind {
	case '{':
		e.visit(v)
		name := unescapeToken(token)
		if slot, ok := v.find(name); ok {
			return place{slot: slot}, nil
		}
		if adding {
			label := append(make([]byte, 0, len(name)+3), '"')
			return place{v.entries.slots(), append(append(label, name...), '"', ':')}, nil
		}
		problem = fmt.Sprintf(`has no member "%s"; add that first, or %s`, excerpt(name), readAgain)
	case '[':
		e.visit(v)
		length := v.entries.slots()
		index, ok := parseCount(token)
		if string(token) == "-" {
			index, ok = length, true
		}
		switch {
		case !ok:
			problem = fmt.Sprintf(`is an array and "%s" is not an index; give digits with no sign or leading zero, or - to append`, excerpt(token))
		case index < length || index == length && adding:
			return place{slot: index}, nil
		default:
			problem = fmt.Sprintf(`is an array of length %d, so "%s" is past its end; count from 0, and %s`, length, excerpt(token), readAgain)
		}
	default:
		problem = "is neither an object nor an array; replace it with one, or " + readAgain
	}
	return place{}, api.Errorf(api.BadPatch, `cannot reach "%s": the value at "%s" %s`, excerpt(p.text), excerpt(parent), problem)
}

func unescapeToken(token []byte) []byte {
	if bytes.IndexByte(token, '~') < 0 {
		return token
	}
	token = bytes.ReplaceAll(token, []byte("~1"), []byte("/"))
	return bytes.ReplaceAll(token, []byte("~0"), []byte("~"))
}

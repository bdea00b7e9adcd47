package doctype

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
)

// The one-letter escapes of normal JSON, and the characters they stand for.
const (
	escapeLetters = `"\bfnrt`
	escapedChars  = "\"\\\b\f\n\r\t"
)

// normalize checks that a patch is JSON, and returns a copy in normal form: no
// space between tokens, and no escape in a string but those that JSON demands,
// each in its shortest spelling. Equal strings then have equal bytes, and the
// rest of the package can walk the text without checking it again.
//
// It also refuses what parsers disagree about: half a surrogate pair, and an
// object in which a name repeats.
func normalize(patch []byte) ([]byte, *api.Error) {
	// This keeps every offset and size within 32 bits.
	if len(patch) > api.MaxContent {
		return nil, api.Errorf(api.TooLarge, "the patch has %d bytes, more than any content may have; send several smaller patches", len(patch))
	}
	n := normalizer{in: patch, out: make([]byte, 0, len(patch))}
	if refusal := n.value(0); refusal != nil {
		return nil, refusal
	}
	if n.skipSpace(); n.pos < len(n.in) {
		return nil, n.expected("the end of the patch")
	}
	if n.repeated != nil {
		return nil, api.Errorf(api.BadPatch, "an object in the patch has two members named %s; keep one", excerpt(n.repeated))
	}
	return n.out, nil
}

type normalizer struct {
	in, out []byte
	pos     int
	// names holds the names so far of all the objects that are still open.
	names    [][]byte
	repeated []byte
}

func (n *normalizer) expected(what string) *api.Error {
	found := "it ends"
	if n.pos < len(n.in) {
		r, size := utf8.DecodeRune(n.in[n.pos:])
		if r == utf8.RuneError && size == 1 {
			return n.notUTF8()
		}
		// %q would follow the Unicode tables of the Go release.
		found = fmt.Sprintf("it has %+q", r)
	}
	return api.Errorf(api.Invalid, "the patch is not JSON: at offset %d %s, where %s should be; correct it or use a JSON encoder", n.pos, found, what)
}

func (n *normalizer) notUTF8() *api.Error {
	return api.Errorf(api.Invalid, "the patch is not UTF-8: it has the byte %#x at offset %d; encode it as UTF-8", n.in[n.pos], n.pos)
}

// peek returns the next byte, or at the end 0, which JSON allows nowhere.
func (n *normalizer) peek() byte {
	if n.pos == len(n.in) {
		return 0
	}
	return n.in[n.pos]
}

// accept copies the next byte if it is c.
func (n *normalizer) accept(c byte) bool {
	if n.peek() != c {
		return false
	}
	n.out = append(n.out, c)
	n.pos++
	return true
}

func (n *normalizer) skipSpace() {
	for c := n.peek(); c == ' ' || c == '\n' || c == '\t' || c == '\r'; c = n.peek() {
		n.pos++
	}
}

// value copies one value, which lies inside depth containers.
func (n *normalizer) value(depth int) *api.Error {
	n.skipSpace()
	switch c := n.peek(); {
	case c == '[':
		return n.container('[', ']', depth+1)
	case c == '{':
		return n.container('{', '}', depth+1)
	case c == '"':
		return n.string()
	case c == '-' || isDigit(c):
		return n.number()
	}
	for _, word := range [...]string{"true", "false", "null"} {
		if bytes.HasPrefix(n.in[n.pos:], []byte(word)) {
			n.out = append(n.out, word...)
			n.pos += len(word)
			return nil
		}
	}
	return n.expected("a value")
}

func (n *normalizer) container(opener, closer byte, depth int) *api.Error {
	if depth > api.MaxDepth {
		return api.Errorf(api.TooLarge, "the patch is nested more than %d deep at offset %d; flatten it", api.MaxDepth, n.pos)
	}
	n.accept(opener)
	if n.skipSpace(); n.accept(closer) {
		return nil
	}
	outer := len(n.names)
	for more := true; more; more = n.accept(',') {
		if opener == '{' {
			if refusal := n.name(); refusal != nil {
				return refusal
			}
		}
		if refusal := n.value(depth); refusal != nil {
			return refusal
		}
		n.skipSpace()
	}
	if !n.accept(closer) {
		return n.expected(fmt.Sprintf("',' or '%c'", closer))
	}
	names := n.names[outer:]
	slices.SortFunc(names, bytes.Compare)
	for i := 1; i < len(names) && n.repeated == nil; i++ {
		if bytes.Equal(names[i-1], names[i]) {
			n.repeated = names[i]
		}
	}
	n.names = n.names[:outer]
	return nil
}

// name copies a member's name and the colon after it.
func (n *normalizer) name() *api.Error {
	if n.skipSpace(); n.peek() != '"' {
		return n.expected("a name in double quotes")
	}
	start := len(n.out)
	if refusal := n.string(); refusal != nil {
		return refusal
	}
	n.names = append(n.names, n.out[start:])
	if n.skipSpace(); !n.accept(':') {
		return n.expected("':'")
	}
	return nil
}

func (n *normalizer) number() *api.Error {
	n.accept('-')
	ok := n.accept('0') || n.digits()
	if ok && n.accept('.') {
		ok = n.digits()
	}
	if ok && (n.accept('e') || n.accept('E')) {
		_ = n.accept('+') || n.accept('-')
		ok = n.digits()
	}
	if !ok {
		return n.expected("a digit")
	}
	return nil
}

func (n *normalizer) digits() bool {
	start := n.pos
	for isDigit(n.peek()) {
		n.pos++
	}
	n.out = append(n.out, n.in[start:n.pos]...)
	return n.pos > start
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func (n *normalizer) string() *api.Error {
	n.accept('"')
	for {
		start := n.pos
		for c := n.peek(); c >= ' ' && c != '"' && c != '\\'; c = n.peek() {
			size := 1
			if c >= utf8.RuneSelf {
				if _, size = utf8.DecodeRune(n.in[n.pos:]); size == 1 {
					return n.notUTF8()
				}
			}
			n.pos += size
		}
		n.out = append(n.out, n.in[start:n.pos]...)
		if n.accept('"') {
			return nil
		}
		if n.peek() != '\\' {
			return n.expected(`a closing quote or an escape such as \n`)
		}
		r, refusal := n.escape()
		if refusal != nil {
			return refusal
		}
		n.out = appendEscaped(n.out, r)
	}
}

// escape reads an escape, or the two that make a surrogate pair.
func (n *normalizer) escape() (rune, *api.Error) {
	start := n.pos
	r, ok := n.codeUnit()
	if !ok {
		n.pos++
		i := strings.IndexByte(escapeLetters+"/", n.peek())
		if i < 0 {
			return 0, n.expected(`one of "\/bfnrt, or u and four hex digits,`)
		}
		n.pos++
		return rune((escapedChars + "/")[i]), nil
	}
	if utf16.IsSurrogate(r) {
		low, _ := n.codeUnit()
		if r = utf16.DecodeRune(r, low); r == utf8.RuneError {
			return 0, api.Errorf(api.Invalid, "the patch is not Unicode text: %s at offset %d is half of a surrogate pair; do not cut a string inside a character", n.in[start:start+6], start)
		}
	}
	return r, nil
}

// codeUnit reads \u and four hex digits, or nothing.
func (n *normalizer) codeUnit() (rune, bool) {
	rest := n.in[n.pos:]
	if len(rest) < 6 || rest[0] != '\\' || rest[1] != 'u' {
		return 0, false
	}
	unit, err := strconv.ParseUint(string(rest[2:6]), 16, 16)
	if err != nil {
		return 0, false
	}
	n.pos += 6
	return rune(unit), true
}

const hexDigits = "0123456789abcdef"

func appendEscaped(dst []byte, r rune) []byte {
	if i := strings.IndexRune(escapedChars, r); i >= 0 {
		return append(dst, '\\', escapeLetters[i])
	}
	if r < ' ' {
		return append(dst, '\\', 'u', '0', '0', hexDigits[r>>4], hexDigits[r&15])
	}
	return utf8.AppendRune(dst, r)
}

// unquote returns the characters of a string in normal form. It overwrites s.
func unquote(s []byte) []byte {
	rest := s[1 : len(s)-1]
	out := rest[:0]
	for {
		i := bytes.IndexByte(rest, '\\')
		if i < 0 {
			return append(out, rest...)
		}
		out, rest = append(out, rest[:i]...), rest[i:]
		if rest[1] == 'u' {
			c := strings.IndexByte(hexDigits, rest[4])<<4 | strings.IndexByte(hexDigits, rest[5])
			out, rest = append(out, byte(c)), rest[6:]
		} else {
			out, rest = append(out, escapedChars[strings.IndexByte(escapeLetters, rest[1])]), rest[2:]
		}
	}
}

package doctype

import "bytes"

// raw is one JSON value in the normal form that normalize gives.
type raw struct {
	text []byte
	// spans may describe containers inside text, outer before inner and from
	// left to right. A cursor steps over those without reading them.
	spans []span
	// depth is 0 for a scalar, and for a container 1 more than its deepest
	// entry.
	depth int32
}

// A span describes one array or object in a text.
type span struct {
	// offset counts from the start of the container that holds this one.
	offset, size, depth int32
	// inner is the number of spans, next in the slice, that lie inside this one.
	inner int32
}

// outline returns text with a span for each container of more than small
// bytes. Without them, a walk down n levels would read the text n times.
func outline(text []byte, small int) raw {
	type opened struct{ start, span int }
	var (
		// The first span stands for a container around the text.
		spans = make([]span, 1, 8)
		stack = make([]opened, 1, 8)
	)
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '"':
			i = stringEnd(text, i) - 1
		case '[', '{':
			spans = append(spans, span{offset: int32(i - stack[len(stack)-1].start), depth: 1})
			stack = append(stack, opened{i, len(spans) - 1})
		case ']', '}':
			o := stack[len(stack)-1]
			stack = stack[:len(stack)-1]
			s, parent := &spans[o.span], &spans[stack[len(stack)-1].span]
			s.size, s.inner = int32(i+1-o.start), int32(len(spans)-o.span-1)
			parent.depth = max(parent.depth, s.depth+1)
			if int(s.size) <= small && o.start > 0 {
				spans = spans[:o.span]
			}
		}
	}
	if len(spans) == 1 {
		return raw{text: text}
	}
	return raw{text: text, spans: spans[2:], depth: spans[1].depth}
}

// stringEnd returns the offset just past the string that starts at start.
func stringEnd(text []byte, start int) int {
	for i := start + 1; ; i++ {
		i += bytes.IndexByte(text[i:], '"')
		plain := i - 1
		for text[plain] == '\\' {
			plain--
		}
		// Backslashes escape each other in pairs.
		if backslashes := i - 1 - plain; backslashes%2 == 0 {
			return i + 1
		}
	}
}

// A cursor walks entries that are separated by commas: the elements of an
// array or the members of an object.
type cursor struct {
	text  []byte
	spans []span
	pos   int
}

// entries returns a cursor at the first entry of an array or object.
func (r raw) entries() cursor {
	return cursor{text: r.text[:len(r.text)-1], spans: r.spans, pos: 1}
}

func (c *cursor) more() bool { return c.pos < len(c.text) }

// next returns an entry. The label is `"name":`, or nil in an array.
func (c *cursor) next() (label []byte, v raw) {
	start := c.pos
	v = c.value()
	if c.more() && c.text[c.pos] == ':' {
		c.pos++
		label = c.text[start:c.pos]
		v = c.value()
	}
	c.pos++
	return label, v
}

func (c *cursor) value() (v raw) {
	text, end := c.text, c.pos
	switch first := text[end]; {
	case first == '"':
		end = stringEnd(text, end)
	case first != '[' && first != '{':
		for end < len(text) && text[end] != ',' {
			end++
		}
	case len(c.spans) > 0 && int(c.spans[0].offset) == end:
		s := c.spans[0]
		v.spans, c.spans = c.spans[1:1+s.inner], c.spans[1+s.inner:]
		v.depth = s.depth
		end += int(s.size)
	default:
		end, v.depth = containerEnd(text, end)
	}
	v.text, c.pos = text[c.pos:end], end
	return v
}

// containerEnd returns the offset just past the array or object that starts at
// start, and its depth.
func containerEnd(text []byte, start int) (end int, depth int32) {
	var level int32
	for i := start; ; i++ {
		switch text[i] {
		case '"':
			i = stringEnd(text, i) - 1
		case '[', '{':
			level++
			depth = max(depth, level)
		case ']', '}':
			if level--; level == 0 {
				return i + 1, depth
			}
		}
	}
}

// nameOf returns the name in a label, still escaped.
func nameOf(label []byte) []byte { return label[1 : len(label)-2] }

// beyondContent exceeds every valid position, length and index.
const beyondContent = 1 << 30

// parseCount reads a whole number that has no sign and no leading zero. It
// gives beyondContent for any number above that.
func parseCount(text []byte) (n int, ok bool) {
	if len(text) == 0 || len(text) > 1 && text[0] == '0' {
		return 0, false
	}
	for _, c := range text {
		if !isDigit(c) {
			return 0, false
		}
		n = int(min(int64(n)*10+int64(c-'0'), beyondContent))
	}
	return n, true
}

package wire

import (
	"errors"
	"fmt"
)

// The codec recurses on nesting and allocates for each element, however small
// its encoding. These bounds are far above any value of ours, and keep the
// cost of decoding a hostile one in proportion to its size.
const (
	maxDepth    = 32
	maxElements = 1 << 20
)

var errTruncated = errors.New("msgpack: the value is cut short")

// measure returns the length of the first value in data, having checked that
// it is whole and within the bounds.
func measure(data []byte) (int, error) {
	var left [maxDepth + 1]uint64 // elements still to come at each depth
	left[0] = 1
	pos, depth, elements := uint64(0), 0, uint64(0)
	for {
		for left[depth] == 0 {
			if depth == 0 {
				return int(pos), nil
			}
			depth--
		}
		left[depth]--
		size, children, err := header(data[pos:])
		if err != nil {
			return 0, err
		}
		if pos += size; pos > uint64(len(data)) {
			return 0, errTruncated
		}
		if children == 0 {
			continue
		}
		if elements += children; elements > maxElements {
			return 0, fmt.Errorf("msgpack: the value has more than %d elements", maxElements)
		}
		if depth++; depth > maxDepth {
			return 0, fmt.Errorf("msgpack: the value is nested more than %d deep", maxDepth)
		}
		left[depth] = children
	}
}

// header returns the size of the element that starts data, without its
// children, and the number of those.
func header(data []byte) (size, children uint64, err error) {
	if len(data) == 0 {
		return 0, 0, errTruncated
	}
	// counted reads a big-endian length of the given width after the tag.
	counted := func(width uint64) (n uint64) {
		if size = 1 + width; uint64(len(data)) < size {
			err = errTruncated
			return 0
		}
		for _, b := range data[1:size] {
			n = n<<8 | uint64(b)
		}
		return n
	}
	var payload uint64
	switch tag := data[0]; {
	case tag <= 0x7f, tag >= 0xe0, tag == 0xc0, tag == 0xc2, tag == 0xc3: // small integer, nil, boolean
		size = 1
	case tag <= 0x8f: // small map
		size, children = 1, 2*uint64(tag&0x0f)
	case tag <= 0x9f: // small array
		size, children = 1, uint64(tag&0x0f)
	case tag <= 0xbf: // short string
		size, payload = 1, uint64(tag&0x1f)
	case tag == 0xc1:
		err = errors.New("msgpack: 0xc1 starts no value")
	case tag <= 0xc6: // bytes
		payload = counted(1 << (tag - 0xc4))
	case tag <= 0xc9: // extension
		// The codec takes the next value for the content of an empty one, so a
		// flat run of them would nest without bound.
		if payload = counted(1<<(tag-0xc7)) + 1; payload == 1 && err == nil {
			err = errors.New("msgpack: an extension is empty")
		}
	case tag <= 0xcb: // float
		size, payload = 1, 4<<(tag-0xca)
	case tag <= 0xd3: // integer
		size, payload = 1, 1<<(tag&3)
	case tag <= 0xd8: // short extension
		size, payload = 2, 1<<(tag-0xd4)
	case tag <= 0xdb: // string
		payload = counted(1 << (tag - 0xd9))
	case tag <= 0xdd: // array
		children = counted(2 << (tag - 0xdc))
	default: // map
		children = 2 * counted(2<<(tag-0xde))
	}
	return size + payload, children, err
}

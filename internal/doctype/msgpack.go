package doctype

import (
	"encoding/binary"
	"math"
)

// Cells are msgpack, written and read here and not by package wire: this is
// the hot path of a text update, and the exact bytes must not change with the
// version of a library. Each value has its shortest encoding.

// A family is the tags with which msgpack encodes one kind of number or
// length.
type family struct {
	// A number below fixed is added to base, to give a single byte.
	base, fixed byte
	// wide holds the tags for 1, 2, 4 and 8 further bytes; 0 if there is none.
	wide [4]byte
}

var (
	packUint  = family{0x00, 128, [4]byte{0xcc, 0xcd, 0xce, 0xcf}}
	packArray = family{0x90, 16, [4]byte{0, 0xdc, 0xdd, 0}}
	packStr   = family{0xa0, 32, [4]byte{0xd9, 0xda, 0xdb, 0}}
	packBin   = family{0, 0, [4]byte{0xc4, 0xc5, 0xc6, 0}}
)

func (f *family) append(dst []byte, n uint64) []byte {
	switch {
	case n < uint64(f.fixed):
		return append(dst, f.base+byte(n))
	case n <= math.MaxUint8 && f.wide[0] != 0:
		return append(dst, f.wide[0], byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(dst, f.wide[1]), uint16(n))
	case n <= math.MaxUint32:
		return binary.BigEndian.AppendUint32(append(dst, f.wide[2]), uint32(n))
	default:
		return binary.BigEndian.AppendUint64(append(dst, f.wide[3]), n)
	}
}

func (f *family) appendBytes(dst, b []byte) []byte {
	return append(f.append(dst, uint64(len(b))), b...)
}

// An unpacker reads the values in a cell. Whatever it cannot read is zero, so
// its user need only ask done at the end.
type unpacker struct {
	rest   []byte
	failed bool
}

// number reads a number or a length that is at most limit.
func (u *unpacker) number(f *family, limit uint64) uint64 {
	n, size := f.read(u.rest)
	if size == 0 || n > limit {
		u.failed = true
		return 0
	}
	u.rest = u.rest[size:]
	return n
}

// read returns the number that starts data and its size, 0 if there is none.
func (f *family) read(data []byte) (n uint64, size int) {
	if len(data) == 0 {
		return 0, 0
	}
	if short := data[0] - f.base; short < f.fixed {
		return uint64(short), 1
	}
	for i, tag := range f.wide {
		if size = 1 + 1<<i; tag != 0 && tag == data[0] && size <= len(data) {
			for _, b := range data[1:size] {
				n = n<<8 | uint64(b)
			}
			return n, size
		}
	}
	return 0, 0
}

// bytes returns a part of the cell, not a copy.
func (u *unpacker) bytes(f *family) []byte {
	n := u.number(f, math.MaxUint32)
	if n > uint64(len(u.rest)) {
		u.failed = true
		return nil
	}
	b := u.rest[:n:n]
	u.rest = u.rest[n:]
	return b
}

// array reads the start of an array that must have n elements.
func (u *unpacker) array(n uint64) {
	if u.number(&packArray, n) != n {
		u.failed = true
	}
}

// done reports whether the cell held what was read and nothing more.
func (u *unpacker) done() bool { return !u.failed && len(u.rest) == 0 }

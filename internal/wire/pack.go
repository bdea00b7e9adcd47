package wire

import (
	"encoding/binary"
	"math"
)

// The functions here write and read msgpack without reflection, for hot paths
// and for bytes that must not change with the version of a library. Each value
// gets its shortest encoding.

// A Family is the tags with which msgpack encodes one kind of number or length.
type Family struct {
	// A number below fixed is added to base, to give a single byte.
	base, fixed byte
	// wide holds the tags for 1, 2, 4 and 8 further bytes; 0 if there is none.
	wide [4]byte
}

// The families.
var (
	Uint  = Family{0x00, 128, [4]byte{0xcc, 0xcd, 0xce, 0xcf}}
	Array = Family{0x90, 16, [4]byte{0, 0xdc, 0xdd, 0}}
	Map   = Family{0x80, 16, [4]byte{0, 0xde, 0xdf, 0}}
	Str   = Family{0xa0, 32, [4]byte{0xd9, 0xda, 0xdb, 0}}
	Bin   = Family{0, 0, [4]byte{0xc4, 0xc5, 0xc6, 0}}
)

// Append appends a number, or the length that starts a value.
func (f *Family) Append(dst []byte, n uint64) []byte {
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

// AppendBytes appends a length and the bytes.
func (f *Family) AppendBytes(dst, b []byte) []byte {
	return append(f.Append(dst, uint64(len(b))), b...)
}

// AppendString appends a string.
func AppendString(dst []byte, s string) []byte { return append(Str.Append(dst, uint64(len(s))), s...) }

// AppendBool appends a boolean.
func AppendBool(dst []byte, b bool) []byte {
	if b {
		return append(dst, 0xc3)
	}
	return append(dst, 0xc2)
}

// AppendBins appends an array of byte strings.
func AppendBins(dst []byte, list [][]byte) []byte {
	dst = Array.Append(dst, uint64(len(list)))
	for _, b := range list {
		dst = Bin.AppendBytes(dst, b)
	}
	return dst
}

// read returns the number that starts data and its size, 0 if there is none.
func (f *Family) read(data []byte) (n uint64, size int) {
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

// An Unpacker reads values. Whatever it cannot read is zero, so its user need
// only look at Failed, or ask Done, at the end.
type Unpacker struct {
	Rest   []byte
	Failed bool
}

// Number reads a number or a length that is at most limit.
func (u *Unpacker) Number(f *Family, limit uint64) uint64 {
	n, size := f.read(u.Rest)
	if size == 0 || n > limit {
		u.Failed = true
		return 0
	}
	u.Rest = u.Rest[size:]
	return n
}

// Uint reads any unsigned number.
func (u *Unpacker) Uint() uint64 { return u.Number(&Uint, math.MaxUint64) }

// Bytes returns a part of the input, not a copy.
func (u *Unpacker) Bytes(f *Family) []byte {
	n := u.Number(f, math.MaxUint32)
	if n > uint64(len(u.Rest)) {
		u.Failed = true
		return nil
	}
	b := u.Rest[:n:n]
	u.Rest = u.Rest[n:]
	return b
}

// Text reads a string.
func (u *Unpacker) Text() string { return string(u.Bytes(&Str)) }

// Bool reads a boolean.
func (u *Unpacker) Bool() bool {
	if len(u.Rest) == 0 || u.Rest[0]&^1 != 0xc2 {
		u.Failed = true
		return false
	}
	b := u.Rest[0] == 0xc3
	u.Rest = u.Rest[1:]
	return b
}

// Bins reads an array of byte strings, which are parts of the input.
func (u *Unpacker) Bins() [][]byte {
	list := make([][]byte, u.Number(&Array, min(uint64(len(u.Rest)), maxElements)))
	for i := range list {
		list[i] = u.Bytes(&Bin)
	}
	return list
}

// Array reads the start of an array that must have n elements.
func (u *Unpacker) Array(n uint64) {
	if u.Number(&Array, n) != n {
		u.Failed = true
	}
}

// Done reports whether the input held what was read and nothing more.
func (u *Unpacker) Done() bool { return !u.Failed && len(u.Rest) == 0 }

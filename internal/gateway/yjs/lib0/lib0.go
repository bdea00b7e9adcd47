// Package lib0 reads and writes the primitives in which Yjs and its protocols
// are encoded. It accepts nothing on which the JavaScript decoder would throw,
// and knows nothing of what the values mean.
package lib0

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"unicode/utf8"
)

const (
	// MaxUint is the largest integer that JavaScript holds exactly.
	MaxUint = 1<<53 - 1
	// maxIntBytes is the length of the encoding of MaxUint.
	maxIntBytes = 8
	// maxDepth keeps a nested value from overflowing the stack of a client,
	// whose decoder is recursive.
	maxDepth = 1000
)

// The tags of a value.
const (
	tagBytes byte = 116 + iota
	tagArray
	TagObject
	tagString
	tagTrue
	tagFalse
	tagBigInt
	tagFloat64
	tagFloat32
	tagInt
	tagNull
	tagUndefined
)

// AppendUint appends a variable-length unsigned integer.
func AppendUint(dst []byte, n uint64) []byte { return binary.AppendUvarint(dst, n) }

// AppendBytes appends data after its length.
func AppendBytes(dst, data []byte) []byte {
	return append(AppendUint(dst, uint64(len(data))), data...)
}

// Reader consumes Rest. After the first failure Rest is empty and every read
// returns zero, so a caller need check Err only in loops and at the end.
// Results alias the input.
type Reader struct {
	Rest []byte
	Err  error
}

// Failf records a failure, unless there is one already.
func (r *Reader) Failf(format string, args ...any) {
	if r.Err == nil {
		r.Rest, r.Err = nil, fmt.Errorf(format, args...)
	}
}

// End returns the failure, if any. Input that is left over is one.
func (r *Reader) End() error {
	if len(r.Rest) > 0 {
		r.Failf("%d bytes follow its end", len(r.Rest))
	}
	return r.Err
}

// Since returns what has been read since Rest was start.
func (r *Reader) Since(start []byte) []byte { return start[:len(start)-len(r.Rest)] }

func (r *Reader) take(n uint64) []byte {
	if n > uint64(len(r.Rest)) {
		r.Failf("it ends too early")
		return nil
	}
	data := r.Rest[:n:n]
	r.Rest = r.Rest[n:]
	return data
}

// Byte reads one byte.
func (r *Reader) Byte() byte {
	if data := r.take(1); len(data) == 1 {
		return data[0]
	}
	return 0
}

// Uint reads an integer of at most MaxUint.
func (r *Reader) Uint() uint64 {
	n, size := binary.Uvarint(r.Rest)
	switch {
	case size == 0:
		r.Failf("it ends too early")
	case size < 0 || size > maxIntBytes || n > MaxUint:
		r.Failf("a number exceeds 53 bits")
	default:
		r.Rest = r.Rest[size:]
		return n
	}
	return 0
}

// Count reads the length of a list whose elements take a byte or more each.
// So a loop over it is bounded by the input.
func (r *Reader) Count() int {
	n := r.Uint()
	if n > uint64(len(r.Rest)) {
		r.Failf("it ends too early")
		return 0
	}
	return int(n)
}

// Bytes reads what AppendBytes wrote.
func (r *Reader) Bytes() []byte { return r.take(r.Uint()) }

// Text reads a string.
func (r *Reader) Text() []byte {
	text := r.Bytes()
	if !utf8.Valid(text) {
		r.Failf("a string is not UTF-8")
		return nil
	}
	return text
}

// JSON reads a string that holds JSON.
func (r *Reader) JSON() []byte {
	text := r.Text()
	if !json.Valid(text) {
		r.Failf("a value is not JSON")
		return nil
	}
	return text
}

// Value passes over a tagged value, and returns its tag.
func (r *Reader) Value() byte { return r.value(0) }

func (r *Reader) value(depth int) byte {
	tag := r.Byte()
	switch tag {
	case tagUndefined, tagNull, tagTrue, tagFalse:
	case tagInt:
		for n := 1; r.Byte() >= 0x80; n++ {
			if n == maxIntBytes {
				r.Failf("a number exceeds 53 bits")
			}
		}
	case tagFloat32:
		r.take(4)
	case tagFloat64, tagBigInt:
		r.take(8)
	case tagString:
		r.Text()
	case tagBytes:
		r.Bytes()
	case tagArray, TagObject:
		if depth == maxDepth {
			r.Failf("a value is nested more than %d deep", maxDepth)
		}
		for n := r.Count(); n > 0 && r.Err == nil; n-- {
			if tag == TagObject {
				r.Text()
			}
			r.value(depth + 1)
		}
	default:
		r.Failf("a value has the unknown tag %d", tag)
	}
	return tag
}

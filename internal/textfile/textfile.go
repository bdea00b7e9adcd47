// Package textfile turns a text file, as an editor or a shell saved it, into
// UTF-8. It knows nothing of what the text means, and never guesses a code
// page or replaces a character.
package textfile

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

// An encoding reads one character from the front of a non-empty input. It
// returns the bytes that the character took, or why there is none.
type encoding struct {
	name string
	next func(in []byte) (r rune, size int, cause string)
}

var (
	utf8Text = encoding{"UTF-8", nextUTF8}
	utf16LE  = encoding{"UTF-16LE", nextUTF16(binary.LittleEndian)}
	utf16BE  = encoding{"UTF-16BE", nextUTF16(binary.BigEndian)}
	utf32LE  = encoding{"UTF-32LE", nextUTF32(binary.LittleEndian)}
	utf32BE  = encoding{"UTF-32BE", nextUTF32(binary.BigEndian)}
)

const byteOrderMark = '\uFEFF'

// Decode returns raw as UTF-8 without a byte-order mark. It reads UTF-8, and
// UTF-16 and UTF-32 in either byte order if they start with a mark or with a
// Latin-1 character, whose zero bytes show the encoding. Line ends stay as
// they are.
//
// Anything else is an error that names the line and the cause. With an error,
// the result is the text before the fault, so that the caller can say where
// the fault is in its own terms.
func Decode(raw []byte) ([]byte, error) {
	enc := detect(raw)
	text := make([]byte, 0, len(raw))
	for at := 0; at < len(raw); {
		r, size, cause := enc.next(raw[at:])
		if cause == "" && r == 0 {
			cause = "a zero character has no place in text"
		}
		if cause != "" {
			line := 1 + bytes.Count(text, []byte("\n"))
			return text, fmt.Errorf("line %d (byte %d) is not %s text: %s; save the file as UTF-8", line, at+1, enc.name, cause)
		}
		// A converter that adds a mark often keeps the old one as well.
		if r != byteOrderMark || len(text) > 0 {
			text = utf8.AppendRune(text, r)
		}
		at += size
	}
	return text, nil
}

func detect(raw []byte) encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(raw, []byte(prefix)) }
	// The UTF-32 forms come first, because each begins like a UTF-16 one.
	switch {
	case starts("\xFF\xFE\x00\x00"), len(raw) >= 4 && string(raw[1:4]) == "\x00\x00\x00":
		return utf32LE
	case starts("\x00\x00\xFE\xFF"), starts("\x00\x00\x00"):
		return utf32BE
	case starts("\xFF\xFE"), len(raw) >= 2 && raw[1] == 0:
		return utf16LE
	case starts("\xFE\xFF"), len(raw) >= 2 && raw[0] == 0:
		return utf16BE
	default:
		return utf8Text
	}
}

const cutShort = "the file ends in the middle of a character"

func nextUTF8(in []byte) (rune, int, string) {
	r, size := utf8.DecodeRune(in)
	switch {
	case r != utf8.RuneError || size > 1:
		return r, size, ""
	case !utf8.FullRune(in):
		return 0, 0, cutShort
	default:
		return 0, 0, fmt.Sprintf("0x%02X starts no character, which suggests a legacy code page such as Windows-1252", in[0])
	}
}

func nextUTF16(order binary.ByteOrder) func([]byte) (rune, int, string) {
	return func(in []byte) (rune, int, string) {
		if len(in) < 2 {
			return 0, 0, cutShort
		}
		first := rune(order.Uint16(in))
		if !utf16.IsSurrogate(first) {
			return first, 2, ""
		}
		if len(in) >= 4 {
			if r := utf16.DecodeRune(first, rune(order.Uint16(in[2:]))); r != utf8.RuneError {
				return r, 4, ""
			}
		}
		return 0, 0, fmt.Sprintf("0x%04X is half of a surrogate pair", first)
	}
}

func nextUTF32(order binary.ByteOrder) func([]byte) (rune, int, string) {
	return func(in []byte) (rune, int, string) {
		if len(in) < 4 {
			return 0, 0, cutShort
		}
		unit := order.Uint32(in)
		if !utf8.ValidRune(rune(unit)) {
			return 0, 0, fmt.Sprintf("0x%X is not a character", unit)
		}
		return rune(unit), 4, ""
	}
}

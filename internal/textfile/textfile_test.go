package textfile

import (
	"strings"
	"testing"

	xencoding "golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryUnicodeEncodingGivesTheSameText(t *testing.T) {
	encodings := map[string]xencoding.Encoding{
		"UTF-8":             unicode.UTF8,
		"UTF-8 with BOM":    unicode.UTF8BOM,
		"UTF-16LE":          unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":          unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16LE with BOM": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE with BOM": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32LE":          utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM),
		"UTF-32BE":          utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
		"UTF-32LE with BOM": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE with BOM": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	}
	for name, enc := range encodings {
		for _, want := range []string{"", "7", "[]", "é", "a\u0100\u4E00", "[\"naïve 🦀 \uFFFD \uFEFF\"]\r\n"} {
			raw, err := enc.NewEncoder().String(want)
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Decode([]byte(raw)); err != nil || string(got) != want {
				t.Errorf("%s: got %q, %v; want %q", name, got, err, want)
			}
		}
	}
}

func TestRepeatedByteOrderMarksAreDropped(t *testing.T) {
	if got, err := Decode([]byte("\uFEFF\uFEFF{}")); err != nil || string(got) != "{}" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestInvalidTextIsRefusedWithLineAndCause(t *testing.T) {
	for _, tc := range []struct{ name, raw, before, want string }{
		{"code page", "a\ncaf\xE9 noir", "a\ncaf", "line 2 (byte 6) is not UTF-8 text: 0xE9"},
		{"surrogate in UTF-8", "\xED\xA0\x80", "", "0xED starts no character"},
		{"cut UTF-8", "a\xF0\x9F", "a", cutShort},
		{"zero byte", "ab\x00c", "ab", "zero character"},
		{"only zeros", "\x00\x00\x00\x00", "", "zero character"},
		{"cut UTF-16", "\xFF\xFEa\x00b", "a", cutShort},
		{"high surrogate", "\xFF\xFE\n\x00\x3E\xD8a\x00", "\n", "line 2 (byte 5) is not UTF-16LE text: 0xD83E"},
		{"low surrogate", "\xFE\xFF\xDD\x80", "", "0xDD80 is half"},
		{"cut UTF-32", "a\x00\x00\x00b\x00", "a", cutShort},
		{"beyond Unicode", "\x00\x00\xFE\xFF\xFF\x11\x00\x00", "", "0xFF110000 is not a character"},
	} {
		got, err := Decode([]byte(tc.raw))
		if err == nil || !strings.Contains(err.Error(), tc.want) || string(got) != tc.before {
			t.Errorf("%s: got %q, %v; want %q and an error with %q", tc.name, got, err, tc.before, tc.want)
		}
	}
}

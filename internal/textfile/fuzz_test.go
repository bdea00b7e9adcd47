package textfile

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	xencoding "golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// encoders are another implementation of all that Decode reads. They add no mark.
var encoders = []xencoding.Encoding{
	unicode.UTF8,
	unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
}

func encoded(t *testing.T, e xencoding.Encoding, text string) []byte {
	t.Helper()
	raw, err := e.NewEncoder().Bytes([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

// FuzzDecode holds that no character is made up, replaced or lost: the result,
// in one of the encodings, is the file, or with an error the start of it.
func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"", "a\r\né🦀", "\xEF\xBB\xBFa", "\xFF\xFEa\x00\x3E\xD8\x80\xDD", "\x00a\xD8\x3E", "a\x00\x00\x00", "\x00\x00\xFE\xFF\x00\x11\x00\x00", "a\ncaf\xE9"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := Decode(raw)
		if !utf8.Valid(text) || bytes.ContainsRune(text, 0) || bytes.HasPrefix(text, []byte("\uFEFF")) {
			t.Fatalf("got %q", text)
		}
		if line := fmt.Sprintf("line %d ", 1+bytes.Count(text, []byte("\n"))); err != nil && !strings.HasPrefix(err.Error(), line) {
			t.Fatalf("after %q the error is %v", text, err)
		}
		for _, e := range encoders {
			body, mark := raw, encoded(t, e, "\uFEFF")
			for bytes.HasPrefix(body, mark) {
				body = body[len(mark):]
			}
			if rest, ok := bytes.CutPrefix(body, encoded(t, e, string(text))); ok && (len(rest) == 0) == (err == nil) {
				return
			}
		}
		t.Fatalf("%q, %v is not the file in any encoding", text, err)
	})
}

// FuzzEveryEncodingComesBack holds that what Decode promises to read, it does.
func FuzzEveryEncodingComesBack(f *testing.F) {
	for _, seed := range []string{"a", "é\r\n🦀\uFFFD\uFEFF", "語", "\u0100", "a\U00010000"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		first, _ := utf8.DecodeRuneInString(text)
		if !utf8.ValidString(text) || strings.ContainsRune(text, 0) || first == byteOrderMark {
			return
		}
		forms := []string{"\uFEFF" + text}
		if first <= 0xFF {
			forms = append(forms, text)
		}
		for _, e := range encoders {
			for _, form := range forms {
				if got, err := Decode(encoded(t, e, form)); err != nil || string(got) != text {
					t.Fatalf("%q in %v gives %q, %v", form, e, got, err)
				}
			}
		}
	})
}

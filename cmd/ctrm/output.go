package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/ctrm-project/ctrm/client"
)

func isTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// disruptive reports whether r can command a terminal, break a line or reorder
// the text around it.
func disruptive(r rune) bool {
	return unicode.IsControl(r) || r > unicode.MaxLatin1 && unicode.In(r, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// escapeText writes disruptive characters as \uXXXX, apart from tabs and line
// ends. Compact JSON keeps its meaning, as it has them only inside strings.
func escapeText(text string) string {
	var b strings.Builder
	b.Grow(len(text))
	for i, r := range text {
		if disruptive(r) && r != '\n' && r != '\t' && !strings.HasPrefix(text[i:], "\r\n") {
			fmt.Fprintf(&b, `\u%04x`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// field returns arbitrary bytes as one unambiguous field of a line: as they
// are if that is harmless, or else quoted with backslash escapes.
func field(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, disruptive) || strings.HasPrefix(text, `"`) {
		return strconv.Quote(text)
	}
	return text
}

// shellWord returns text as one word of a command that the user can paste.
func shellWord(text string) string {
	special := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_./:@+=,", r)
	}
	if !strings.ContainsFunc(text, special) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// writeJSON writes v on one line.
func writeJSON(w io.Writer, v any) error {
	var line strings.Builder
	enc := json.NewEncoder(&line)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(v); err != nil {
		return err
	}
	_, err := io.WriteString(w, escapeText(line.String()))
	return err
}

// result prints a command's result: v under --json, or else a line of text.
func (a *app) result(v any, format string, args ...any) error {
	if a.json {
		return writeJSON(a.out, v)
	}
	_, err := fmt.Fprintf(a.out, format+"\n", args...)
	return err
}

// notef tells a person something that is not a result. Under --json, stderr
// is kept for errors.
func (a *app) notef(format string, args ...any) {
	if !a.json {
		fmt.Fprintf(a.stderr, format+"\n", args...)
	}
}

// printPatch prints one line of log or watch.
func (a *app) printPatch(p client.Patch) error {
	row := struct {
		Timestamp uint64 `json:"timestamp"`
		Patch     any    `json:"patch"`
	}{p.Timestamp, p.Data}
	if p.Type == client.Log {
		return a.result(row, "%d\t%s", p.Timestamp, field(string(p.Data)))
	}
	var compact bytes.Buffer
	if err := json.Compact(&compact, p.Data); err != nil {
		return fmt.Errorf("the %s patch at timestamp %d is not JSON: %w", p.Type, p.Timestamp, err)
	}
	row.Patch = json.RawMessage(compact.Bytes())
	return a.result(row, "%d\t%s", p.Timestamp, escapeText(compact.String()))
}

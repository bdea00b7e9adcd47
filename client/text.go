package client

import (
	"fmt"
	"strconv"
)

// Splice is one edit of a [Text] document: at Position, remove Deleted
// characters and put Inserted in their place. Both numbers count Unicode code
// points (runes), not bytes.
type Splice struct {
	Position, Deleted int
	Inserted          string
}

// TextPatch returns the patch that makes the splices in order, each on the
// result of the one before. It repairs nothing: the peer refuses a patch with
// invalid UTF-8 or a splice outside the text.
func TextPatch(splices ...Splice) []byte {
	size := 2
	for _, s := range splices {
		size += len(s.Inserted) + 16
	}
	patch := append(make([]byte, 0, size), '[')
	for i, s := range splices {
		if i > 0 {
			patch = append(patch, ',')
		}
		patch = strconv.AppendInt(append(patch, '['), int64(s.Position), 10)
		patch = strconv.AppendInt(append(patch, ','), int64(s.Deleted), 10)
		patch = append(appendQuoted(append(patch, ','), s.Inserted), ']')
	}
	return append(patch, ']')
}

// appendQuoted appends s as a JSON string. encoding/json would turn invalid
// UTF-8 into U+FFFD, and the document would differ from the caller's copy.
func appendQuoted(dst []byte, s string) []byte {
	dst = append(dst, '"')
	for i := range len(s) {
		switch b := s[i]; {
		case b == '"', b == '\\':
			dst = append(dst, '\\', b)
		case b == '\n':
			dst = append(dst, `\n`...)
		case b == '\t':
			dst = append(dst, `\t`...)
		case b < ' ':
			dst = fmt.Appendf(dst, `\u%04x`, b)
		default:
			dst = append(dst, b)
		}
	}
	return append(dst, '"')
}

package httpapi

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Content and patches are large, so this file writes their JSON by hand, where
// encoding/json would make several copies of them.

func replyDocument(x *exchange, res *api.Response) error {
	head := appendEscaped([]byte(`{"name":"`), []byte(x.req.Name))
	head = fmt.Appendf(head, `","type":"%s","timestamp":%d,"trimmed":%d,"content":`, res.Type, res.Timestamp, res.Trimmed)
	switch res.Type {
	case api.Text:
		x.sendText(head, res.Data)
	case api.JSON:
		x.send(http.StatusOK, jsonType, head, res.Data, []byte("}\n"))
	default:
		x.send(http.StatusOK, jsonType, head, []byte("null}\n"))
	}
	return nil
}

// sendText escapes text piece by piece, because that can multiply it by six.
func (x *exchange) sendText(head, text []byte) {
	x.begin(http.StatusOK, jsonType)
	buf := append(head, '"')
	for piece := range slices.Chunk(text, writePiece) {
		buf = appendEscaped(buf, piece)
		if x.write(buf) != nil {
			return
		}
		buf = buf[:0]
	}
	_ = x.write(append(buf, "\"}\n"...))
}

// appendEscaped appends text as the inside of a JSON string. It changes only
// ASCII, so text may begin or end within a character.
func appendEscaped(dst, text []byte) []byte {
	const hex = "0123456789abcdef"
	dst = slices.Grow(dst, len(text))
	for _, c := range text {
		switch {
		case c == '"' || c == '\\':
			dst = append(dst, '\\', c)
		case c >= ' ':
			dst = append(dst, c)
		case c == '\n':
			dst = append(dst, '\\', 'n')
		case c == '\r':
			dst = append(dst, '\\', 'r')
		case c == '\t':
			dst = append(dst, '\\', 't')
		default:
			dst = append(dst, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		}
	}
	return dst
}

func replyPage(x *exchange, page *api.Response) (err error) {
	buf := fmt.Appendf(pageBuffer(page), `{"timestamp":%d,"patches":[`, page.Timestamp)
	for i := range page.Patches {
		if i > 0 {
			buf = append(buf, ',')
		}
		if buf, err = appendPatch(buf, page, i); err != nil {
			return err
		}
	}
	x.send(http.StatusOK, jsonType, append(buf, "]}\n"...))
	return nil
}

// pageBuffer returns an empty buffer that the page is likely to fit, as JSON
// or as events.
func pageBuffer(page *api.Response) []byte {
	size := 64
	for _, patch := range page.Patches {
		size += base64.StdEncoding.EncodedLen(len(patch)) + 64
	}
	return make([]byte, 0, size)
}

// appendPatch appends the page's patch i with its timestamp, on one line.
func appendPatch(dst []byte, page *api.Response, i int) ([]byte, error) {
	timestamp := page.First + uint64(i)
	dst = strconv.AppendUint(append(dst, `{"timestamp":`...), timestamp, 10)
	dst = append(dst, `,"patch":`...)
	if page.Type == api.Log {
		dst = base64.StdEncoding.AppendEncode(append(dst, '"'), page.Patches[i])
		return append(dst, '"', '}'), nil
	}
	buf := bytes.NewBuffer(dst)
	if err := json.Compact(buf, page.Patches[i]); err != nil {
		return nil, fmt.Errorf("the stored patch %d is not JSON: %w", timestamp, err)
	}
	return append(buf.Bytes(), '}'), nil
}

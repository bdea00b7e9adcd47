package streams

import (
	"bytes"
	"encoding/json"
	"strings"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
)

const (
	jsonType    = "application/json"
	defaultType = "application/octet-stream"
)

// MediaType returns the part of a content type by which two are compared.
func MediaType(contentType string) string {
	media, _, _ := strings.Cut(contentType, ";")
	return strings.ToLower(strings.TrimSpace(media))
}

func isJSON(contentType string) bool { return MediaType(contentType) == jsonType }

// stored returns a body as a record holds it. JSON messages are compacted and
// each is followed by a comma, so that any run of them joins without parsing.
func stored(contentType string, body []byte) ([]byte, error) {
	if len(body) == 0 || !isJSON(contentType) {
		return body, nil
	}
	if !utf8.Valid(body) {
		return nil, api.Errorf(api.Invalid, "the body is not UTF-8, which a JSON stream needs")
	}
	var compact bytes.Buffer
	compact.Grow(len(body) + 1)
	if err := json.Compact(&compact, body); err != nil {
		return nil, api.Errorf(api.Invalid, "the body is not JSON: %v; send one value, or an array of them", err)
	}
	messages := compact.Bytes()
	if messages[0] == '[' {
		messages = messages[1 : len(messages)-1]
	}
	if len(messages) == 0 {
		return nil, nil
	}
	return append(messages, ','), nil
}

// served joins stored data into the body of a reply.
func served(contentType string, parts [][]byte) []byte {
	if !isJSON(contentType) {
		return bytes.Join(parts, nil)
	}
	if len(parts) == 0 {
		return []byte("[]")
	}
	array := bytes.Join(append([][]byte{{'['}}, parts...), nil)
	array[len(array)-1] = ']'
	return array
}

// prefixLength returns the bytes that the first n messages of one append take,
// or false if it has fewer. Outside JSON, each byte is a message.
func prefixLength(contentType string, data []byte, n uint64) (uint64, bool) {
	if !isJSON(contentType) {
		return n, n <= uint64(len(data))
	}
	messages := json.NewDecoder(bytes.NewReader(served(contentType, [][]byte{data})))
	if _, err := messages.Token(); err != nil {
		return 0, false
	}
	var message json.RawMessage
	for range n {
		if !messages.More() || messages.Decode(&message) != nil {
			return 0, false
		}
	}
	// The opening bracket counts in place of the last comma.
	return uint64(messages.InputOffset()), true
}

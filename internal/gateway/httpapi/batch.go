package httpapi

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
)

// maxBatchBody fits api.MaxUpdate in base64, with room for indentation and for
// encoders that escape "/" or "+".
const maxBatchBody = 2 * api.MaxUpdate

const batchShape = `send {"patches":[…]}`

var strictBase64 = base64.StdEncoding.Strict()

// parseBatch sets req's patches from a batch body, and holds their form against
// req.Type. Array patches share body's memory.
//
// encoding/json only checks the syntax. As a decoder it would ignore the case
// of a member's name, let a repeated member win, replace invalid UTF-8, and
// allocate for every element before any could be counted.
func parseBatch(req *api.Request, body []byte) error {
	if err := checkJSON(body); err != nil {
		return err
	}
	in := cursor(body)
	if !in.skip('{') {
		return api.Errorf(api.Invalid, "the batch is not a JSON object; %s", batchShape)
	}
	if in.peek() == '}' {
		return api.Errorf(api.Invalid, "the batch has no member \"patches\"; %s", batchShape)
	}
	if name := unquote(in.value()); string(name) != "patches" {
		return api.Errorf(api.Invalid, "the batch has an unknown member %.100q; %s", name, batchShape)
	}
	in.skip(':')
	if !in.skip('[') {
		return api.Errorf(api.Invalid, "\"patches\" is not an array; %s", batchShape)
	}
	var patches [][]byte
	for ; !in.skip(']'); in.skip(',') {
		switch first := in.peek(); {
		case len(patches) == api.MaxBatch:
			return api.Errorf(api.TooLarge, "the batch has more than %d patches; send several batches", api.MaxBatch)
		case first != '"' && first != '[':
			return api.Errorf(api.Invalid, "patch %d of the batch is neither a string nor an array; send base64 strings for a log, arrays for text or json", len(patches)+1)
		case len(patches) > 0 && first != patches[0][0]:
			return api.Errorf(api.Invalid, "the batch mixes strings and arrays at patch %d; send base64 strings for a log, arrays for text or json", len(patches)+1)
		}
		patches = append(patches, in.value())
	}
	if in.skip(',') {
		return api.Errorf(api.Invalid, "the batch has a second member, %.100q; %s and nothing else", unquote(in.value()), batchShape)
	}
	return setPatches(req, patches)
}

func checkJSON(body []byte) error {
	if !utf8.Valid(body) {
		return api.Errorf(api.Invalid, "the batch is not UTF-8; encode it as UTF-8, with binary patches in base64")
	}
	if json.Valid(body) {
		return nil
	}
	// Unmarshal finds the same fault before it decodes anything.
	err := json.Unmarshal(body, &struct{}{})
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return api.Errorf(api.Invalid, "the batch is not JSON (at byte %d: %v); %s", syntax.Offset, err, batchShape)
	}
	return err
}

// setPatches takes the JSON text of patches that are all strings or all arrays.
func setPatches(req *api.Request, patches [][]byte) error {
	req.Patches = patches
	switch {
	case len(patches) == 0:
		return api.Errorf(api.Invalid, "the batch holds no patch; send at least one")
	case patches[0][0] == '[' && req.Type == api.Log:
		return api.Errorf(api.Invalid, "the patches are arrays, but type is log; send base64 strings, or use type text or json")
	case patches[0][0] == '[':
		req.Structured = true
		return nil
	case req.Type != "" && req.Type != api.Log:
		return api.Errorf(api.Invalid, "the patches are strings, but type is %s; send each patch as an array", req.Type)
	}
	req.Type = api.Log
	for i, quoted := range patches {
		text := unquote(quoted)
		patch, err := strictBase64.AppendDecode(nil, text)
		// Even the strict decoder skips line breaks.
		if err != nil || bytes.ContainsAny(text, "\r\n") {
			return api.Errorf(api.Invalid, "patch %d of the batch is not base64; use the standard alphabet, with padding and no line breaks", i+1)
		}
		patches[i] = patch
	}
	return nil
}

// unquote returns the text of a valid JSON string.
func unquote(quoted []byte) []byte {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	var text string
	_ = json.Unmarshal(quoted, &text) // cannot fail on a valid string
	return []byte(text)
}

// cursor is what remains of a JSON text that is known to be valid.
type cursor []byte

// peek returns the first byte of the next token, which must exist.
func (c *cursor) peek() byte {
	*c = bytes.TrimLeft(*c, " \t\r\n")
	return (*c)[0]
}

// skip passes the next token if it is the given punctuation.
func (c *cursor) skip(token byte) bool {
	if c.peek() != token {
		return false
	}
	*c = (*c)[1:]
	return true
}

// value passes and returns the next value, which must be a string or an array.
func (c *cursor) value() []byte {
	c.peek()
	text, depth, inString := *c, 0, false
	for i := 0; ; i++ {
		switch b := text[i]; {
		case b == '\\':
			i++
		case b == '"':
			inString = !inString
		case inString:
		case b == '[':
			depth++
		case b == ']':
			depth--
		}
		if depth == 0 && !inString {
			*c = text[i+1:]
			return text[: i+1 : i+1]
		}
	}
}

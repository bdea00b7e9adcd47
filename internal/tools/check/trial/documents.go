package trial

import (
	"fmt"
	"math/bits"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// Document is one of the documents of a trial.
type Document struct {
	Name string
	Type api.Type
	// mortal says that it is seeded, trimmed and deleted. The others keep their
	// whole log, so that every patch of theirs is seen again at the end.
	mortal bool
	// bits is the name's hash, in binary digits.
	bits string
}

// Under reports whether the group with the prefix holds the document.
func (d Document) Under(prefix string) bool { return strings.HasPrefix(d.bits, prefix) }

func (d Document) request(op api.Op) Request { return Request{Op: op, Document: d.Name, Type: d.Type} }

var types = [...]api.Type{api.Log, api.Text, api.JSON}

// spreadDocuments returns a document for each of count equal parts of the hash
// space, in the order of their hashes.
func spreadDocuments(count int) []Document {
	docs := make([]Document, count)
	for n, missing := 0, count; missing > 0; n++ {
		name := fmt.Sprint("doc-", n)
		point := uint64(keyspace.HashOf(name).Point())
		if i, _ := bits.Mul64(point, uint64(count)); docs[i].Name == "" {
			docs[i] = Document{name, types[i%3], i%2 == 1, fmt.Sprintf("%064b", point)}
			missing--
		}
	}
	return docs
}

// jsonPatch has every kind of operation. It leaves its tag in one of 16 members,
// so the content stays small and depends on the order of the patches.
const jsonPatch = `[{"op":"add","path":"/new","value":{"tag":"%s","list":[0,null]}},` +
	`{"op":"copy","from":"/new/tag","path":"/new/list/1"},{"op":"replace","path":"/new/list/0","value":"🌍"},` +
	`{"op":"test","path":"/new/list/2","value":null},{"op":"remove","path":"/new/list/2"},` +
	`{"op":"add","path":"/new/list/-","value":7},{"op":"move","from":"/new/list","path":"/a~1%s"}]`

// patch returns a patch that holds the tag and applies to any content. A text
// grows by only three code points, so that reads stay cheap in a long run, but
// still depends on the order of its patches.
func (d Document) patch(tag string) string {
	switch d.Type {
	case api.Text:
		return fmt.Sprintf(`[[0,0,"🌍%s%s"],[1,%d,""]]`, tag, digest(tag)[:2], len(tag))
	case api.JSON:
		return fmt.Sprintf(jsonPatch, tag, digest(tag)[:1])
	default:
		return tag
	}
}

// badPatch returns a patch that applies to no text or JSON content of a trial.
// Its first half does, and must leave no trace.
func (d Document) badPatch(tag string) string {
	if d.Type == api.JSON {
		return fmt.Sprintf(`[{"op":"add","path":"/bad","value":"%s"},{"op":"remove","path":"/missing"}]`, tag)
	}
	return fmt.Sprintf(`[[0,0,"%s"],[1000000000,0,"x"]]`, tag)
}

// seedContent returns a content that holds the tag.
func (d Document) seedContent(tag string) string {
	switch d.Type {
	case api.Text:
		return "é" + tag
	case api.JSON:
		return fmt.Sprintf(`{"seed":"%s"}`, tag)
	default:
		return ""
	}
}

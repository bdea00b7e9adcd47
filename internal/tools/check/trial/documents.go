package trial

import (
	"encoding/json"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// Document is one of the documents of a trial.
type Document struct {
	Name string
	Type api.Type
	// bits is the name's hash, in binary digits.
	bits string
}

// Under reports whether the group with the prefix holds the document.
func (d Document) Under(prefix string) bool { return strings.HasPrefix(d.bits, prefix) }

func (d Document) request(op api.Op) Request { return Request{Op: op, Document: d.Name, Type: d.Type} }

// spreadDocuments returns a document for each of count equal parts of the hash
// space, in the order of their hashes.
func spreadDocuments(count int) []Document {
	docs := make([]Document, count)
	for n, missing := 0, count; missing > 0; n++ {
		name := fmt.Sprint("doc-", n)
		point := uint64(keyspace.HashOf(name).Point())
		if i, _ := bits.Mul64(point, uint64(count)); docs[i].Name == "" {
			docs[i] = Document{name, [...]api.Type{api.Log, api.Text}[i%2], fmt.Sprintf("%064b", point)}
			missing--
		}
	}
	return docs
}

// patch returns a patch that holds the tag and applies to any content. A text
// grows by only three code points, so that reads stay cheap in a long run, but
// still depends on the order of its patches.
func (d Document) patch(tag string) string {
	if d.Type == api.Log {
		return tag
	}
	return fmt.Sprintf(`[[0,0,"🌍%s%s"],[1,%d,""]]`, tag, digest(tag)[:2], len(tag))
}

// badPatch returns a text patch that applies to no content of a run.
func badPatch(tag string) string { return fmt.Sprintf(`[[1000000000,0,"%s"]]`, tag) }

// contents returns the digest of a text at each timestamp of its log, from 0.
// It shares no code with the peers, whose results it judges.
func contents(log []Patch) ([]string, error) {
	var text []rune
	digests := []string{digest("")}
	for _, p := range log {
		var splices [][3]any
		if err := json.Unmarshal([]byte(p.Data), &splices); err != nil {
			return nil, fmt.Errorf("the patch at timestamp %d is no list of splices: %w", p.Timestamp, err)
		}
		for _, s := range splices {
			at, ok1 := s[0].(float64)
			deleted, ok2 := s[1].(float64)
			inserted, ok3 := s[2].(string)
			if !ok1 || !ok2 || !ok3 || at < 0 || deleted < 0 || at+deleted > float64(len(text)) {
				return nil, fmt.Errorf("the patch at timestamp %d does not apply: %s", p.Timestamp, p.Data)
			}
			text = slices.Replace(text, int(at), int(at+deleted), []rune(inserted)...)
		}
		digests = append(digests, digest(string(text)))
	}
	return digests, nil
}

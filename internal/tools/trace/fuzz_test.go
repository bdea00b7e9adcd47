package trace

import (
	"bytes"
	"encoding/json"
	"reflect"
	"slices"
	"testing"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/doctype"
	"github.com/ctrm-project/ctrm/internal/textfile"
)

type cells map[uint64][]byte

func (c cells) Cell(id uint64) ([]byte, error) { return c[id], nil }

// FuzzRead holds that an accepted trace is one that a holder accepts too, with
// the text that a naive reading of the file gives, and that gzip changes nothing.
func FuzzRead(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte(`{"endContent":"b","txns":[{"patches":[[0,0,"ab"],[0,1e0,""]]},{"patches":[[-0,0,"\u0000\u2028"]]}]}`))
	f.Add([]byte("\x1F\x8B\x08\x00"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		const limit = 1 << 20
		got, err := read(bytes.NewReader(raw), limit)
		if bytes.HasPrefix(raw, []byte("\x1F\x8B")) {
			raw, _ = inflate(bytes.NewReader(raw), limit)
		} else if zipped, zipErr := read(bytes.NewReader([]byte(gzipped(t, string(raw)))), limit); (err == nil) != (zipErr == nil) || !reflect.DeepEqual(got, zipped) {
			t.Fatalf("plain gives %+v, %v; gzipped gives %+v, %v", got, err, zipped, zipErr)
		}
		if err != nil {
			return
		}

		text, err := textfile.Decode(raw)
		if err != nil {
			t.Fatalf("accepted what is not text: %v", err)
		}
		want, end, transactions := replayNaively(t, text)
		if got.End != end || got.Transactions != transactions {
			t.Fatalf("got %d transactions and %q, want %d and %q", got.Transactions, got.End, transactions, end)
		}
		kind, _ := doctype.For(api.Text)
		change, err := kind.Apply(cells{}, got.Patches)
		if err != nil {
			t.Fatalf("a holder refuses %q: %v", got.Patches, err)
		}
		if content, err := kind.Content(cells(change.Cells)); err != nil || string(content) != want {
			t.Fatalf("the patches give %q, %v; want %q", content, err, want)
		}
	})
}

// replayNaively reads objects as maps, since a struct would match keys in any case.
func replayNaively(t *testing.T, file []byte) (result, end string, transactions int) {
	t.Helper()
	decode := func(raw []byte, v any) {
		if err := json.Unmarshal(raw, v); err != nil {
			t.Fatalf("accepted %s: %v", raw, err)
		}
	}
	var top map[string]json.RawMessage
	var txns []map[string]json.RawMessage
	var start string
	decode(file, &top)
	decode(top["txns"], &txns)
	decode(top["endContent"], &end)
	if raw, ok := top["startContent"]; ok {
		decode(raw, &start)
	}
	text := []rune(start)
	for _, txn := range txns {
		var splices [][3]any
		decode(txn["patches"], &splices)
		for _, s := range splices {
			position, deleted := int(s[0].(float64)), int(s[1].(float64))
			text = slices.Replace(text, position, position+deleted, []rune(s[2].(string))...)
		}
	}
	return string(text), end, len(txns)
}

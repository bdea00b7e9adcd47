package trace

import (
	"bytes"
	"compress/gzip"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/ctrm-project/ctrm/internal/api"
)

const sample = `{
  "kind": {"unknown": [1, "\ud800"]},
  "txns": [
    {"time": "noon", "patches": [[2, 0, "\ud83e\udd80<"], [4.0, 0, "\\ud800\r\n"]]},
    {"patches": []},
    {"patches": [[0, 1, ""]]}
  ],
  "startContent": "é🙂",
  "endContent": "🙂🦀<\\ud800\r\n"
}
`

func gzipped(t *testing.T, s string) string {
	t.Helper()
	var buf bytes.Buffer
	w, err := gzip.NewWriterLevel(&buf, gzip.NoCompression)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := w.Write([]byte(s)); err != nil {
		t.Fatal(err)
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return buf.String()
}

func TestEverySavedFormGivesOnePatchPerTransaction(t *testing.T) {
	want := &Trace{
		Patches: [][]byte{
			[]byte(`[[0,0,"é🙂"]]`), []byte(`[[2,0,"🦀<"],[4,0,"\\ud800\r\n"]]`), []byte(`[]`), []byte(`[[0,1,""]]`),
		},
		Transactions: 3,
		End:          "🙂🦀<\\ud800\r\n",
	}
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	if err != nil {
		t.Fatal(err)
	}
	for name, form := range map[string]string{
		"plain":          sample,
		"gzip":           gzipped(t, sample),
		"BOM":            "\uFEFF" + sample,
		"CRLF":           strings.ReplaceAll(sample, "\n", "\r\n"),
		"UTF-16":         wide,
		"gzipped UTF-16": gzipped(t, wide),
	} {
		if got, err := Read(strings.NewReader(form)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestBrokenTraceNamesTheTransactionAndTheCause(t *testing.T) {
	const head = `{"endContent":"","txns":[{"patches":[[0,0,"a🦀"]]},` + "\n"
	second := func(txn string) string { return head + txn + "]}" }
	zipped := gzipped(t, second(`{"patches":[[0,0,"a long enough insertion"]]}`))
	for _, tc := range []struct{ name, file, want string }{
		{"truncated", head + `{"patches":[[0,`, "truncated"},
		{"truncated between transactions", head, "truncated"},
		{"truncated gzip", zipped[:len(zipped)-30], "gzip data is truncated"},
		{"syntax", second(`{"patches":[[0 0]]}`), "line 2, column 16 is not valid JSON"},
		{"trailing comma", second(``), "line 2, column 1 is not valid JSON"},
		{"code page", second("{\"patches\":[[0,0,\"caf\xE9\"]]}"), "is not UTF-8"},
		{"not an object", second(`[1]`), "found [1]; a transaction is"},
		{"null", second(`null`), "found null"},
		{"no patches", second(`{"time":1}`), `array "patches"`},
		{"null patches", second(`{"patches":null}`), `array "patches"`},
		{"short splice", second(`{"patches":[[0,0,""],[0,0]]}`), "splice 2: found [0,0]"},
		{"negative", second(`{"patches":[[-1,0,""]]}`), "the position is -1"},
		{"fraction", second(`{"patches":[[0,0.5,""]]}`), "the number deleted is 0.5"},
		{"huge", second(`{"patches":[[1e30,0,""]]}`), "the position is 1e30"},
		{"quoted number", second(`{"patches":[["0",0,""]]}`), `the position is "0"`},
		{"null text", second(`{"patches":[[0,0,null]]}`), "the inserted text is null"},
		{"high surrogate", second(`{"patches":[[0,0,"\ud83e"]]}`), `\ud83e, a lone surrogate`},
		{"low surrogate", second(`{"patches":[[0,0,"\ud83e\udd80\udd80x"]]}`), `\udd80, a lone surrogate`},
		{"UTF-16 position", second(`{"patches":[[3,0,"x"]]}`), "the text has 2 code points"},
		{"long deletion", second(`{"patches":[[1,2,""]]}`), "splice 1 is out of range"},
	} {
		_, err := Read(strings.NewReader(tc.file))
		if err == nil || !strings.HasPrefix(err.Error(), "transaction 2 (txns[1]): ") || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s: got %v; want transaction 2 and %q", tc.name, err, tc.want)
		}
	}
}

func TestFileThatIsNoTraceIsRefused(t *testing.T) {
	const txns = `"txns":[{"patches":[]}]`
	zipped := gzipped(t, `{"endContent":"a",`+txns+`}`)
	for file, want := range map[string]string{
		" \n":                                    "the file is empty",
		"hello":                                  "line 1, column 1 is not valid JSON",
		"[]":                                     "does not hold a JSON object",
		`{"endContent":""}`:                      `has no "txns"`,
		`{` + txns + `}`:                         `has no "endContent"`,
		`{` + txns + `,"endContent":7}`:          `"endContent" is 7`,
		`{` + txns + `,"endContent":"\udc00"}`:   "lone surrogate",
		`{` + txns + `,"endContent":""`:          "truncated",
		`{` + txns + `,"endContent":""}{}`:       "something follows",
		`{` + txns + `,` + txns + `}`:            `"txns" twice`,
		`{"endContent":"","txns":{}}`:            `"txns" is not an array`,
		`{"endContent":"","txns":[]}`:            "nothing to replay",
		"\x1F\x8B":                               "gzip data is truncated",
		strings.Replace(zipped, `"a"`, `"b"`, 1): "gzip data is damaged",
	} {
		if _, err := Read(strings.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v; want %q", file, err, want)
		}
	}
}

func TestEveryTruncationIsRefused(t *testing.T) {
	for _, whole := range []string{strings.TrimSpace(sample), gzipped(t, sample)} {
		for n := range len(whole) {
			if _, err := Read(strings.NewReader(whole[:n])); err == nil {
				t.Errorf("accepted %q", whole[:n])
			}
		}
	}
}

func TestSizeIsBoundedAfterDecompression(t *testing.T) {
	if _, err := read(strings.NewReader(gzipped(t, sample)), int64(len(sample))); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	_, err := read(strings.NewReader(gzipped(t, sample)), int64(len(sample)-1))
	if err == nil || !strings.Contains(err.Error(), "limit") {
		t.Errorf("beyond the limit: %v", err)
	}
}

func TestTransactionTooLargeForAnUpdateIsRefused(t *testing.T) {
	f := file{txns: [][]splice{{{inserted: strings.Repeat("a", api.MaxUpdate)}}}}
	if _, err := f.check(); err == nil || !strings.Contains(err.Error(), "transaction 1") {
		t.Errorf("got %v", err)
	}
}

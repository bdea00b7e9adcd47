package httpapi

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/api"
)

var goodBatches = map[string]api.Request{
	`{"patches":["YQ=="]}`:                         {Type: api.Log, Patches: patches("a")},
	" {\r\n\t\"patches\" : [ \"YQ==\" , \"\" ] } ": {Type: api.Log, Patches: [][]byte{[]byte("a"), nil}},
	`{"p\u0061tches":["\/\/4\u003d"]}`:             {Type: api.Log, Patches: patches("\xff\xfe")},
	`{"patches":[[], [ [0,0,"]\\\"[\\"] ]]}`:       {Structured: true, Patches: patches(`[]`, `[ [0,0,"]\\\"[\\"] ]`)},
	`{"patches":[[{"a":[1e999,"\ud800"]}]]}`:       {Structured: true, Patches: patches(`[{"a":[1e999,"\ud800"]}]`)},
}

var badBatches = map[string]string{
	``:                                      "not JSON",
	`{"patches":["YQ=="]`:                   "not JSON",
	`{"patches":["YQ=="]}{}`:                "at byte 21",
	`{"patches":["YQ==",]}`:                 "not JSON",
	"{\"patches\":[[[0,0,\"\xff\"]]]}":      "not UTF-8",
	`["YQ=="]`:                              "not a JSON object",
	`null`:                                  "not a JSON object",
	`{}`:                                    "no member",
	`{"Patches":["YQ=="]}`:                  `unknown member "Patches"`,
	`{"patches":["YQ=="],"expect":1}`:       `second member, "expect"`,
	`{"patches":["YQ=="],"patches":[]}`:     "second member",
	`{"patches":null}`:                      "not an array",
	`{"patches":[]}`:                        "no patch",
	`{"patches":[null]}`:                    "patch 1 of the batch is neither",
	`{"patches":[[],{"op":"add"}]}`:         "patch 2 of the batch is neither",
	`{"patches":["YQ==",[]]}`:               "mixes",
	`{"patches":[[],"YQ=="]}`:               "mixes",
	`{"patches":["YQ==","YQ"]}`:             "patch 2 of the batch is not base64",
	`{"patches":["YR=="]}`:                  "not base64",
	`{"patches":["__4="]}`:                  "not base64",
	`{"patches":["YQ\n=="]}`:                "not base64",
	`{"patches":["YQ==","YQ==","héllo!!"]}`: "patch 3",
}

func TestBatchPassesPatchesOnAsTheyWereSent(t *testing.T) {
	for body, want := range goodBatches {
		var got api.Request
		must(t, parseBatch(&got, []byte(body)))
		same(t, got, want)
	}
}

func TestMalformedBatchIsInvalid(t *testing.T) {
	p := start(t, &script{})
	for body, detail := range badBatches {
		p.call("POST /v1/docs/d/batch", body).wantProblem(400, api.Invalid, detail)
	}
	p.call("POST /v1/docs/d/batch?type=log", `{"patches":[[]]}`).wantProblem(400, api.Invalid, "type is log")
	p.call("POST /v1/docs/d/batch?type=text", `{"patches":["W10="]}`).wantProblem(400, api.Invalid, "type is text")
	p.call("POST /v1/docs/d/batch?type=json", `{"patches":["W10="]}`).wantProblem(400, api.Invalid, "type is json")
}

func batchOf(n int) string { return `{"patches":[[]` + strings.Repeat(",[]", n-1) + `]}` }

func TestBatchIsRefusedAtTheFirstPatchTooMany(t *testing.T) {
	p := start(t, &script{})
	p.call("POST /v1/docs/d/batch", batchOf(api.MaxBatch)).wantOK()
	p.call("POST /v1/docs/d/batch", batchOf(api.MaxBatch+1)).wantProblem(413, api.TooLarge, "more than 10000 patches")

	// A parser that first collected the elements would find the mixture.
	huge := strings.TrimSuffix(batchOf(1_000_000), "]}") + `,""]}`
	same(t, api.CodeOf(parseBatch(new(api.Request), []byte(huge))), api.TooLarge)
}

func TestBatchReadsWhatAnEncoderWrites(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var list any = rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), 1, 20), 1, 5).Draw(t, "log")
		if rapid.Bool().Draw(t, "structured") {
			text := rapid.StringOf(rapid.RuneFrom([]rune("\"\\[],é\n")))
			list = rapid.SliceOfN(rapid.SliceOf(rapid.SliceOf(text)), 1, 5).Draw(t, "arrays")
		}
		body, _ := json.MarshalIndent(map[string]any{"patches": list}, "", rapid.SampledFrom([]string{"", "\t"}).Draw(t, "indent"))
		var req api.Request
		if err := parseBatch(&req, body); err != nil || !agreesWithStandardDecoder(&req, body) {
			t.Fatalf("%s gave %q, %v", body, req.Patches, err)
		}
	})
}

func agreesWithStandardDecoder(req *api.Request, body []byte) bool {
	var want struct{ Patches []json.RawMessage }
	if json.Unmarshal(body, &want) != nil || len(want.Patches) != len(req.Patches) {
		return false
	}
	for i, raw := range want.Patches {
		patch := []byte(raw)
		if !req.Structured && json.Unmarshal(raw, &patch) != nil || !bytes.Equal(patch, req.Patches[i]) {
			return false
		}
	}
	return true
}

func FuzzBatch(f *testing.F) {
	for body := range goodBatches {
		f.Add([]byte(body))
	}
	for body := range badBatches {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var req api.Request
		switch err := parseBatch(&req, body); api.CodeOf(err) {
		case api.Invalid, api.TooLarge:
		case "":
			if !agreesWithStandardDecoder(&req, body) {
				t.Fatalf("%s gave %q", body, req.Patches)
			}
		default:
			t.Fatal(err)
		}
	})
}

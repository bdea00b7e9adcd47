package doctype

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/internal/api"
)

func setRoot(content string) string { return `[{"op":"add","path":"","value":` + content + `}]` }

func jsonOf(t tb, content string) *document {
	t.Helper()
	return newDocument(typeOf(api.JSON)).mustApply(t, setRoot(content))
}

func nested(depth int, inside string) string {
	return strings.Repeat("[", depth) + inside + strings.Repeat("]", depth)
}

// repeated returns a patch that performs some operations n times.
func repeated(n int, operations string) string {
	return "[" + strings.Repeat(operations+",", n-1) + operations + "]"
}

func allocatedBy(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestJSONStartsAsAnEmptyObject(t *testing.T) {
	d := newDocument(typeOf(api.JSON))
	if got := d.content(t); got != "{}" {
		t.Fatalf("got %s", got)
	}
	d.mustApply(t, `[]`).wantContent(t, "{}")
}

var goodOperations = []struct{ before, operations, after string }{
	{`{}`, `{"op":"add","path":"","value":` + untidy + `}`, tidy},
	{`5`, `{"op":"replace","path":"","value":null}`, `null`},
	{`null`, `{"op":"test","path":"","value":null},{"op":"add","path":"","value":"s"}`, `"s"`},
	{`{"b":1,"a":2}`, `{"op":"add","path":"/b","value":18446744073709551617}`, `{"b":18446744073709551617,"a":2}`},
	{`{"b":1,"a":2}`, `{"op":"remove","path":"/b"},{"op":"add","path":"/b","value":3}`, `{"a":2,"b":3}`},
	{`{"b":1,"a":2}`, `{"op":"move","from":"/b","path":"/b"}`, `{"b":1,"a":2}`},
	{`{"a":1}`, `{"op":"move","from":"/a","path":"/ab"}`, `{"ab":1}`},
	{`{"a":{"b":1}}`, `{"op":"move","from":"/a","path":""}`, `{"b":1}`},
	{`[0,1,2]`, `{"op":"move","from":"/0","path":"/2"}`, `[1,2,0]`},
	{`{}`, `{"op":"add","path":"/a","value":1},{"op":"copy","from":"","path":"/b"}`, `{"a":1,"b":{"a":1}}`},
	{`{"a":[]}`, `{"op":"copy","from":"/a","path":"/b"},{"op":"add","path":"/b/-","value":1}`, `{"a":[],"b":[1]}`},
	{`{"":{"~/":1,"~1":2}}`, `{"op":"remove","path":"//~0~1"},{"op":"remove","path":"\/\u002f~01"}`, `{"":{}}`},
	{`{"é\n":1}`, `{"\u006fp":"rem\u006fve","path":"/\u00e9\u000a","from":7,"note":[]}`, `{}`},
	{`{"a":[null,"é"],"b":100}`, `{"op":"test","path":"","value":{"b":1e2,"a":[null,"\u00e9"]}}`, `{"a":[null,"é"],"b":100}`},
	{`-0.0`, `{"op":"test","path":"","value":0e999999999}`, `-0.0`},
	{`1e999999999`, `{"op":"test","path":"","value":10.0E+999999998}`, `1e999999999`},
	{`1e100000000000000000000`, `{"op":"test","path":"","value":10e99999999999999999999}`, `1e100000000000000000000`},
}

func TestJSONOperationsGiveExactContent(t *testing.T) {
	for _, c := range goodOperations {
		jsonOf(t, c.before).mustApply(t, array(c.operations)).wantContent(t, c.after)
	}
}

const sample = `{"a":[1,{}],"n":9007199254740993}`

var badOperations = map[string]string{
	`null`:                                                        "null is not an object",
	`{}`:                                                          `"op" is missing`,
	`{"op":"ADD"}`:                                                `"op" is "ADD"`,
	`{"op":"remove"}`:                                             `"path" is missing`,
	`{"op":"remove","path":null}`:                                 `"path" is null`,
	`{"op":"remove","path":"a"}`:                                  `"path" is "a"`,
	`{"op":"remove","path":"/~2"}`:                                "bare ~",
	`{"op":"remove","path":"/a~"}`:                                "bare ~",
	`{"op":"remove","path":""}`:                                   "cannot be removed",
	`{"op":"remove","path":"/a/-"}`:                               `length 2, so "-" is past its end`,
	`{"op":"remove","path":"/a/-1"}`:                              "not an index",
	`{"op":"remove","path":"/a/01"}`:                              "not an index",
	`{"op":"remove","path":"/a/+1"}`:                              "not an index",
	`{"op":"remove","path":"/a/"}`:                                "not an index",
	`{"op":"remove","path":"/a/4294967296"}`:                      "past its end",
	`{"op":"add","path":"/b"}`:                                    `"value" is missing`,
	`{"op":"add","path":"/a/3","value":0}`:                        "past its end",
	`{"op":"add","path":"/a/-/b","value":0}`:                      "past its end",
	`{"op":"add","path":"/b/c","value":0}`:                        `cannot reach "/b/c": the value at "" has no member "b"`,
	`{"op":"add","path":"/n/c","value":0}`:                        `"/n" is neither an object nor an array`,
	`{"op":"add","path":"","value":{"x":1,"\u0078":2}}`:           `two members named "x"`,
	`{"op":"add","op":"remove","path":"/a"}`:                      `two members named "op"`,
	`{"op":"replace","path":"/b","value":0}`:                      "no member",
	`{"op":"copy","path":"/b"}`:                                   `"from" is missing`,
	`{"op":"move","from":"/b","path":"/b"}`:                       "no member",
	`{"op":"move","from":"/a/0","path":"/a/0/x"}`:                 "into itself",
	`{"op":"test","path":"/b","value":null}`:                      "no member",
	`{"op":"test","path":"/a","value":[1]}`:                       "the test failed",
	`{"op":"test","path":"/a","value":[1,{},2]}`:                  "the test failed",
	`{"op":"test","path":"/a","value":[1,[]]}`:                    "the test failed",
	`{"op":"test","path":"","value":{"a":[1,{}]}}`:                "the test failed",
	`{"op":"test","path":"/a/0","value":"1"}`:                     "the test failed",
	`{"op":"test","path":"/a/0","value":1e999999999}`:             "the test failed",
	`{"op":"test","path":"/n","value":9007199254740992}`:          "the test failed",
	`{"op":"remove","path":"/n"},{"op":"remove","path":"/n"}`:     "operation 2: ",
	`{"op":"remove","path":"/` + strings.Repeat("é", 5000) + `"}`: "é…",
}

func TestABadJSONPatchIsRefusedWithItsCause(t *testing.T) {
	d := jsonOf(t, sample)
	for operations, detail := range badOperations {
		wantRefusal(t, d.apply(t, array(operations)), api.BadPatch, detail)
	}
	wantRefusal(t, d.apply(t, `[]`, `{"op":"remove","path":"/a"}`), api.BadPatch, "patch 2 of 2: {")
	wantRefusal(t, d.apply(t, `null`), api.BadPatch, "not a JSON Patch")
	d.wantContent(t, sample)
}

func TestJSONPassesThePublicSuite(t *testing.T) {
	folder := os.Getenv("JSON_PATCH_TESTS")
	if folder == "" {
		t.Skip("set JSON_PATCH_TESTS to a clone of github.com/json-patch/json-patch-tests")
	}
	for _, name := range []string{"tests.json", "spec_tests.json"} {
		text, err := os.ReadFile(filepath.Join(folder, name))
		if err != nil {
			t.Fatal(err)
		}
		// The cases that the suite marks as disabled are run too.
		var cases []struct {
			Doc, Patch, Expected json.RawMessage
			Error                string
		}
		if err := json.Unmarshal(text, &cases); err != nil || len(cases) == 0 {
			t.Fatalf("%s has %d cases: %v", name, len(cases), err)
		}
		for _, c := range cases {
			d := jsonOf(t, string(c.Doc))
			if refusal := d.apply(t, string(c.Patch)); (refusal != nil) != (c.Error != "") {
				t.Errorf("%s: got %v, want %q", c.Patch, refusal, c.Error)
			} else if c.Expected != nil && !parseModel(t, d.content(t)).equals(parseModel(t, string(c.Expected))) {
				t.Errorf("%s: got %s, want %s", c.Patch, d.content(t), c.Expected)
			}
		}
		t.Logf("%s: %d cases", name, len(cases))
	}
}

func TestNestingIsLimitedInPatchesAndInContent(t *testing.T) {
	// The patch's array and the operation's object are two of its levels.
	d := jsonOf(t, nested(api.MaxDepth-2, ""))
	wantRefusal(t, d.apply(t, setRoot(nested(api.MaxDepth-1, ""))), api.TooLarge, "the patch is nested")
	wantRefusal(t, d.apply(t, strings.Repeat("[", 1<<20)), api.TooLarge, "the patch is nested")

	innermost := strings.Repeat("/0", api.MaxDepth-2)
	d.mustApply(t, `[{"op":"add","path":"`+innermost+`","value":[{}]}]`, `[{"op":"add","path":"/-","value":[]}]`)
	wantRefusal(t, d.apply(t, `[{"op":"add","path":"`+innermost+`/0/a","value":[]}]`), api.TooLarge, "201 deep")
	wantRefusal(t, d.apply(t, `[{"op":"copy","from":"/0","path":"/1/0"}]`), api.TooLarge, "201 deep")
	// What counts is the depth now, not the greatest that a value ever had.
	d.mustApply(t, `[{"op":"remove","path":"`+innermost+`/0"},{"op":"copy","from":"/0","path":"/1/0"}]`)
}

func TestJSONGrowsToTheLimitAndNoFurther(t *testing.T) {
	half := `"` + strings.Repeat("x", api.MaxContent/2-5) + `"`
	d := jsonOf(t, array(half, "10")).mustApply(t, `[{"op":"copy","from":"/0","path":"/-"}]`)
	if d.size != api.MaxContent {
		t.Fatalf("size %d", d.size)
	}
	wantRefusal(t, d.apply(t, `[{"op":"replace","path":"/1","value":100}]`), api.TooLarge, "67108865 bytes")
	if d.mustApply(t, setRoot("0")); len(d.cells) != 1 {
		t.Fatalf("%d cells are left", len(d.cells))
	}
}

func TestDoublingStopsAtTheLimitBeforeItAllocates(t *testing.T) {
	d, patch := jsonOf(t, `["seed"]`), repeated(100, `{"op":"copy","from":"","path":"/-"}`)
	allocated := allocatedBy(func() { wantRefusal(t, d.apply(t, patch), api.TooLarge, "operation 23: the content would have") })
	if allocated > 1<<20 {
		t.Fatalf("allocated %d bytes", allocated)
	}
}

// A hardCase is a large content, and short operations that leave its size
// alone but would each cost a plain tree a pass over all of it.
type hardCase struct{ name, content, operations string }

func hardCases(size int) []hardCase {
	members := make([]string, size/12)
	for i := range members {
		members[i] = fmt.Sprintf(`"%07d":0`, i)
	}
	zeros := repeated(size/2, "0")
	const copyEditRemove = `{"op":"copy","from":"/0","path":"/1"},{"op":"add","path":"/1/%s","value":1},{"op":"remove","path":"/1"}`
	return []hardCase{
		{"string", `["` + strings.Repeat("x", size) + `"]`, `{"op":"copy","from":"/0","path":"/1"},{"op":"remove","path":"/1"}`},
		{"array", array(zeros), fmt.Sprintf(copyEditRemove, "77")},
		{"queue", zeros, `{"op":"move","from":"/0","path":"/-"}`},
		{"object", "[{" + strings.Join(members, ",") + "}]", fmt.Sprintf(copyEditRemove, "new")},
		{"deep", nested(20, zeros), `{"op":"replace","path":"` + strings.Repeat("/0", 21) + `","value":1}`},
		{"name", `{"` + strings.Repeat("x", size) + `":0}`, `{"op":"add","path":"/x","value":0},{"op":"remove","path":"/x"}`},
		{"number", `[1.` + strings.Repeat("0", size) + `]`, `{"op":"test","path":"","value":[1]}`},
	}
}

func TestAnOperationAllocatesLittleHoweverLargeItsValues(t *testing.T) {
	const size, rounds = 1 << 20, 2000
	for _, c := range hardCases(size) {
		d, patch := jsonOf(t, c.content), repeated(rounds, c.operations)
		allocated := allocatedBy(func() { d.mustApply(t, patch) })
		if allocated > 8*size+rounds*8<<10 || d.size != len(c.content) {
			t.Errorf("%s: allocated %d bytes for a content of %d", c.name, allocated, d.size)
		}
	}
}

func TestDeepOperationsLeaveABoundedTree(t *testing.T) {
	var openValues func(v *value) int
	openValues = func(v *value) (n int) {
		if v.opened {
			n++
			v.entries.all(func(item *value) bool { n += openValues(item); return true })
		}
		return n
	}
	content := repeated(100, nested(100, `"a long string"`))
	e := editor{jsonType: tinyJSON, root: newValue(outline([]byte(content), tinyJSON.small))}
	if !e.equal(e.root, outline([]byte(content), e.small)) || openValues(e.root) > e.maxVisits+1 {
		t.Fatalf("a test left %d containers open", openValues(e.root))
	}
	for i := range 100 {
		refusal := e.apply(fmt.Appendf(nil, `[{"op":"replace","path":"/%d%s","value":1}]`, i, strings.Repeat("/0", 100)))
		if refusal != nil || openValues(e.root) > e.maxVisits {
			t.Fatalf("%d containers are open, %v", openValues(e.root), refusal)
		}
	}
	if string(e.content()) != repeated(100, nested(100, "1")) {
		t.Fatalf("got %s", e.content())
	}
}

func TestAJSONCallReadsEachCellOnceAndWritesThoseThatChange(t *testing.T) {
	d := jsonOf(t, repeated(1<<18, "0"))
	stored := len(d.cells)
	d.read, d.written = traffic{}, traffic{}
	d.mustApply(t, `[{"op":"replace","path":"/100000","value":1}]`, `[{"op":"replace","path":"/100001","value":2}]`)
	if d.read.cells != stored || d.written.cells != 2 {
		t.Fatalf("of %d cells, read %d and wrote %d", stored, d.read.cells, d.written.cells)
	}
}

func FuzzJSONPatch(f *testing.F) {
	for _, c := range goodOperations {
		f.Add(c.before, array(c.operations))
	}
	for operations := range badOperations {
		f.Add(sample, array(operations))
	}
	f.Fuzz(func(t *testing.T, content, patch string) {
		together, apart := newDocument(tinyJSON), newDocument(typeOf(api.JSON))
		if apart.apply(t, setRoot(content)) != nil {
			return
		}
		refusal := apart.apply(t, patch)
		if other := together.apply(t, setRoot(content), patch); (refusal == nil) != (other == nil) {
			t.Fatalf("apart: %v; together: %v", refusal, other)
		}
		if refusal != nil {
			return
		}
		got := apart.content(t)
		together.wantContent(t, got)
		if normal, refusal := normalize([]byte(got)); refusal != nil || string(normal) != got {
			t.Fatalf("%q is not in normal form: %v", got, refusal)
		}
	})
}

func TestAChangedChunkKeepsNoMoreThanItselfAlive(t *testing.T) {
	after := []byte("0123456789")
	changed := jsonType{chunk: 4}.diff(nil, after)
	if clear(after); string(changed[1]) != "4567" {
		t.Fatal("a cell is a part of the whole content")
	}
}

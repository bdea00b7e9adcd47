package doctype

import (
	"encoding/json"
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	jsonpatch "github.com/evanphx/json-patch/v5"
	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/api"
)

// tinyJSON has many chunks, runs and spans in a short content.
var tinyJSON = jsonType{chunk: 16, small: 8, maxVisits: 1000}

// model is JSON as a plain tree, which is changed in place.
type model struct {
	// token is a scalar, or the delimiter that opens a container.
	token json.Token
	names []string
	items []*model
}

func parseModel(t tb, text string) *model {
	dec := json.NewDecoder(strings.NewReader(text))
	dec.UseNumber()
	next := func() json.Token {
		token, err := dec.Token()
		if err != nil {
			t.Fatalf("%q: %v", text, err)
		}
		return token
	}
	var parse func() *model
	parse = func() *model {
		m := &model{token: next()}
		if m.isContainer() {
			for dec.More() {
				if m.isObject() {
					m.names = append(m.names, next().(string))
				}
				m.items = append(m.items, parse())
			}
			next()
		}
		return m
	}
	return parse()
}

func (m *model) isObject() bool    { return m.token == json.Delim('{') }
func (m *model) isContainer() bool { return m.isObject() || m.token == json.Delim('[') }

func quote(v any) string {
	text, _ := json.Marshal(v)
	return string(text)
}

func (m *model) String() string {
	if !m.isContainer() {
		return quote(m.token)
	}
	entries := make([]string, len(m.items))
	for i, item := range m.items {
		if entries[i] = item.String(); m.isObject() {
			entries[i] = quote(m.names[i]) + ":" + entries[i]
		}
	}
	if m.isObject() {
		return "{" + strings.Join(entries, ",") + "}"
	}
	return array(entries...)
}

func (m *model) depth() (depth int) {
	for _, item := range m.items {
		depth = max(depth, item.depth())
	}
	if m.isContainer() {
		depth++
	}
	return depth
}

func sameNumber(a, b string) bool {
	x, _ := new(big.Rat).SetString(a)
	y, _ := new(big.Rat).SetString(b)
	return x.Cmp(y) == 0
}

func (m *model) equals(other *model) bool {
	if a, ok := m.token.(json.Number); ok {
		b, ok := other.token.(json.Number)
		return ok && sameNumber(string(a), string(b))
	}
	if m.token != other.token || len(m.items) != len(other.items) {
		return false
	}
	for i, item := range m.items {
		if m.isObject() {
			i = slices.Index(other.names, m.names[i])
		}
		if i < 0 || !item.equals(other.items[i]) {
			return false
		}
	}
	return true
}

var arrayIndex = regexp.MustCompile(`^(0|[1-9][0-9]*)$`)

// index returns the entry that a token names, len(m.items) for a new last
// one, or -1.
func (m *model) index(token string) int {
	switch i, _ := strconv.Atoi(token); {
	case !m.isContainer():
		return -1
	case m.isObject() && slices.Contains(m.names, token):
		return slices.Index(m.names, token)
	case m.isObject() || token == "-":
		return len(m.items)
	case arrayIndex.MatchString(token) && i <= len(m.items):
		return i
	default:
		return -1
	}
}

func (m *model) get(path []string) *model {
	for _, token := range path {
		i := m.index(token)
		if i < 0 || i == len(m.items) {
			return nil
		}
		m = m.items[i]
	}
	return m
}

type modelOperation struct {
	op         string
	path, from []string
	value      string
}

func (o modelOperation) String() string {
	pointer := func(path []string) (text string) {
		for _, token := range path {
			text += "/" + strings.NewReplacer("~", "~0", "/", "~1").Replace(token)
		}
		return quote(text)
	}
	return fmt.Sprintf(`{"op":%q,"path":%s,"from":%s,"value":%s}`, o.op, pointer(o.path), pointer(o.from), o.value)
}

// perform reports whether the operation applies. If not, m is spoilt.
func (m *model) perform(t tb, o modelOperation) bool {
	target, value := m.get(o.path), parseModel(t, o.value)
	switch {
	case o.op == "test":
		return target != nil && target.equals(value)
	case o.op == "copy" || o.op == "move":
		source := m.get(o.from)
		if source == nil {
			return false
		}
		if o.op == "move" {
			if len(o.from) <= len(o.path) && slices.Equal(o.from, o.path[:len(o.from)]) {
				return len(o.from) == len(o.path)
			}
			m.perform(t, modelOperation{op: "remove", path: o.from, value: "0"})
		}
		return m.perform(t, modelOperation{op: "add", path: o.path, value: source.String()})
	case o.op != "add" && target == nil, o.op == "remove" && target == m:
		return false
	case o.op == "replace" || target == m:
		*target = *value
		return true
	}
	parent, token := m.get(o.path[:len(o.path)-1]), o.path[len(o.path)-1]
	if parent == nil || parent.index(token) < 0 {
		return false
	}
	switch i := parent.index(token); {
	case o.op == "remove":
		if parent.items = slices.Delete(parent.items, i, i+1); parent.isObject() {
			parent.names = slices.Delete(parent.names, i, i+1)
		}
	case parent.isObject() && target != nil:
		*target = *value
	default:
		if parent.items = slices.Insert(parent.items, i, value); parent.isObject() {
			parent.names = append(parent.names, token)
		}
	}
	return true
}

// A vocabulary is what generated content and patches are made of.
type vocabulary struct{ names, scalars []string }

func (v vocabulary) value(t *rapid.T, depth int) string {
	kind := rapid.IntRange(0, 3).Draw(t, "kind")
	if depth == 0 || kind > 1 {
		return rapid.SampledFrom(v.scalars).Draw(t, "scalar")
	}
	entries := rapid.SliceOfNDistinct(rapid.SampledFrom(v.names), 0, 6, rapid.ID).Draw(t, "names")
	for i, name := range entries {
		if entries[i] = v.value(t, depth-1); kind == 0 {
			entries[i] = quote(name) + ":" + entries[i]
		}
	}
	if kind == 0 {
		return "{" + strings.Join(entries, ",") + "}"
	}
	return array(entries...)
}

// path draws a path that mostly leads somewhere in m.
func (v vocabulary) path(t *rapid.T, m *model) (path []string) {
	for {
		switch step := rapid.IntRange(0, 15).Draw(t, "step"); {
		case step == 14:
			return append(path, rapid.SampledFrom(v.names).Draw(t, "name"))
		case step == 13:
			return append(path, strconv.Itoa(len(m.items)))
		case len(m.items) == 0 || step == 12 || step > 8 && len(path) > 0:
			return path
		}
		i := rapid.IntRange(0, len(m.items)-1).Draw(t, "entry")
		if path = append(path, strconv.Itoa(i)); m.isObject() {
			path[len(path)-1] = m.names[i]
		}
		m = m.items[i]
	}
}

func (v vocabulary) operation(t *rapid.T, m *model) modelOperation {
	o := modelOperation{
		op:   rapid.SampledFrom([]string{"add", "copy", "move", "remove", "test", "replace"}).Draw(t, "op"),
		path: v.path(t, m), from: v.path(t, m), value: v.value(t, 2),
	}
	target := m.get(o.path)
	if target == nil || rapid.IntRange(0, 3).Draw(t, "aim") == 3 {
		return o
	}
	if o.op == "test" {
		o.value = strings.ReplaceAll(target.String(), "1.0", "10e-1")
	} else if target.isContainer() {
		o.path = append(o.path, rapid.SampledFrom(v.names).Draw(t, "name"))
	}
	return o
}

func TestJSONAgreesWithAPlainTree(t *testing.T) {
	words := vocabulary{
		names:   []string{"-", "0", "a", "b", "", "1", "01", "-1", "a/b", "~1", `"`, `\`, `a":`, "é😀\n", "a rather long name"},
		scalars: []string{"1", "1.0", "null", "true", `""`, `"],{\"\\"`, "-0", "12345678901234567890123"},
	}
	for _, typ := range []jsonType{tinyJSON, {chunk: 50, small: 30, maxVisits: 3}, typeOf(api.JSON).(jsonType)} {
		rapid.Check(t, func(t *rapid.T) {
			content := array(words.value(t, 3), words.value(t, 2))
			history := []string{array(modelOperation{op: "add", value: content}.String())}
			d := newDocument(typ).mustApply(t, history...)
			// This one keeps its tree between patches, as in a replay.
			warm := editor{jsonType: typ, root: newValue(outline([]byte(content), typ.small))}
			for range rapid.IntRange(10, 40).Draw(t, "operations") {
				m := parseModel(t, content)
				o := words.operation(t, m)
				patch, before := array(o.String()), warm.root
				refusal, warmRefusal := d.apply(t, patch), warm.apply([]byte(patch))
				if ok := m.perform(t, o); ok != (refusal == nil) || fmt.Sprint(refusal) != fmt.Sprint(warmRefusal) {
					t.Fatalf("%s on %s: %v and %v, but the model says %v", patch, content, refusal, warmRefusal, ok)
				}
				if got := string(before.appendTo(nil)); got != content {
					t.Fatalf("%s changed the old version to %s", patch, got)
				}
				if refusal != nil {
					warm.root = before
					continue
				}
				content, history = m.String(), append(history, patch)
				d.wantContent(t, content)
				if warm.root.size() != len(content) || int(warm.root.depth) != m.depth() {
					t.Fatalf("%s has size %d and depth %d", content, warm.root.size(), warm.root.depth)
				}
			}
			d.wantReplay(t, history)
		})
	}
}

// The vocabulary and the skipped operations avoid what that library gets
// wrong: null, the empty name, odd indices, equal numbers of different
// spelling, the root, and a move into the value moved.
func TestJSONAgreesWithAnotherImplementation(t *testing.T) {
	words := vocabulary{
		names:   []string{"-", "0", "a", "b", "1", "a/b", "~1", "é"},
		scalars: []string{"1", "2.5", "true", `""`, `"x"`},
	}
	options := jsonpatch.NewApplyOptions()
	options.SupportNegativeIndices = false
	rapid.Check(t, func(t *rapid.T) {
		content := array(words.value(t, 3), words.value(t, 2))
		d := newDocument(tinyJSON).mustApply(t, array(modelOperation{op: "add", value: content}.String()))
		for range 20 {
			o := words.operation(t, parseModel(t, content))
			if len(o.from) == 0 || len(o.path) == 0 || o.op == "move" && len(o.from) <= len(o.path) && slices.Equal(o.from, o.path[:len(o.from)]) {
				continue
			}
			patch, err := jsonpatch.DecodePatch([]byte(array(o.String())))
			if err != nil {
				t.Fatal(err)
			}
			want, err := patch.ApplyWithOptions([]byte(content), options)
			if refusal := d.apply(t, array(o.String())); (refusal == nil) != (err == nil) {
				t.Fatalf("%s on %s: %v, but the library says %v", o, content, refusal, err)
			}
			if err == nil {
				content = string(want)
				d.wantContent(t, content)
			}
		}
	})
}

func TestNumbersAreEqualExactlyWhenRationalsAre(t *testing.T) {
	numbers := rapid.StringMatching(`-?(0|1[01]{0,2})(\.[01]{1,3})?([eE][-+]?0?[0-3])?`)
	rapid.Check(t, func(t *rapid.T) {
		all := rapid.SliceOfN(numbers, 12, 12).Draw(t, "numbers")
		for _, a := range all {
			for _, b := range all {
				if want := sameNumber(a, b); (canonicalNumber([]byte(a)) == canonicalNumber([]byte(b))) != want {
					t.Fatalf("%s = %s is %v", a, b, want)
				}
			}
		}
	})
}

func TestLongExponentsAddLikeBigIntegers(t *testing.T) {
	integers := rapid.StringMatching(`[-+]?0?(9{15,25}|10{15,25}|57646075230342348[6-9]|[0-9]{1,25})`)
	rapid.Check(t, func(t *rapid.T) {
		integer, n := integers.Draw(t, "integer"), int64(rapid.Int32().Draw(t, "n"))
		want, _ := new(big.Int).SetString(integer, 10)
		if got := addDecimal(integer, n); got != want.Add(want, big.NewInt(n)).String() {
			t.Fatalf("got %s, want %s", got, want)
		}
	})
}

func TestAListStaysBalanced(t *testing.T) {
	var check func(t tb, l *list)
	check = func(t tb, l *list) {
		if l != nil && l.height > 0 {
			if lean := l.left.height - l.right.height; lean < -1 || lean > 1 {
				t.Fatalf("heights %d and %d", l.left.height, l.right.height)
			}
			check(t, l.left)
			check(t, l.right)
		}
	}
	// Prepending leans a list to the left, and appending to the right.
	for _, patch := range []string{`{"op":"add","path":"/0","value":0}`, `{"op":"add","path":"/-","value":0}`} {
		e := editor{jsonType: tinyJSON, root: newValue(outline([]byte("[]"), 0))}
		if refusal := e.apply([]byte(repeated(500, patch))); refusal != nil || e.root.entries.count() != 500 {
			t.Fatalf("%d entries, %v", e.root.entries.count(), refusal)
		}
		check(t, e.root.entries)
	}
	rapid.Check(t, func(t *rapid.T) {
		want := slices.Repeat([]string{"0"}, rapid.IntRange(0, 100).Draw(t, "length"))
		v := newValue(outline([]byte(array(want...)), tinyJSON.small))
		v.open(tinyJSON.small)
		for n := range 200 {
			i := rapid.IntRange(0, len(want)).Draw(t, "index")
			if i < len(want) && rapid.IntRange(0, 2).Draw(t, "action") == 2 {
				v, want = v.with(place{slot: i}, erase, nil), slices.Delete(want, i, i+1)
			} else {
				want = slices.Insert(want, i, strconv.Itoa(n))
				v = v.with(place{slot: i}, insert, newValue(raw{text: []byte(want[i])}))
			}
			check(t, v.entries)
		}
		if got := string(v.appendTo(nil)); got != array(want...) {
			t.Fatalf("got %s, want %s", got, want)
		}
	})
}

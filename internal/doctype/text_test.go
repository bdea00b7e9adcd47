package doctype

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/api"
)

// tinyText makes a tall tree of a short text.
var tinyText = textType{maxLeaf: 16, maxChildren: 4}

func spliceJSON(position, deleted int, inserted string) string {
	quoted, _ := json.Marshal(inserted)
	return fmt.Sprintf("[%d,%d,%s]", position, deleted, quoted)
}

func array(entries ...string) string { return "[" + strings.Join(entries, ",") + "]" }

func textOfLength(t tb, size int) *document {
	return newDocument(typeOf(api.Text)).mustApply(t, `[[0,0,"`+strings.Repeat("x", size)+`"]]`)
}

// checkRope checks the shape of the stored tree, and that it uses every cell.
// Loading a node checks it against what its parent records.
func checkRope(t tb, d *document) (leaves int) {
	t.Helper()
	r, err := d.typ.(textType).open(d)
	if err != nil {
		t.Fatalf("open: %v", err)
	}
	seen := map[uint64]bool{}
	var walk func(l *link, height int)
	walk = func(l *link, height int) {
		if err := r.load(l, height); err != nil || seen[l.id] {
			t.Fatalf("cell %d: seen before %v, error %v", l.id, seen[l.id], err)
		}
		seen[l.id] = true
		if r.overfull(l.node) || l.id != rootID && r.underfull(l.node) {
			t.Fatalf("cell %d at height %d has width %d", l.id, height, l.node.width())
		}
		if height == 0 {
			leaves++
		}
		for i := range l.node.children {
			walk(&l.node.children[i], height-1)
		}
	}
	walk(&r.root, r.root.node.height)
	for id := range d.cells {
		if !seen[id] {
			t.Fatalf("cell %d has leaked", id)
		}
	}
	return leaves
}

func TestTextAgreesWithASliceOfRunes(t *testing.T) {
	characters := rapid.SampledFrom([]rune("ab\n\"\\\x00<é€\ufffd😀𝄞"))
	for _, typ := range []textType{tinyText, {maxLeaf: 23, maxChildren: 13}, typeOf(api.Text).(textType)} {
		rapid.Check(t, func(t *rapid.T) {
			d := newDocument(typ)
			var model []rune
			var history []string
			for range rapid.IntRange(1, 25).Draw(t, "patches") {
				var splices []string
				for range rapid.IntRange(0, 3).Draw(t, "splices") {
					position := rapid.IntRange(0, len(model)).Draw(t, "position")
					deleted := rapid.IntRange(0, len(model)-position).Draw(t, "deleted")
					switch rapid.IntRange(0, 7).Draw(t, "bias") {
					case 0:
						position = len(model) - deleted - position
					case 1:
						deleted = len(model) - position - deleted
					}
					inserted := slices.Repeat(rapid.SliceOfN(characters, 0, 7).Draw(t, "inserted"),
						rapid.SampledFrom([]int{1, 0, 9, typ.maxLeaf * 3}).Draw(t, "times"))
					model = slices.Replace(model, position, position+deleted, inserted...)
					splices = append(splices, spliceJSON(position, deleted, string(inserted)))
				}
				history = append(history, array(splices...))
				d.mustApply(t, array(splices...)).wantContent(t, string(model))
				checkRope(t, d)
			}
			d.wantReplay(t, history)
			wantRefusal(t, d.apply(t, array(spliceJSON(len(model)+1, 0, ""))), api.BadPatch, "past the end")
		})
	}
}

func TestEveryDeletionFromATallTreeLeavesItBalanced(t *testing.T) {
	text := strings.Repeat("0123456789", 40)
	for from := 0; from < len(text); from += 7 {
		for to := len(text); to > from; to -= 5 {
			d := newDocument(tinyText).mustApply(t, array(spliceJSON(0, 0, text)))
			d.mustApply(t, array(spliceJSON(from, to-from, ""))).wantContent(t, text[:from]+text[to:])
			checkRope(t, d)
		}
	}
}

func TestAnEmptyTextPatchWritesNothing(t *testing.T) {
	d := newDocument(typeOf(api.Text)).mustApply(t, `[]`, ` [ [0, 0, ""] ] `)
	if d.wantContent(t, ""); len(d.cells) != 0 {
		t.Fatalf("cells: %v", d.cells)
	}
}

var badSplices = map[string]string{
	`null`:                                  "not a text patch",
	`{}`:                                    "not a text patch",
	`"abc"`:                                 "not a text patch",
	`[0,0,"a"]`:                             "splice 1: 0 is not [position",
	`[null]`:                                "is not [position",
	`[[]]`:                                  "is not [position",
	`[[0,0]]`:                               "is not [position",
	`[[0,0,"a",1]]`:                         "is not [position",
	`[[0,0,null]]`:                          "is not [position",
	`[[0,0,["a"]]]`:                         "is not [position",
	`[{"a":0,"b":0,"c":"x"}]`:               "is not [position",
	`[[null,0,"a"]]`:                        "the position is null",
	`[["0",0,"a"]]`:                         `the position is "0"`,
	`[[-1,0,"a"]]`:                          "the position is -1",
	`[[-0,0,"a"]]`:                          "the position is -0",
	`[[1.0,0,"a"]]`:                         "the position is 1.0",
	`[[0,0.5,"a"]]`:                         "the number to delete is 0.5",
	`[[0,1e0,"a"]]`:                         "the number to delete is 1e0",
	`[[4,0,"a"]]`:                           "position 4 is past the end of the text, whose length is 3",
	`[[18446744073709551616,0,""]]`:         "position 18446744073709551616 is past",
	`[[1,9223372036854775807,""]]`:          "goes past the end",
	`[[0,1,""],[1,2,""]]`:                   "splice 2: deleting 2 from position 1",
	`["` + strings.Repeat("é", 5000) + `"]`: "é… is not",
}

func TestABadTextPatchIsRefusedWithItsCause(t *testing.T) {
	d := newDocument(typeOf(api.Text)).mustApply(t, `[[0,0,"a😀b"]]`)
	for patch, detail := range badSplices {
		wantRefusal(t, d.apply(t, patch), api.BadPatch, detail)
	}
	wantRefusal(t, d.apply(t, `[[0,3,""]]`, `[[0,1,""]]`, `[]`), api.BadPatch, "patch 2 of 3: splice 1: ")
	d.wantContent(t, "a😀b")
}

func TestTextGrowsToTheLimitAndNoFurther(t *testing.T) {
	quarter := `[[0,0,"` + strings.Repeat("x", api.MaxContent/4) + `"]]`
	d := newDocument(typeOf(api.Text)).mustApply(t, quarter, quarter, quarter, quarter)
	d.mustApply(t, `[[5,2,"é"]]`)
	wantRefusal(t, d.apply(t, `[[0,1,"é"]]`), api.TooLarge, "67108865 bytes")
	wantRefusal(t, d.apply(t, `[[0,0,"x"]]`, `[[0,1,""]]`), api.TooLarge, "patch 1 of 2")
}

func TestTheCostOfATextUpdateHardlyDependsOnLengthOrHistory(t *testing.T) {
	for _, c := range []struct{ size, meanBytes, mostCells int }{
		{1000, 1300, 4},
		{8 << 20, 1800, 8},
	} {
		d := textOfLength(t, c.size)
		random := rand.New(rand.NewPCG(1, 2))
		for round := range 3 {
			const updates = 2000
			var read, written traffic
			for range updates {
				d.read, d.written = traffic{}, traffic{}
				d.mustApply(t, array(spliceJSON(random.IntN(c.size), 1, "y")))
				if max(d.read.cells, d.written.cells) > c.mostCells {
					t.Fatalf("at %d bytes an update read %+v and wrote %+v", c.size, d.read, d.written)
				}
				read = traffic{read.cells + d.read.cells, read.bytes + d.read.bytes}
				written = traffic{written.cells + d.written.cells, written.bytes + d.written.bytes}
			}
			t.Logf("%d bytes, round %d: %d updates read %+v and wrote %+v", c.size, round, updates, read, written)
			if max(read.bytes, written.bytes) > c.meanBytes*updates {
				t.Fatalf("more than %d bytes for each update", c.meanBytes)
			}
		}
	}
}

func TestDeletingATextFreesItsLeavesUnread(t *testing.T) {
	const size = 1 << 20
	d := textOfLength(t, size)
	inner := len(d.cells) - checkRope(t, d)
	d.read = traffic{}
	d.mustApply(t, array(spliceJSON(1, size-2, "")))
	if d.read.cells > inner+2 || len(d.cells) != 1 {
		t.Fatalf("read %d cells, with %d inner nodes, and left %d", d.read.cells, inner, len(d.cells))
	}
	d.wantContent(t, "xx")
}

// checkTrace applies a history patch by patch, and in one call.
func checkTrace(t *testing.T, history []string, want string) {
	t.Helper()
	d := newDocument(typeOf(api.Text))
	for _, patch := range history {
		d.mustApply(t, patch)
	}
	d.wantContent(t, want)
	checkRope(t, d)
	d.wantReplay(t, history)
}

func TestRealEditingTracesEndInTheirFinalText(t *testing.T) {
	const folder = "../../../shared/traces"
	files, _ := filepath.Glob(folder + "/*.json.gz")
	if len(files) == 0 {
		t.Skipf("%s holds no traces; they come from github.com/josephg/editing-traces", folder)
	}
	for _, name := range files {
		t.Run(filepath.Base(name), func(t *testing.T) {
			file, err := os.Open(name)
			if err != nil {
				t.Fatal(err)
			}
			defer file.Close()
			unzipped, err := gzip.NewReader(file)
			if err != nil {
				t.Fatal(err)
			}
			var trace struct {
				StartContent, EndContent string
				Txns                     []struct{ Patches json.RawMessage }
			}
			if err := json.NewDecoder(unzipped).Decode(&trace); err != nil {
				t.Fatal(err)
			}
			history := []string{array(spliceJSON(0, 0, trace.StartContent))}
			for _, txn := range trace.Txns {
				history = append(history, string(txn.Patches))
			}
			checkTrace(t, history, trace.EndContent)
		})
	}
}

// typing returns the history of someone who types, corrects and moves about.
func typing(patches int) (history []string, final string) {
	random := rand.New(rand.NewPCG(3, 4))
	keys := []rune("the quick\nñ€😀𝄞")
	var text []rune
	caret := 0
	for range patches {
		switch n := random.IntN(100); {
		case n < 20 && caret > 0:
			caret--
			history = append(history, array(spliceJSON(caret, 1, "")))
			text = slices.Delete(text, caret, caret+1)
		case n == 99:
			caret = random.IntN(len(text) + 1)
			fallthrough
		default:
			key := keys[random.IntN(len(keys))]
			history = append(history, array(spliceJSON(caret, 0, string(key))))
			text = slices.Insert(text, caret, key)
			caret++
		}
	}
	return history, string(text)
}

func TestATraceWithCharactersBeyondUFFFFEndsInItsFinalText(t *testing.T) {
	history, final := typing(20_000)
	checkTrace(t, history, final)
}

func FuzzTextPatch(f *testing.F) {
	for patch := range badSplices {
		f.Add(patch)
	}
	f.Add(`[[1,40,"\ud83d\ude00\n"],[0,0,"0123456789012345678901234567890"]]`)
	start := strings.Repeat("añ😀", 30)
	f.Fuzz(func(t *testing.T, patch string) {
		d := newDocument(tinyText).mustApply(t, array(spliceJSON(0, 0, start)))
		if d.apply(t, patch) != nil {
			return
		}
		var splices [][]any
		if err := json.Unmarshal([]byte(patch), &splices); err != nil {
			t.Fatal(err)
		}
		model := []rune(start)
		for _, s := range splices {
			position, deleted := int(s[0].(float64)), int(s[1].(float64))
			model = slices.Replace(model, position, position+deleted, []rune(s[2].(string))...)
		}
		d.wantContent(t, string(model))
		checkRope(t, d)
	})
}

package doctype

import (
	"bytes"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

func TestMain(m *testing.M) {
	// The command line is parsed later, so it can still choose another seed.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// tb is what testing and rapid have in common.
type tb interface {
	Helper()
	Fatalf(format string, args ...any)
}

// document keeps cells in memory, and counts the traffic to them.
type document struct {
	typ   Type
	cells map[uint64][]byte
	size  int

	read, written traffic
}

type traffic struct{ cells, bytes int }

func newDocument(typ Type) *document {
	return &document{typ: typ, cells: map[uint64][]byte{}}
}

func typeOf(name api.Type) Type {
	typ, _ := For(name)
	return typ
}

func (d *document) Cell(id uint64) ([]byte, error) {
	d.read.cells++
	d.read.bytes += len(d.cells[id])
	return d.cells[id], nil
}

// apply stores the effect of the patches, or returns their refusal.
func (d *document) apply(t tb, patches ...string) *api.Error {
	t.Helper()
	given := make([][]byte, len(patches))
	for i, p := range patches {
		given[i] = []byte(p)
	}
	change, err := d.typ.Apply(d, given)
	for i, p := range patches {
		if string(given[i]) != p {
			t.Fatalf("Apply changed patch %d", i+1)
		}
	}
	if err != nil {
		refusal, ok := errors.AsType[*api.Error](err)
		if !ok || change.Cells != nil || len(refusal.Detail) > 600 || !utf8.ValidString(refusal.Detail) {
			t.Fatalf("not a clean refusal: %.1000q", err)
		}
		return refusal
	}
	for id, cell := range change.Cells {
		d.written.cells++
		d.written.bytes += len(cell)
		switch {
		case cell == nil && d.cells[id] == nil:
			t.Fatalf("cell %d is deleted but does not exist", id)
		case cell == nil:
			delete(d.cells, id)
		case len(cell) == 0 || len(cell) > 256<<10:
			t.Fatalf("cell %d has %d bytes", id, len(cell))
		default:
			d.cells[id] = cell
		}
	}
	d.size = change.Size
	return nil
}

func (d *document) mustApply(t tb, patches ...string) *document {
	t.Helper()
	if refusal := d.apply(t, patches...); refusal != nil {
		t.Fatalf("%.300q: %v", patches, refusal)
	}
	return d
}

func (d *document) content(t tb) string {
	t.Helper()
	content, err := d.typ.Content(d)
	if err != nil || content == nil {
		t.Fatalf("Content: %q, %v", content, err)
	}
	return string(content)
}

func (d *document) wantContent(t tb, want string) {
	t.Helper()
	if got := d.content(t); got != want || d.size != len(want) {
		t.Fatalf("content of size %d:\n%.500q\nwant size %d:\n%.500q", d.size, got, len(want), want)
	}
}

// wantReplay checks that one call with a whole history gives the same cells.
func (d *document) wantReplay(t tb, history []string) {
	t.Helper()
	if !maps.EqualFunc(newDocument(d.typ).mustApply(t, history...).cells, d.cells, bytes.Equal) {
		t.Fatalf("a replay in one call gives other cells")
	}
}

func wantRefusal(t tb, got *api.Error, code api.Code, detail string) {
	t.Helper()
	if got == nil || got.Code != code || !strings.Contains(got.Detail, detail) {
		t.Fatalf("got %v, want %s with %q", got, code, detail)
	}
}

func TestAnUnknownTypeIsNotFound(t *testing.T) {
	for _, name := range []api.Type{"", "xml", "Text"} {
		if _, ok := For(name); ok {
			t.Errorf("found %q", name)
		}
	}
}

func TestALogReadsKeepsAndAllocatesNothing(t *testing.T) {
	patches := [][]byte{{0xff}, []byte("anything")}
	allocations := testing.AllocsPerRun(10, func() {
		if change, err := typeOf(api.Log).Apply(nil, patches); err != nil || change.Cells != nil || change.Size != 0 {
			t.Fatalf("Apply: %v, %v", change, err)
		}
		if content, err := typeOf(api.Log).Content(nil); err != nil || content != nil {
			t.Fatalf("Content: %v, %v", content, err)
		}
	})
	if allocations != 0 {
		t.Fatalf("%v allocations", allocations)
	}
}

// A failure here means that stored documents can no longer be read, or that
// holders of different releases would differ.
func TestCellsKeepTheirFormat(t *testing.T) {
	hexOf := func(s string, n int) string { return strings.Repeat(hex.EncodeToString([]byte(s)), n) }
	for _, c := range []struct {
		typ   api.Type
		patch string
		want  []string
	}{
		{api.Text, `[[0,0,"hé"]]`, []string{"93" + "01" + "00" + "a368c3a9"}},
		{api.Text, `[[0,0,"` + strings.Repeat("é", 513) + `"]]`, []string{
			"93" + "03" + "01" + "96" + "01cd0100cd0200" + "02cd0101cd0202",
			"da0200" + hexOf("é", 256),
			"da0202" + hexOf("é", 257),
		}},
		{api.JSON, `[{"op":"add","path":"","value":123456789}]`, []string{"93" + "09" + "cee3069283" + "c409" + hexOf("123456789", 1)}},
	} {
		d := newDocument(typeOf(c.typ)).mustApply(t, c.patch)
		var got []string
		for id := range uint64(len(d.cells)) {
			got = append(got, hex.EncodeToString(d.cells[id]))
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%.40s: cells\n%s\nwant\n%s", c.patch, got, c.want)
		}
	}
	if text, json := typeOf(api.Text).(textType), typeOf(api.JSON).(jsonType); text != (textType{1024, 32}) || json.chunk != 65536 {
		t.Errorf("the sizes of cells changed: %+v, %+v", text, json)
	}
}

func TestPackedValuesAgreeWithTheWireCodec(t *testing.T) {
	for _, n := range []uint64{0, 15, 16, 31, 32, 127, 128, 255, 256, 65535, 65536, 1<<32 - 1, 1 << 32, 1<<64 - 1} {
		text := bytes.Repeat([]byte("x"), int(min(n, 65536)))
		packed := wire.Uint.Append(wire.Array.Append(nil, 4), n)
		packed = wire.Bin.AppendBytes(wire.Str.AppendBytes(packed, text), text)
		packed = append(wire.Array.Append(packed, uint64(len(text))), text...)
		if !bytes.Equal(packed, wire.Marshal([]any{n, string(text), text, slices.Repeat([]uint{'x'}, len(text))})) {
			t.Fatalf("%d is packed differently", n)
		}
		u := wire.Unpacker{Rest: packed}
		u.Array(4)
		same := u.Number(&wire.Uint, n) == n && bytes.Equal(u.Bytes(&wire.Str), text) && bytes.Equal(u.Bytes(&wire.Bin), text)
		if !same || !bytes.Equal(u.Bytes(&wire.Array), text) || !u.Done() {
			t.Fatalf("%d does not come back", n)
		}
	}
}

// spread returns documents of many cells, each with a patch that reads them.
func spread(t tb) (docs []*document, patches [][]byte) {
	long := strings.Repeat("añ😀", 40)
	return []*document{
			newDocument(tinyText).mustApply(t, `[[0,0,"`+long+`"]]`),
			newDocument(tinyJSON).mustApply(t, `[{"op":"add","path":"/a","value":["`+long+`"]}]`),
		}, [][]byte{
			[]byte(`[[3,100,"x"],[0,9,""]]`),
			[]byte(`[{"op":"copy","from":"/a/0","path":"/b"}]`),
		}
}

func TestAMissingOrCutCellIsCorruption(t *testing.T) {
	docs, _ := spread(t)
	for _, d := range docs {
		for id, cell := range maps.Clone(d.cells) {
			damages := [][]byte{cell[:len(cell)-1], append(slices.Clone(cell), 0)}
			if id != 0 {
				damages = append(damages, nil)
			}
			for _, d.cells[id] = range damages {
				if _, err := d.typ.Content(d); !errors.Is(err, ErrCorrupt) {
					t.Fatalf("%T with cell %d as %x: %v", d.typ, id, d.cells[id], err)
				}
			}
			d.cells[id] = cell
		}
	}
}

type readerFunc func(id uint64) ([]byte, error)

func (f readerFunc) Cell(id uint64) ([]byte, error) { return f(id) }

func TestAFailureOfAnyReadIsPassedOnAndIsNoRefusal(t *testing.T) {
	failure := errors.New("disk on fire")
	docs, patches := spread(t)
	for i, d := range docs {
		for failAt := 1; ; failAt++ {
			reads := 0
			_, err := d.typ.Apply(readerFunc(func(id uint64) ([]byte, error) {
				if reads++; reads == failAt {
					return nil, failure
				}
				return d.Cell(id)
			}), patches[i:i+1])
			if reads < failAt && err == nil {
				break
			}
			if !errors.Is(err, failure) || api.CodeOf(err) != api.Internal {
				t.Fatalf("%T, read %d: %v", d.typ, failAt, err)
			}
		}
	}
}

func TestApplyLeavesStoredCellsAlone(t *testing.T) {
	docs, patches := spread(t)
	for i, d := range docs {
		before := fmt.Sprint(d.cells)
		if _, err := d.typ.Apply(d, patches[i:i+1]); err != nil || fmt.Sprint(d.cells) != before {
			t.Fatalf("%T changed its cells in place, or failed: %v", d.typ, err)
		}
	}
}

// checkDamage overwrites part of a cell. Damage that leaves a well-formed text
// cannot be noticed, but none may panic.
func checkDamage(t tb, cell, offset uint8, damage []byte) {
	docs, patches := spread(t)
	for i, d := range docs {
		want := d.content(t)
		target := d.cells[uint64(cell)%uint64(len(d.cells))]
		copy(target[int(offset)%len(target):], damage)
		content, err := d.typ.Content(d)
		if err != nil && !errors.Is(err, ErrCorrupt) || err == nil && len(content) != len(want) {
			t.Fatalf("%T: Content gives %q, %v", d.typ, content, err)
		}
		if _, err := d.typ.Apply(d, patches[i:i+1]); err != nil && !errors.Is(err, ErrCorrupt) && content != nil {
			t.Fatalf("%T: Apply gives %v", d.typ, err)
		}
	}
}

func TestDamagedCellsNeverPanic(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		checkDamage(t, rapid.Uint8().Draw(t, "cell"), rapid.Uint8().Draw(t, "offset"), rapid.SliceOfN(rapid.Byte(), 1, 4).Draw(t, "damage"))
	})
}

func FuzzCells(f *testing.F) {
	f.Add(uint8(0), uint8(2), []byte{9})
	f.Add(uint8(30), uint8(0), []byte{0xdd, 0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, cell, offset uint8, damage []byte) { checkDamage(t, cell, offset, damage) })
}

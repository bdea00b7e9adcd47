package update

import (
	"maps"
	"slices"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"
	_ "github.com/ctrm-project/ctrm/internal/tools/seeded"
)

// model is an update as plain sets, with an entry for each element.
type model struct {
	atoms   map[id]atom
	deleted map[id]bool
}

type atom struct {
	kind            kind
	flags           byte
	origin, right   id
	parent, content string
}

func newModel() model { return model{map[id]atom{}, map[id]bool{}} }

// modelOf takes a valid update apart, with no help from runs, spans or cut. Half
// of a surrogate pair counts as U+FFFD.
func modelOf(data []byte) model {
	m, r := newModel(), lib0.Reader{Rest: data}
	for range r.Count() {
		count, at := r.Count(), id{r.Uint(), r.Uint()}
		for range count {
			it := readItem(&r, at)
			at.clock += it.length
			units, values := utf16.Encode([]rune(string(it.body))), lib0.Reader{Rest: it.body}
			a := atom{it.kind, it.flags, it.origin, it.right, string(it.parent), string(it.body)}
			for i := uint64(0); i < it.length && it.kind != kindSkip; i++ {
				switch start := values.Rest; it.kind {
				case kindText:
					a.content = string(rune(units[i]))
				case kindJSON, kindValues:
					skipElements(&values, it.kind, 1)
					a.content = string(values.Since(start))
				}
				m.atoms[id{it.client, it.clock + i}] = a
				if it.kind != kindGC {
					a.flags, a.origin, a.parent = a.flags&hasRight|hasOrigin, id{it.client, it.clock + i}, ""
				}
			}
		}
	}
	for range r.Count() {
		client := r.Uint()
		for range r.Count() {
			clock := r.Uint()
			for i := range r.Uint() {
				m.deleted[id{client, clock + i}] = true
			}
		}
	}
	return m
}

func (m model) without(known model) model {
	rest := model{maps.Clone(m.atoms), maps.Clone(m.deleted)}
	for at := range known.atoms {
		delete(rest.atoms, at)
	}
	for at := range known.deleted {
		delete(rest.deleted, at)
	}
	return rest
}

func (m model) add(more model) {
	maps.Copy(m.atoms, more.without(m).atoms)
	maps.Copy(m.deleted, more.deleted)
}

func (m model) compact() {
	for at, a := range m.atoms {
		if m.deleted[at] && a.kind != kindGC {
			a.kind, a.content = kindDeleted, ""
			m.atoms[at] = a
		}
	}
}

func (m model) reach(client uint64) (clock uint64) {
	for ; ; clock++ {
		if _, ok := m.atoms[id{client, clock}]; !ok {
			return clock
		}
	}
}

type fataler interface {
	Helper()
	Fatalf(string, ...any)
}

func anyRoom(int) bool { return true }

func decode(t fataler, data []byte) *Update {
	t.Helper()
	u, err := Decode(data, anyRoom)
	if err != nil {
		t.Fatalf("%x: %v", data, err)
	}
	return u
}

func wantModel(t fataler, what string, u *Update, want model) {
	t.Helper()
	data := u.Encode()
	decode(t, data)
	if got := modelOf(data); !maps.Equal(got.atoms, want.atoms) || !maps.Equal(got.deleted, want.deleted) {
		t.Fatalf("%s:\n got %v\nwant %v", what, got, want)
	}
	size := updateSize
	for _, track := range u.tracks {
		size += trackSize + runSize*len(track.runs) + spanSize*len(track.deleted)
		for _, r := range track.runs {
			size += len(r.data)
		}
	}
	if u.Size() != size || len(data) > size {
		t.Fatalf("%s: Size is %d, the parts take %d, and the encoding %d", what, u.Size(), size, len(data))
	}
}

// wantSameSteps holds each operation to the model while it adds up updates.
func wantSameSteps(t fataler, updates [][]byte, compactAfter func(i int) bool) {
	t.Helper()
	doc, want := new(Update), newModel()
	for i, data := range updates {
		input := slices.Clone(data)
		u := decode(t, input)
		wantModel(t, "Decode", u, modelOf(data))
		wantModel(t, "Without", u.Without(doc), modelOf(data).without(want))
		doc.Add(u)
		clear(input) // Add must have copied
		want.add(modelOf(data))
		wantModel(t, "Add", doc, want)
		if compactAfter(i) {
			doc.Compact()
			want.compact()
			wantModel(t, "Compact", doc, want)
		}

		vector, theirs := decode(t, data).StateVector(), modelOf(data)
		covered := newModel()
		for at, a := range theirs.atoms {
			if at.clock < theirs.reach(at.client) {
				covered.atoms[at] = a
			}
		}
		rest, err := doc.Since(vector)
		if err != nil {
			t.Fatalf("Since: %v", err)
		}
		wantModel(t, "Since", rest, want.without(covered))
	}
}

// drawItem favours structs that continue the one before, or nearly do.
func drawItem(t *rapid.T, at id) item {
	kinds := []kind{kindText, kindText, kindText, kindValues, kindJSON, kindDeleted, kindGC, kindSkip, kindBinary}
	it := item{id: at, kind: rapid.SampledFrom(kinds).Draw(t, "kind"), length: rapid.Uint64Range(1, 4).Draw(t, "length")}
	switch it.kind {
	case kindGC, kindSkip:
		return it
	case kindText:
		it.body = []byte(rapid.StringOfN(rapid.SampledFrom([]rune{'a', 'é', '語', '😀', '🙂', utf8.RuneError}), 1, 4, -1).Draw(t, "text"))
		it.length = codeUnits(it.body)
	case kindValues, kindJSON:
		for i := range byte(it.length) {
			if it.kind == kindValues {
				it.body = append(it.body, 119) // a string
			}
			it.body = append(it.body, 1, '0'+i)
		}
	case kindBinary:
		it.length, it.body = 1, []byte{2, 7, 7}
	}
	if at.clock > 0 && rapid.IntRange(0, 3).Draw(t, "origin") < 3 {
		it.flags, it.origin = hasOrigin, id{at.client, at.clock - 1 - min(at.clock-1, rapid.Uint64Range(0, 3).Draw(t, "back")/3)}
	}
	if right := rapid.Uint64Range(0, 3).Draw(t, "right"); right > 1 {
		it.flags, it.right = it.flags|hasRight, id{9, right}
	}
	if it.flags == 0 {
		it.flags, it.parent = hasKey, []byte{1, 1, 'm', 1, 'k'}
	}
	return it
}

func drawUpdate(t *rapid.T) []byte {
	clients := rapid.SliceOfDistinct(rapid.Uint64Range(0, 2), rapid.ID).Draw(t, "clients")
	data := []byte{byte(len(clients))}
	for _, client := range clients {
		count, at := rapid.IntRange(0, 6).Draw(t, "structs"), id{client, rapid.Uint64Range(0, 30).Draw(t, "clock")}
		data = append(data, byte(count), byte(client), byte(at.clock))
		for range count {
			it := drawItem(t, at)
			data, at.clock = it.append(data), it.end()
		}
	}
	deletions := rapid.IntRange(0, 3).Draw(t, "deletions")
	data = append(data, byte(deletions))
	for range deletions {
		data = append(data, rapid.ByteRange(0, 2).Draw(t, "client"), 1, rapid.ByteRange(0, 40).Draw(t, "clock"), rapid.ByteRange(1, 5).Draw(t, "length"))
	}
	return data
}

func TestOperationsMatchThoseOnPlainSets(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		updates := rapid.SliceOfN(rapid.Custom(drawUpdate), 4, 12).Draw(t, "updates")
		wantSameSteps(t, updates, func(int) bool { return rapid.Bool().Draw(t, "compact") })
	})
}

func FuzzUpdate(f *testing.F) {
	updates, _ := recorded(f)
	for i := 1; i < len(updates); i += 3 {
		f.Add(updates[i-1], updates[i])
	}
	f.Fuzz(func(t *testing.T, a, b []byte) {
		var doc Update
		elements := uint64(0)
		for _, data := range [][]byte{a, b} {
			u, err := Decode(data, anyRoom)
			if err != nil {
				return
			}
			for _, track := range u.tracks {
				for _, s := range merge(track.deleted, spansOf(track.runs)) {
					elements += min(s.end-s.start, 1<<20)
				}
			}
			doc.Add(u)
			if doc.Compact(); !u.Without(decode(t, doc.Encode())).Empty() {
				t.Fatal("something of an update is still new after it was added")
			}
		}
		if elements < 500 { // the model has an entry for each
			wantSameSteps(t, [][]byte{a, b}, func(int) bool { return true })
		}
	})
}

func spansOf(runs []run) (spans []span) {
	for _, r := range runs {
		spans = append(spans, r.span)
	}
	return spans
}

package update

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/internal/gateway/yjs/yjstest"
)

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	data, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// recorded returns the updates of a session of real Yjs, and its final state.
func recorded(t testing.TB) (updates [][]byte, state []byte) {
	text, err := os.ReadFile("testdata/edits.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		if !strings.HasPrefix(line, "#") {
			updates = append(updates, unhex(t, line))
		}
	}
	return updates[:len(updates)-1], updates[len(updates)-1]
}

func wantBytes(t *testing.T, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("\n got %.200x\nwant %.200x", got, want)
	}
}

func TestRealUpdatesAddUpToYjsOwnStateInAnyOrder(t *testing.T) {
	updates, state := recorded(t)
	for seed := range uint64(5) {
		rand.New(rand.NewPCG(seed, 0)).Shuffle(len(updates), func(i, j int) { updates[i], updates[j] = updates[j], updates[i] })
		var doc Update
		for i, data := range updates {
			if doc.Add(decode(t, data)); i%10 == 0 {
				doc.Compact()
			}
		}
		wantBytes(t, doc.StateVector(), decode(t, state).StateVector())
		got := modelOf(doc.Encode())
		for at, want := range modelOf(state).atoms {
			if want.kind != kindGC && want.kind != kindDeleted && got.atoms[at] != want {
				t.Fatalf("%v is %v, want %v", at, got.atoms[at], want)
			}
		}
	}
}

func TestStateVectorStopsAtAGap(t *testing.T) {
	var doc Update
	doc.Add(decode(t, yjstest.Typed(7, 4, "ef")))
	wantBytes(t, doc.StateVector(), []byte{0})
	doc.Add(decode(t, yjstest.Typed(7, 0, "ab")))
	wantBytes(t, doc.StateVector(), []byte{1, 7, 2})
	wantBytes(t, decode(t, doc.Encode()).StateVector(), []byte{1, 7, 2})
	doc.Add(decode(t, yjstest.Typed(7, 2, "cd")))
	wantBytes(t, doc.StateVector(), []byte{1, 7, 6})
	doc.Compact()
	wantBytes(t, doc.Encode(), yjstest.Typed(7, 0, "abcdef"))
}

func TestSurrogatePairIsKeptUnlessACutFallsInsideIt(t *testing.T) {
	doc := decode(t, yjstest.Typed(7, 0, "a😀🙂b"))
	for clock, want := range map[byte]string{1: "😀🙂b", 2: "\uFFFD🙂b", 3: "🙂b", 4: "\uFFFDb"} {
		rest, err := doc.Since([]byte{1, 7, clock})
		if err != nil {
			t.Fatal(err)
		}
		wantBytes(t, rest.Encode(), yjstest.Typed(7, uint64(clock), want))
	}
}

func TestCompactionDropsDeletedContent(t *testing.T) {
	var doc Update
	doc.Add(decode(t, yjstest.Deleting(yjstest.Typed(7, 0, "a secret b"), 7, 2, 7)))
	doc.Compact()
	wantBytes(t, doc.Encode(), unhex(t, "01 03 07 00  04 01 0174 02 6120  81 0701 07  84 0708 01 62  01 07 01 02 07"))
}

func TestDecodeRefusesWhatYjsCouldNotApply(t *testing.T) {
	const inRoot = " 01 0174 "
	for _, c := range []struct{ data, want string }{
		{"", "ends too early"},
		{"00", "ends too early"},
		{"0000 00", "1 bytes follow"},
		{hex.EncodeToString([]byte("plain text")), "ends too early"},
		{"ffffffffffffff7f", "53 bits"},
		{"01 01 07 ffffffffffffff0f 0001 00", "clock exceeds"},
		{"00 01 07 01 ffffffffffffff0f 01", "clock exceeds"},
		{"00 01 07 01 00 00", "deletion is empty"},
		{"02 01 07 00 0001 01 07 01 0001 00", "two lists"},
		{"01 01 07 00 0000 00", "struct is empty"},
		{"01 01 07 00 04" + inRoot + "00 00", "struct is empty"},
		{"01 01 07 00 08" + inRoot + "00 00", "struct is empty"},
		{"01 01 07 00 0b" + inRoot + "00", "no kind of struct 11"},
		{"01 01 07 00 04 02 0174 0161 00", "kind of parent"},
		{"01 01 07 05 84 0705 0161 00", "refers to itself"},
		{"01 01 07 05 44 0709 0161 00", "refers to itself"},
		{"01 01 07 05 04 00 0705 0161 00", "refers to itself"},
		{"01 01 07 00 04" + inRoot + "03 eda080 00", "not UTF-8"},
		{"01 01 07 00 05" + inRoot + "01 7b 00", "not JSON"},
		{"01 01 07 00 06" + inRoot + "0162 01 7b 00", "not JSON"},
		{"01 01 07 00 02" + inRoot + "01 01 7b 00", "not JSON"},
		{"01 01 07 00 07" + inRoot + "07 00", "no shared type 7"},
		{"01 01 07 00 09" + inRoot + "0167 7e 00", "not an object"},
		{"01 01 07 00 08" + inRoot + "01 73 00", "unknown tag"},
		{"01 01 07 00 08" + inRoot + "01 7d ffffffffffffffff01 00", "53 bits"},
		{"01 01 07 00 08" + inRoot + "01" + strings.Repeat("7501", 1001) + "7e 00", "nested"},
	} {
		if _, err := Decode(unhex(t, c.data), anyRoom); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.80s: got %v, want an error that mentions %q", c.data, err, c.want)
		}
	}
}

func TestDecodeStopsWhenRefusedMemory(t *testing.T) {
	// Each pair of a GC and a skip takes 4 bytes, and makes a run.
	data := slices.Concat(unhex(t, "01 808008 07 00"), bytes.Repeat([]byte{0, 1, 10, 1}, 1<<16), []byte{0})
	most := 0
	_, err := Decode(data, func(total int) bool {
		most = total
		return total < 2*len(data)
	})
	if !errors.Is(err, ErrNoRoom) || most > 3*len(data) {
		t.Errorf("got %v after asking for %d bytes", err, most)
	}
}

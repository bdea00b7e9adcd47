package streams

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"reflect"
	"strings"
	"testing"
)

// pinned is the life of a fork as release 1 wrote it. Add to it; change nothing.
var pinned = []struct {
	hex    string
	record record
}{
	{"d5530101 e807 03612f62 01 d00f 0173 07 0203 04 0307 00 01", record{kind: kindCreate, time: 1000, settings: settings{
		contentType: "a/b", expiry: ExpireAfter(2), source: life{"s", 7},
		anchor: Offset{2, 3}, sub: 4, point: Offset{3, 7}, inheritsExpiry: true,
	}}},
	{"d5530102 00 00 00 00 00 6869", record{kind: kindAppend, data: []byte("hi")}},
	{"d5530105 0307", record{kind: kindActivate, point: Offset{3, 7}}},
	{"d5530103 d00f", record{kind: kindRenew, time: 2000}},
	{"d5530106 0166 01 0409", record{kind: kindHold, fork: life{"f", 1}, point: Offset{4, 9}}},
	{"d5530106 0167 02 0409", record{kind: kindHold, fork: life{"g", 2}, point: Offset{4, 9}}},
	{"d5530107 0166 01", record{kind: kindRelease, fork: life{"f", 1}}},
	{"d5530102 b817 02 01 0178 0170 05 00 21", record{
		kind: kindAppend, time: 3000, start: 2, closes: true, seq: "x", producer: Producer{"p", 5, 0}, data: []byte("!"),
	}},
	{"d5530104", record{kind: kindEnd}},
}

const (
	pinnedPlainCreate = "d5530101 01 03612f62 02 e807 00"
	pinnedSnapshot    = "d5530108 09 01 03612f62 01 d00f 0173 07 0203 04 0307 00 01 e807 b817 00 01 01 08 03 0178 0170 8348" +
		"01 0170 05 00 08 01 0167 02 0409"
)

func unhex(text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

func TestTheFormatIsPinned(t *testing.T) {
	var patches [][]byte
	for _, p := range pinned {
		patch := unhex(p.hex)
		patches = append(patches, patch)
		if got := p.record.encode(); !bytes.Equal(got, patch) {
			t.Errorf("%+v is written as %x, want %s", p.record, got, p.hex)
		}
		if got, err := decodeRecord(patch); err != nil || !reflect.DeepEqual(got, p.record) {
			t.Errorf("%s is read as %+v, %v", p.hex, got, err)
		}
	}
	plain, err := decodeRecord(unhex(pinnedPlainCreate))
	if want := (settings{contentType: "a/b", expiry: Expiry{fixed, 1000}}); err != nil || plain.settings != want {
		t.Errorf("a plain create is read as %+v, %v", plain, err)
	}

	folded, err := new(state).fold(patches)
	if err != nil {
		t.Fatal(err)
	}
	if got := folded.encode(); !bytes.Equal(got, unhex(pinnedSnapshot)) {
		t.Errorf("the snapshot is %x, want %s", got, pinnedSnapshot)
	}
	if got := folded.tail().String(); got != "0000000000000010_0000000000000010" {
		t.Errorf("the tail is %s", got)
	}
	read, err := decodeSnapshot(unhex(pinnedSnapshot))
	folded.recent, folded.recentSize, folded.recentAfter = nil, 0, folded.last
	if err != nil || !reflect.DeepEqual(read, folded) {
		t.Errorf("the snapshot is read as %+v, %v; want %+v", read, err, folded)
	}
	if got := dropKey(12); got != "stream-drop-12" {
		t.Errorf("the key of a drop is %q", got)
	}
}

func TestRecordsThatCannotBeInterpretedAreNeverSkipped(t *testing.T) {
	for patch, cause := range map[string]string{
		"6869":                       "no stream record",
		"d5530204":                   "version, 2,",
		"d5530163":                   "kind, 99,",
		"d553010400":                 "malformed",
		"d5530103":                   "malformed",
		"d5530102 00 05 00 00 00 21": "does not follow",
		pinnedPlainCreate:            "does not follow",
	} {
		_, err := new(state).fold([][]byte{unhex(pinnedPlainCreate), unhex(patch)})
		if err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), "patch 2") {
			t.Errorf("%s gives %v, want %q", patch, err, cause)
		}
	}
}

func TestTheIdlestProducerIsForgottenFirst(t *testing.T) {
	st := &state{}
	st.apply(&record{kind: kindCreate})
	send := func(id int, seq uint64) {
		st.apply(&record{kind: kindAppend, producer: Producer{ID: fmt.Sprint(id), Seq: seq}})
	}
	for id := range maxProducers {
		send(id, 0)
	}
	send(0, 1)
	send(maxProducers, 0)
	_, kept := st.findProducer("0")
	if _, idlest := st.findProducer("1"); idlest || !kept || len(st.producers) != maxProducers {
		t.Errorf("of %d producers, 0 is known: %v, and 1: %v", len(st.producers), kept, idlest)
	}
}

func TestTheCacheKeepsEntriesInUseAndBoundsTheRest(t *testing.T) {
	c := cache{entries: map[string]*entry{}}
	used := c.acquire("used")
	fit := cacheBytes / used.state.footprint()
	for i := range fit + 100 {
		c.release(c.acquire(fmt.Sprint(i)))
	}
	if len(c.entries) != fit+1 || c.entries["used"] != used || c.entries["99"] != nil || c.entries["100"] == nil {
		t.Errorf("the cache has %d entries, want the one in use and the last %d", len(c.entries), fit)
	}
}

func TestSubOffsetsCountWholeJSONMessages(t *testing.T) {
	data, err := stored(jsonType, []byte(` [1, "a,\"]" ,{"b": [2, 3]}, null]`))
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range []string{`[1]`, `[1,"a,\"]"]`, `[1,"a,\"]",{"b":[2,3]}]`, `[1,"a,\"]",{"b":[2,3]},null]`} {
		n, ok := prefixLength(jsonType, data, uint64(i+1))
		if got := string(served(jsonType, [][]byte{data[:n]})); !ok || got != want {
			t.Errorf("%d messages are %s, want %s", i+1, got, want)
		}
	}
	if _, ok := prefixLength(jsonType, data, 5); ok {
		t.Error("found a fifth message")
	}
}

// Anyone who may write a document can put anything into it.
func FuzzDecode(f *testing.F) {
	for _, p := range pinned {
		f.Add(unhex(pinnedSnapshot), unhex(p.hex))
	}
	f.Fuzz(func(t *testing.T, snapshot, patch []byte) {
		if r, err := decodeRecord(patch); err == nil && !bytes.Equal(r.encode(), patch) {
			t.Errorf("%x is written back as %x", patch, r.encode())
		}
		st, err := decodeSnapshot(snapshot)
		if err != nil {
			st = &state{}
		} else if !bytes.Equal(st.encode(), snapshot) {
			t.Errorf("%x is written back as %x", snapshot, st.encode())
		}
		before := st.encode()
		if next, err := st.fold([][]byte{patch}); err == nil && next.at != st.at+1 {
			t.Errorf("a patch takes the state from %d to %d", st.at, next.at)
		}
		if !bytes.Equal(st.encode(), before) {
			t.Error("folding has changed a shared state")
		}
	})
}

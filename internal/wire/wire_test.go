package wire

import (
	"bytes"
	"reflect"
	"runtime"
	"strings"
	"testing"

	"pgregory.net/rapid"

	_ "github.com/ctrm-project/ctrm/internal/tools/seeded"
)

type sample struct {
	N     uint64
	I     int64
	F     float64
	S     string
	B     []byte
	List  []string
	Zero  *uint64 `codec:",omitempty"`
	Table map[string]bool
}

func TestValuesRoundTripBackToBackAndNoPrefixDecodes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		in := sample{
			N:     rapid.Uint64().Draw(t, "n"),
			I:     rapid.Int64().Draw(t, "i"),
			F:     rapid.Float64().Draw(t, "f"),
			S:     strings.Repeat("s", rapid.IntRange(0, 70_000).Draw(t, "s")),
			B:     make([]byte, rapid.IntRange(1, 70_000).Draw(t, "b")),
			List:  rapid.SliceOfN(rapid.String(), 1, 40).Draw(t, "list"),
			Zero:  new(uint64),
			Table: rapid.MapOfN(rapid.String(), rapid.Bool(), 1, 40).Draw(t, "table"),
		}
		one := Marshal(&in)
		rest := Append(Append(make([]byte, 0, 100), &in), &in)
		for range 2 {
			var out sample
			var err error
			if rest, err = Next(rest, &out); err != nil || !reflect.DeepEqual(in, out) {
				t.Fatalf("decoded %+v, %v", out, err)
			}
		}
		if len(rest) != 0 {
			t.Fatalf("%d bytes left", len(rest))
		}
		if Unmarshal(one[:rapid.IntRange(0, len(one)-1).Draw(t, "cut")], new(sample)) == nil {
			t.Fatal("a truncated value decoded")
		}
	})
}

func TestDecodedBytesShareNothingWithTheInput(t *testing.T) {
	data := Marshal(&sample{S: "text", B: []byte("bytes")})
	var out sample
	if err := Unmarshal(data, &out); err != nil {
		t.Fatal(err)
	}
	clear(data)
	if out.S != "text" || string(out.B) != "bytes" {
		t.Fatalf("got %+v", out)
	}
}

func TestCostlyValuesAreRefusedBeforeDecoding(t *testing.T) {
	for want, data := range map[string][]byte{
		"nested":    append(bytes.Repeat([]byte{0x91}, 1000), 0),
		"elements":  {0xdd, 0xff, 0xff, 0xff, 0xff},
		"cut short": {0xc6, 0xff, 0xff, 0xff, 0xff, 1},
		"follow":    {1, 2},
	} {
		var v any
		if err := Unmarshal(data, &v); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestALongValueIsAllocatedOnce(t *testing.T) {
	data := Marshal(&sample{B: make([]byte, 16<<20)})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := Unmarshal(data, new(sample))
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err != nil || allocated > 2*uint64(len(data)) {
		t.Fatalf("decoding %d bytes allocated %d: %v", len(data), allocated, err)
	}
}

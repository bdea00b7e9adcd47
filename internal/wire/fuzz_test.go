package wire

import (
	"bytes"
	"runtime"
	"slices"
	"testing"

	"github.com/hashicorp/go-msgpack/v2/codec"
)

func addSeeds(f *testing.F) {
	f.Add(Marshal(&sample{N: 1 << 40, I: -200, F: 0.5, S: "é", B: []byte{0}, List: []string{"a", ""}, Zero: new(uint64), Table: map[string]bool{"k": true}}))
	f.Add(append(bytes.Repeat([]byte{0x91}, maxDepth), 0))
	// Every tag, as an element with a length or a value of 0, and of 1.
	for tag := 0xc0; tag <= 0xdf; tag++ {
		for _, width := range []int{0, 1, 2, 4} {
			data := append([]byte{0x92, byte(tag)}, make([]byte, 20)...)
			if width > 0 {
				data[1+width] = 1
			}
			f.Add(data)
		}
	}
}

func TestARunOfEmptyExtensionsDoesNotGetRoundTheBoundOnNesting(t *testing.T) {
	data := slices.Concat([]byte{0xdc, 1, 0}, bytes.Repeat([]byte{0xc7, 0, 1}, 256))
	if n, err := measure(data); err == nil {
		t.Fatalf("accepted %d bytes", n)
	}
}

// FuzzMeasure holds that a value's end depends on nothing but the value, and is
// where the codec finds it.
func FuzzMeasure(f *testing.F) {
	addSeeds(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		n, err := measure(data)
		if err != nil {
			return
		}
		if n < 1 || n > len(data) {
			t.Fatalf("measured %d of %d bytes", n, len(data))
		}
		if alone, err := measure(data[:n]); alone != n || err != nil {
			t.Fatalf("a value of %d bytes measures %d on its own, %v", n, alone, err)
		}
		if _, err := measure(data[:n-1]); err == nil {
			t.Fatal("the value is whole without its last byte")
		}
		dec := codec.NewDecoderBytes(data, handle)
		if err := dec.Decode(new(any)); err == nil && dec.NumBytesRead() != n {
			t.Fatalf("measured %d bytes, and the codec read %d", n, dec.NumBytesRead())
		}
	})
}

// FuzzNext holds that a result is stable, owns its memory, costs in proportion
// to the input, and owes nothing to what a pooled decoder read before.
func FuzzNext(f *testing.F) {
	addSeeds(f)
	// Bytes where a list belongs, and a list where bytes do.
	f.Add(Marshal(map[string]any{"List": []byte{0xdb, 0x7f, 0xff, 0xff, 0xff}, "B": []int{1, 2}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		input := bytes.Clone(data)
		var got sample
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		rest, err := Next(input, &got)
		runtime.ReadMemStats(&after)
		if allocated := after.TotalAlloc - before.TotalAlloc; allocated > 4<<20+256*uint64(len(data)) {
			t.Fatalf("decoding %d bytes allocated %d", len(data), allocated)
		}
		if !bytes.Equal(input, data) {
			t.Fatal("the input was changed")
		}
		if whole := Unmarshal(data, new(sample)); (whole == nil) != (err == nil && len(rest) == 0) {
			t.Fatalf("Unmarshal says %v; Next leaves %d bytes and says %v", whole, len(rest), err)
		}
		if err != nil {
			return
		}
		if len(rest) >= len(data) || !bytes.HasSuffix(data, rest) {
			t.Fatalf("the rest is %x", rest)
		}
		clear(input)
		var fresh, again sample
		if err := codec.NewDecoderBytes(data, handle).Decode(&fresh); err != nil || canonical(fresh) != canonical(got) {
			t.Fatalf("got %+v; a new decoder gives %+v, %v", got, fresh, err)
		}
		if err := Unmarshal(Marshal(&got), &again); err != nil || canonical(again) != canonical(got) {
			t.Fatalf("%+v comes back as %+v, %v", got, again, err)
		}
	})
}

// canonical makes samples comparable, even with a NaN in them.
func canonical(s sample) string {
	sorted := &codec.MsgpackHandle{WriteExt: true}
	sorted.Canonical = true
	var out []byte
	codec.NewEncoderBytes(&out, sorted).MustEncode(&s)
	return string(out)
}

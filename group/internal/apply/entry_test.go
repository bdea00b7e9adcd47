package apply

import (
	"bytes"
	"testing"

	"github.com/ctrm-project/ctrm/internal/wire"
)

func TestALargeProposalTakesEffectOnlyIfAllItsPartsComeInOrder(t *testing.T) {
	payload := bytes.Repeat([]byte("0123456"), MaxEntry/3)
	a, b := Header{Term: 2, Serial: 1}.Entries(payload), Header{Term: 3, Serial: 1}.Entries(payload)
	for name, c := range map[string]struct {
		entries [][]byte
		whole   int
	}{
		"in order":                {a, 1},
		"one lost":                {[][]byte{a[0], a[2]}, 0},
		"mixed with another term": {[][]byte{a[0], b[1], b[2]}, 0},
		"cut off, then sent anew": {append([][]byte{a[0], a[1]}, b...), 1},
	} {
		var parts assembly
		whole := 0
		for _, entry := range c.entries {
			var header Header
			part, err := wire.Next(entry, &header)
			if err != nil {
				t.Fatal(err)
			}
			if got, done := parts.add(header, part); done && bytes.Equal(got, payload) {
				whole++
			} else if done || len(part) > MaxEntry {
				t.Errorf("%s: a part of %d bytes gave a wrong payload", name, len(part))
			}
		}
		if whole != c.whole || parts.open() {
			t.Errorf("%s: %d payloads, and open is %v", name, whole, parts.open())
		}
	}
}

package keyspace

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	_ "github.com/ctrm-project/ctrm/internal/tools/seeded"
)

func TestPrefixesAgreeWithTheirDigits(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := Point(rapid.Uint64().Draw(t, "a"))
		b := a ^ Point(rapid.Uint64().Draw(t, "distance"))
		p := PrefixOf(a, rapid.Uint8Range(0, 64).Draw(t, "p"))
		q := PrefixOf(b, rapid.Uint8Range(0, 64).Draw(t, "q"))
		if !p.Valid() || !p.Contains(a) {
			t.Fatalf("%q does not hold its own point", p)
		}
		if want := strings.HasPrefix(fmt.Sprintf("%064b", uint64(b)), p.String()); p.Contains(b) != want {
			t.Fatalf("%q contains %064b: want %v", p, b, want)
		}
		want := strings.HasPrefix(p.String(), q.String()) || strings.HasPrefix(q.String(), p.String())
		if p.Overlaps(q) != want {
			t.Fatalf("%q overlaps %q: want %v", p, q, want)
		}
	})
}

func TestADocumentSitsAtTheSHA256OfItsName(t *testing.T) {
	if got := HashOf("abc").Point(); got != 0xba7816bf8f01cfea {
		t.Fatalf("got %x", got)
	}
}

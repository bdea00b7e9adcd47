package doctype

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/internal/api"
)

// measure applies the patches over and over, in calls of perCall, always to
// the same cells.
func measure(b *testing.B, d *document, perCall int, patches ...string) {
	var given [][]byte
	for _, p := range patches {
		given = append(given, []byte(p))
	}
	b.ReportAllocs()
	for i := 0; b.Loop(); i = (i + perCall) % len(given) {
		if _, err := d.typ.Apply(d, given[i:i+perCall]); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkTextUpdate(b *testing.B) {
	for _, size := range []int{500, 64 << 10, 1 << 20, 8 << 20, 60 << 20} {
		b.Run(fmt.Sprint(size, "B"), func(b *testing.B) {
			random := rand.New(rand.NewPCG(1, 2))
			patches := make([]string, 1000)
			for i := range patches {
				patches[i] = array(spliceJSON(random.IntN(size), 0, "y"))
			}
			measure(b, textOfLength(b, size), 1, patches...)
		})
	}
}

func BenchmarkTextInsert(b *testing.B) {
	for _, size := range []int{1 << 20, 16 << 20} {
		b.Run(fmt.Sprint(size, "B"), func(b *testing.B) {
			measure(b, textOfLength(b, 1<<20), 1, array(spliceJSON(5000, 0, strings.Repeat("y", size))))
		})
	}
}

func BenchmarkTextReplay(b *testing.B) {
	for _, n := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(n, "patches"), func(b *testing.B) {
			history, _ := typing(n)
			measure(b, newDocument(typeOf(api.Text)), n, history...)
		})
	}
}

func BenchmarkJSONUpdate(b *testing.B) {
	const row = `{"id":12345,"title":"buy some milk","done":false,"tags":["home"]}`
	for _, size := range []int{1 << 10, 64 << 10, 1 << 20, 16 << 20} {
		b.Run(fmt.Sprint(size, "B"), func(b *testing.B) {
			measure(b, jsonOf(b, repeated(size/len(row), row)), 1, `[{"op":"replace","path":"/7/done","value":true}]`)
		})
	}
}

// BenchmarkJSONHardCases fills a whole update with operations on 30 MB.
func BenchmarkJSONHardCases(b *testing.B) {
	for _, c := range hardCases(30e6) {
		b.Run(c.name, func(b *testing.B) {
			measure(b, jsonOf(b, c.content), 1, repeated(api.MaxUpdate/(len(c.operations)+2), c.operations))
		})
	}
}

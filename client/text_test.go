package client_test

import (
	"bytes"
	"encoding/json"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/client"
)

func TestTextPatchDecodesToItsSplices(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var splices []client.Splice
		want := [][]any{}
		for range rapid.IntRange(0, 4).Draw(t, "splices") {
			s := client.Splice{
				Position: rapid.IntRange(-1, 1<<30).Draw(t, "position"),
				Deleted:  rapid.IntRange(-1, 1<<30).Draw(t, "deleted"),
				Inserted: rapid.String().Draw(t, "inserted") + rapid.StringMatching(`[\x00-\x20"\\😀]*`).Draw(t, "awkward"),
			}
			splices = append(splices, s)
			want = append(want, []any{float64(s.Position), float64(s.Deleted), s.Inserted})
		}
		patch := client.TextPatch(splices...)
		var got [][]any
		if err := json.Unmarshal(patch, &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%s decodes to %v, %v; want %v", patch, got, err, want)
		}
	})
}

func TestTextPatchLeavesInvalidUTF8ForThePeerToRefuse(t *testing.T) {
	got := client.TextPatch(client.Splice{Position: 1, Deleted: 2, Inserted: "a\xffb"})
	if want := []byte("[[1,2,\"a\xffb\"]]"); !bytes.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

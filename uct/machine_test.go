package uct

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

func TestAKeyIsRememberedForAnHourWheneverItWasBound(t *testing.T) {
	for _, boundAt := range []time.Duration{0, time.Hour, generationLength - time.Second, 100 * time.Hour} {
		h := newHolder(t)
		h.entry(boundAt, update("doc", "k", "x"))
		for range 60 {
			h.entry(time.Minute, update("other", "", "y"))
		}
		if resp := h.must(update("doc", "k", "x")); !resp.Duplicate || resp.First != 1 {
			t.Errorf("bound at %v: an hour later the retry gave %+v", boundAt, resp)
		}
	}
}

func TestOldKeysAreForgottenButResolvedOnesNever(t *testing.T) {
	h := newHolder(t)
	h.must(update("doc", "plain", "x"))
	h.must(update("doc", "committed", "y"))
	h.must(api.Request{Op: api.OpResolve, Name: "doc", Key: "committed"})
	h.must(api.Request{Op: api.OpResolve, Name: "doc", Key: "aborted"})
	h.entry(generationLength)
	h.entry(generationLength)

	if n := h.count(store.KeysEven) + h.count(store.KeysOdd); n != 0 {
		t.Errorf("%d keys outlived two generations", n)
	}
	h.refuses(api.Aborted, update("doc", "aborted", "z"))
	if resp := h.must(api.Request{Op: api.OpResolve, Name: "doc", Key: "committed"}); !resp.Committed || resp.First != 2 {
		t.Errorf("the answer changed to %+v", resp)
	}
}

func TestADelayedAttemptCannotCommitAfterALaterOneWasRefused(t *testing.T) {
	h := newHolder(t)
	attempt := func(call uint64, n uint32) api.Request {
		req := typed(api.Text, update("doc", "k", splice(3, 0, "!")))
		req.Call, req.Attempt = call, n
		return req
	}
	h.refuses(api.BadPatch, attempt(7, 1))
	h.must(typed(api.Text, update("doc", "", splice(0, 0, "abc"))))
	h.entry(generationLength)
	h.refuses(api.Unavailable, attempt(7, 0))

	// The refusal bound nothing: another call may use the key.
	if resp := h.must(attempt(8, 0)); resp.First != 2 || resp.Duplicate {
		t.Fatalf("got %+v", resp)
	}
}

func TestADocumentOutsideThePrefixIsRefusedWithoutEffect(t *testing.T) {
	h := newHolder(t)
	h.must(update("abc", "", "x")) // its hash starts with 1
	h.state.Prefix = keyspace.Prefix{Len: 1}
	for _, req := range []api.Request{update("abc", "k", "y"), {Op: api.OpGet, Name: "abc"}} {
		if _, err := h.do(req); !errors.Is(err, state.ErrOutside) {
			t.Errorf("%s: got %v", req.Op, err)
		}
	}
	if docs := h.must(api.Request{Op: api.OpList}).Docs; len(docs) != 0 {
		t.Errorf("the group lists %v", docs)
	}
	h.state.Prefix = keyspace.Prefix{Anchor: 1 << 63, Len: 1}
	if resp := h.must(update("abc", "k", "y")); resp.First != 2 || resp.Duplicate {
		t.Errorf("in its own group the update gave %+v", resp)
	}
}

func TestWhatCannotBeInterpretedHaltsInsteadOfBeingSkipped(t *testing.T) {
	for name, commands := range map[string][]byte{
		"verb":    (&command{Verb: 99, Name: "doc", Key: "k"}).encode(nil),
		"type":    (&command{Verb: verbUpdate, Name: "doc", Key: "k", Type: "xml", Data: [][]byte{{1}}}).encode(nil),
		"garbage": {0xc1},
	} {
		h := newHolder(t)
		good := update("doc2", "k", "x")
		if _, err := h.tryEntry(0, append(Encode(&good), commands...)); err == nil || h.count(store.Heads) != 0 {
			t.Errorf("unknown %s: error %v, %d documents written", name, err, h.count(store.Heads))
		}
	}
}

func TestAMissingPatchIsCorruptionAndNeverAGap(t *testing.T) {
	h := newHolder(t)
	h.must(update("doc", "", "a", "b", "c"))
	for _, lost := range []uint64{3, 2} {
		err := h.store.Write(store.Buffered, func(b *store.Batch) error {
			b.Delete(store.Patches.Doc(keyspace.HashOf("doc"), lost))
			return nil
		})
		if _, readErr := h.do(api.Request{Op: api.OpPatches, Name: "doc"}); err != nil || !errors.Is(readErr, store.ErrCorrupt) {
			t.Errorf("without patch %d: %v, %v", lost, err, readErr)
		}
	}
}

func TestJSONContentIsReadableAtEveryKeptTimestamp(t *testing.T) {
	h := newHolder(t)
	padding := strings.Repeat("x", 10_000)
	for i := 1; i <= 80; i++ {
		h.must(typed(api.JSON, update("doc", "", fmt.Sprintf(`[{"op":"add","path":"/n","value":"%d%s"}]`, i, padding))))
	}
	if h.count(store.Checkpoints) == 0 {
		t.Fatal("the history is too short to need a checkpoint")
	}
	for _, through := range []uint64{0, 30, 31, 80} {
		h.must(api.Request{Op: api.OpTrim, Name: "doc", Through: through})
		for at := max(through, 1); at <= 80; at++ {
			got := h.must(api.Request{Op: api.OpGet, Name: "doc", At: &at})
			if string(got.Data) != fmt.Sprintf(`{"n":"%d%s"}`, at, padding) {
				t.Fatalf("trimmed through %d, content at %d starts %.20s", through, at, got.Data)
			}
		}
	}
}

func TestDeleteLeavesOnlyTheCounterAndTheKeys(t *testing.T) {
	h := newHolder(t)
	for range 100 {
		h.must(typed(api.Text, update("text", "", splice(0, 0, strings.Repeat("x", 3000)))))
	}
	h.must(api.Request{Op: api.OpTrim, Name: "text", Through: 50})
	h.must(update("log", "", "x"))
	h.must(api.Request{Op: api.OpPutSnapshot, Name: "log", At: new(uint64(1)), Data: make([]byte, 3*snapshotChunk+1)})
	if got := h.must(api.Request{Op: api.OpGetSnapshot, Name: "log"}); len(got.Data) != 3*snapshotChunk+1 {
		t.Fatalf("the snapshot came back with %d bytes", len(got.Data))
	}
	h.must(api.Request{Op: api.OpDelete, Name: "text"})
	h.must(api.Request{Op: api.OpDelete, Name: "log"})
	for _, space := range []store.Space{store.Cells, store.Checkpoints, store.Patches, store.Snapshots} {
		if n := h.count(space); n != 0 {
			t.Errorf("%d keys are left in space %c", n, space)
		}
	}
}

func TestAWatchEndsAtADeleteOnlyIfItHeldTheDocument(t *testing.T) {
	h := newHolder(t)
	watch := func(after uint64, seen bool) api.Request {
		return api.Request{Op: api.OpWatch, Name: "doc", After: after, Seen: seen}
	}
	if page := h.must(watch(0, false)); page.Seen || len(page.Patches) != 0 {
		t.Fatalf("before the first update: %+v", page)
	}
	h.must(update("doc", "", "a", "b"))
	if !h.must(watch(2, false)).Seen {
		t.Fatal("a watch from the latest timestamp has not seen the document")
	}
	h.must(api.Request{Op: api.OpDelete, Name: "doc"})
	h.must(update("doc", "", "c"))
	h.refuses(api.NotFound, watch(2, true))
	if err := h.refuses(api.Trimmed, watch(0, false)); err.Trimmed != 2 {
		t.Errorf("got %+v", err)
	}
	if page := h.must(watch(2, false)); page.First != 3 || string(page.Patches[0]) != "c" {
		t.Errorf("got %+v", page)
	}
}

func TestArraysNeedATypeThatTakesThem(t *testing.T) {
	h := newHolder(t)
	arrays := update("doc", "", "[]")
	arrays.Structured = true
	h.refuses(api.Invalid, arrays)
	h.must(update("doc", "", "x"))
	h.refuses(api.WrongType, arrays)
}

func TestPagesAreBoundedInBytes(t *testing.T) {
	h := newHolder(t)
	third := strings.Repeat("x", api.PageBytes/3+1)
	h.must(update("doc", "", third, third, third, third, third))
	if page := h.must(api.Request{Op: api.OpPatches, Name: "doc"}); len(page.Patches) != 3 || page.Timestamp != 5 {
		t.Fatalf("got %d patches of %d", len(page.Patches), page.Timestamp)
	}
}

// BenchmarkTextUpdate types into documents of growing length and history.
func BenchmarkTextUpdate(b *testing.B) {
	for _, size := range []struct{ length, history int }{{10_000, 1}, {10_000_000, 1}, {10_000, 200_000}} {
		b.Run(fmt.Sprintf("length=%d/history=%d", size.length, size.history), func(b *testing.B) {
			h := newHolder(b)
			h.must(typed(api.Text, update("doc", "", splice(0, 0, strings.Repeat("x", size.length)))))
			keystroke := func(i int) api.Request { return update("doc", "", splice((size.length/2+i/8)%size.length, 1, "y")) }
			for i := range size.history {
				h.must(keystroke(i))
			}
			for i := 0; b.Loop(); i++ {
				h.must(keystroke(i))
			}
		})
	}
}

func TestSmallPatchesToALargeDocumentCannotMakeAnUnboundedBatch(t *testing.T) {
	h := newHolder(t)
	const size = 8 << 20
	varied := strings.Repeat("0123456", size/7) // so that every chunk changes when it shifts
	h.must(typed(api.JSON, update("doc", "", `[{"op":"add","path":"","value":["`+varied+`"]}]`)))
	prepend := update("doc", "", `[{"op":"add","path":"/0","value":1}]`)
	applied := uint64(0)
	for _, outcome := range h.entry(0, slices.Repeat([]api.Request{prepend}, 600)...) {
		if retry, ok := errors.AsType[*state.RetryError](outcome.Err); outcome.Err == nil {
			applied++
		} else if !ok || retry.Unknown {
			t.Fatal(outcome.Err)
		}
	}
	if next := h.must(prepend).First; applied == 0 || applied > maxWritten/size+1 || next != applied+2 {
		t.Fatalf("%d were applied, and the next got timestamp %d", applied, next)
	}
}

func TestASeededDocumentIsLikeOneThatWasTrimmedOrDeleted(t *testing.T) {
	h := newHolder(t)
	deep := strings.Repeat("[", api.MaxDepth) + strings.Repeat("]", api.MaxDepth)
	for name, c := range map[string]struct {
		t       api.Type
		content string
	}{"log": {api.Log, ""}, "text": {api.Text, strings.Repeat("é😀", 900)}, "empty": {api.Text, ""}, "json": {api.JSON, deep}} {
		seed := api.Request{Op: api.OpSeed, Name: name, Type: c.t, Through: 40, Data: []byte(c.content)}
		h.must(seed)
		h.refuses(api.Conflict, seed)
		if resp := h.must(update(name, "", "[]")); resp.First != 41 {
			t.Errorf("%s went on at %d", name, resp.First)
		}
		if got := h.must(api.Request{Op: api.OpGet, Name: name, At: new(uint64(40))}); string(got.Data) != c.content || got.Trimmed != 40 {
			t.Errorf("%s: got %d bytes, trimmed at %d", name, len(got.Data), got.Trimmed)
		}
	}
	h.refuses(api.Invalid, api.Request{Op: api.OpSeed, Name: "bad", Type: api.JSON, Through: 1, Data: []byte("{")})
	h.refuses(api.Invalid, api.Request{Op: api.OpSeed, Name: "bad", Type: api.JSON, Through: 1})
	h.refuses(api.Invalid, api.Request{Op: api.OpSeed, Name: "bad", Type: api.Text, Through: 1, Data: []byte{0xff}})

	h.must(api.Request{Op: api.OpSeed, Name: "gone", Through: 7})
	h.refuses(api.NotFound, api.Request{Op: api.OpGet, Name: "gone"})
	for deleted, want := range map[bool]string{false: "[]", true: "[{gone  7}]"} {
		if got := fmt.Sprint(h.must(api.Request{Op: api.OpList, Prefix: "g", Deleted: deleted}).Docs); got != want {
			t.Errorf("the listing is %s, want %s", got, want)
		}
	}
	if resp := h.must(update("gone", "", "x")); resp.First != 8 {
		t.Errorf("the deleted name went on at %d", resp.First)
	}
}

func TestTheKeyFilterMissesNoKeyAndRejectsNearlyAllOthers(t *testing.T) {
	var f keyFilter
	f.complete.Store(true)
	const n = 200_000 // three stages
	document := keyspace.HashOf("doc")
	for i := range n {
		f.add(0, document, fmt.Sprint(i))
	}
	wrong := 0
	for i := range n {
		if !f.mayHold(0, document, fmt.Sprint(i)) {
			t.Fatalf("key %d is missed", i)
		}
		if f.mayHold(0, document, fmt.Sprint(n+i)) {
			wrong++
		}
	}
	if wrong > n/25 {
		t.Fatalf("%d of %d new keys would be looked up", wrong, n)
	}
}

package backup

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ctrm-project/ctrm/client"
)

// fixture was written by "ctrm backup" in format 1. Every later release must
// restore it, so it is never written again.
const fixture = "testdata/format1.ctrm"

var inFixture = map[string]doc{
	"deleted":   {Trimmed: 3, Timestamp: 3},
	"orders":    {Type: client.Log, Timestamp: 2, Patches: []string{"first", "\x00\xff\r\n"}},
	"recreated": {Type: client.Text, Trimmed: 1, Timestamp: 2, Content: "new", Patches: []string{`[[0,0,"new"]]`}},
	"settings": {Type: client.JSON, Trimmed: 2, Timestamp: 3, Start: `{"a":1.50,"é":[null]}`, Content: `{"é":[null],"b":1.50}`,
		Patches: []string{`[{"op":"move","from":"/a","path":"/b"}]`}},
	"snapshotted": {Type: client.Log, Trimmed: 2, Timestamp: 4, Patches: []string{"c", "d"}, Snapshot: "3:abc"},
	"team/notes":  {Type: client.Text, Timestamp: 2, Content: "Hello, 🌍", Patches: []string{`[[0,0,"Hello"]]`, `[[5,0,", 🌍"]]`}},
	"trimmed":     {Type: client.Text, Trimmed: 2, Timestamp: 2, Start: "a🦀", Content: "a🦀"},
}

func TestABackupOfFormat1IsRestoredExactly(t *testing.T) {
	s := newSpace(t)
	got, err := Restore(t.Context(), s, fixture, Options{})
	check(t, err)
	want := Summary{Cluster: "76cbbe120bb2a697", Created: time.Unix(1797730723, 0).UTC(), Documents: 6, Deleted: 1, Patches: 8, Snapshots: 1, Bytes: 458}
	if got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	s.holds(inFixture)
	for name, d := range inFixture {
		if commit, err := s.AppendBatch(t.Context(), name, batchOf("[]")); err != nil || commit.First != d.Timestamp+1 {
			t.Errorf("%q goes on at %d, %v; want %d", name, commit.First, err, d.Timestamp+1)
		}
	}
}

func TestEverythingArrivesInAClusterOfAnotherSize(t *testing.T) {
	from := restored(t, fixture)
	many := strings.Split(strings.Repeat("0123456789", 1000), "")
	from.make("long", add(client.Log, many...), add(client.Log, many...), snap("s"), add(client.Log, many...), trim(25_001))
	from.make("heavy", add(client.Log, pages()...))
	from.make("early snapshot", add(client.Log, "a"))
	check(t, from.PutSnapshot(t.Context(), "early snapshot", 0, []byte("before the first patch")))
	var g errgroup.Group
	g.SetLimit(64)
	for i := range 1100 { // more than a page of a listing
		g.Go(func() error {
			_, err := from.do(fmt.Sprint("small/", i), doc{}, add(client.Text, fmt.Sprint(i)))
			return err
		})
	}
	check(t, g.Wait())

	to, _ := newCluster(t, 4)
	var stages []string
	progress := func(stage Stage, percent int) {
		if percent == 0 || percent == 100 {
			stages = append(stages, fmt.Sprint(stage, " ", percent))
		}
	}
	path := filepath.Join(t.TempDir(), "backup")
	saved, err := Save(t.Context(), from.readOnly(), path, progress)
	check(t, err)
	got, err := Restore(t.Context(), to, path, Options{Progress: progress})
	check(t, err)
	if got != saved || got.Documents != 1109 || got.Patches != 8+25_001+5+1+1100 {
		t.Errorf("saved %+v, restored %+v", saved, got)
	}
	want := []string{"Saving 0", "Saving 100", "Verifying 0", "Verifying 100", "Verifying 0", "Verifying 100", "Restoring 0", "Restoring 100"}
	if !slices.Equal(stages, want) {
		t.Errorf("the progress was %q", stages)
	}
	to.holds(from.readAll())
	check(t, to.readOnly().restore(path, true))
}

func TestOtherNamesAreLeftAlone(t *testing.T) {
	s, want := newSpace(t), maps.Clone(inFixture)
	for _, name := range []string{"a", "order", "orders2", "z"} {
		want[name] = s.make(name, add(client.Log, name))
	}
	check(t, s.restore(fixture, false))
	s.holds(want)
}

func TestAUsedNameIsRefusedBeforeAnythingIsWritten(t *testing.T) {
	for _, steps := range [][]step{{add(client.Log, "x")}, {add(client.Log, "x"), remove}} {
		s := newSpace(t)
		s.make("trimmed", steps...)
		err := s.readOnly().restore(fixture, false)
		if !errors.Is(err, ErrInUse) || errors.Is(err, ErrIncomplete) || !strings.Contains(err.Error(), `"trimmed"`) {
			t.Errorf("got %v", err)
		}
	}
}

func TestResumeRefusesAForeignDocumentBeforeAnythingIsWritten(t *testing.T) {
	log, text := client.Log, client.Text
	for want, foreign := range map[string]struct {
		name  string
		steps []step
	}{
		"another patch at timestamp 1":  {"orders", []step{add(log, "other")}},
		"another patch at timestamp 3":  {"snapshotted", []step{add(log, "a", "b", "x"), trim(1)}},
		"is a text document, not a log": {"orders", []step{add(text, "a")}},
		"is deleted, not a log":         {"orders", []step{add(log, "first"), remove}},
		"a log document, not deleted":   {"deleted", []step{add(log, "a", "b", "c")}},
		"at timestamp 1, not 3":         {"deleted", []step{add(log, "a"), remove}},
		"at timestamp 3, not 2":         {"orders", []step{add(log, "first", "\x00\xff\r\n", "more")}},
		"has been trimmed":              {"orders", []step{add(log, "first"), trim(0)}},
		"trimmed at timestamp 0, not 2": {"snapshotted", []step{add(log, "a", "b", "c")}},
		"other content at timestamp 2":  {"trimmed", []step{add(text, "b", "a"), trim(0)}},
		"snapshot, at timestamp 1":      {"orders", []step{add(log, "first"), snap("s")}},
		"snapshot, at timestamp 3":      {"snapshotted", []step{add(log, "a", "b", "c"), trim(1), snap("abd")}},
	} {
		s := newSpace(t)
		s.make(foreign.name, foreign.steps...)
		err := s.readOnly().restore(fixture, true)
		if !errors.Is(err, ErrForeign) || errors.Is(err, ErrIncomplete) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestARestoreThatStopsAtAnyWriteCanBeResumed(t *testing.T) {
	from := restored(t, fixture)
	from.make("long", add(client.Log, pages()...), snap("s"))
	path, want := from.save(), from.readAll()
	outage := errors.New("outage")
	for allowed := int64(0); ; allowed++ {
		s := newSpace(t)
		var writes atomic.Int64
		err := s.with(func(_ string, write bool) error {
			if write && writes.Add(1) > allowed {
				return outage
			}
			return nil
		}).restore(path, false)
		if err == nil {
			return
		}
		if !errors.Is(err, outage) || !errors.Is(err, ErrIncomplete) {
			t.Fatalf("after %d writes: %v", allowed, err)
		}
		check(t, s.restore(path, true))
		s.holds(want)
	}
}

// meddled returns the space with a hook that runs ahead of the nth write to a name.
func (s *space) meddled(name string, nth int, meddle func() error) *space {
	return s.with(func(to string, write bool) error {
		if to != name || !write {
			return nil
		}
		if nth--; nth != 0 {
			return nil
		}
		return meddle()
	})
}

func TestResumeToleratesALateWriteOfTheInterruptedRestore(t *testing.T) {
	for name := range inFixture {
		s := newSpace(t)
		late := sync.OnceValue(func() error { return s.restore(fixture, true) })
		check(t, s.meddled(name, 1, late).restore(fixture, true))
		s.holds(inFixture)
	}
}

func TestAnotherRequestersDocumentIsNeverWrittenTo(t *testing.T) {
	from := newSpace(t)
	from.make("d", add(client.Log, "a"), add(client.Log, pages()...), trim(5), snap("s"))
	path := from.save()
	const writes = 5 // a seed, three batches and a snapshot
	for _, resume := range []bool{false, true} {
		for nth := 1; nth <= writes; nth++ {
			s := newSpace(t)
			var foreign doc
			err := s.meddled("d", nth, func() error {
				_, err := s.do("d", s.read("d"), remove, add(client.Log, "foreign"))
				foreign = s.read("d")
				return err
			}).restore(path, resume)
			if !errors.Is(err, ErrIncomplete) || !errors.Is(err, ErrForeign) && !errors.Is(err, ErrInUse) {
				t.Errorf("before write %d: %v", nth, err)
			}
			s.holds(map[string]doc{"d": foreign})
		}
	}
}

func TestADeleteDuringARestoreFailsIt(t *testing.T) {
	for _, name := range []string{"long", "settings"} {
		from, s := restored(t, fixture), newSpace(t)
		from.make("long", add(client.Log, pages()...))
		err := s.meddled(name, 2, func() error { return s.Delete(t.Context(), s.prefix+name) }).restore(from.save(), false)
		if !errors.Is(err, ErrForeign) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestAFileThatIsOverwrittenAfterItWasVerifiedIsRefused(t *testing.T) {
	other, err := os.ReadFile(fixture)
	check(t, err)
	s := newSpace(t)
	path := s.save()
	_, err = Restore(t.Context(), s.readOnly(), path, Options{Progress: func(stage Stage, percent int) {
		if stage == Verifying && percent == 100 {
			check(t, os.WriteFile(path, other, 0o600))
		}
	}})
	if !errors.Is(err, ErrBadFile) {
		t.Fatalf("got %v", err)
	}
}

func BenchmarkSaveAndRestore(b *testing.B) {
	for _, shape := range []struct{ documents, patches int }{{100_000, 1}, {1, 1_000_000}} {
		b.Run(fmt.Sprintf("%dx%d", shape.documents, shape.patches), func(b *testing.B) {
			random := newRandom()
			records := []record{{Kind: kindHeader}}
			for i := range shape.documents {
				records = append(records, record{Kind: kindDocument, Name: fmt.Sprintf("%06d", i), Type: client.Log, Timestamp: uint64(shape.patches)})
				for at := 0; at < shape.patches; at += 10_000 {
					batch := make([][]byte, min(10_000, shape.patches-at))
					for j := range batch {
						batch[j] = make([]byte, 100)
						_, _ = random.Read(batch[j]) // never fails
					}
					records = append(records, record{Kind: kindPatches, First: uint64(at + 1), Patches: batch})
				}
			}
			path := fileOf(b, encode(b, append(records, record{Kind: kindEnd, Names: uint64(shape.documents)})...))
			for b.Loop() {
				s, _ := newCluster(b, 3)
				began := time.Now()
				check(b, s.restore(path, false))
				b.ReportMetric(time.Since(began).Seconds(), "restore-s")
				began = time.Now()
				s.save()
				b.ReportMetric(time.Since(began).Seconds(), "save-s")
			}
		})
	}
}

package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

func among(states []doc, d doc) bool {
	return slices.ContainsFunc(states, func(state doc) bool { return reflect.DeepEqual(state, d) })
}

func TestWritesBetweenAnyTwoReadsLeaveAStateThatTheDocumentHad(t *testing.T) {
	log, text := client.Log, client.Text
	starts := map[string][]step{
		"log":               {add(log, "a", "b")},
		"snapshotted log":   {add(log, "a", "b"), snap("s"), trim(1)},
		"emptied log":       {add(log, "a"), trim(0)},
		"emptied with snap": {add(log, "a"), snap("s"), trim(0)},
		"trimmed text":      {add(text, "a", "b"), trim(1)},
		"emptied text":      {add(text, "a", "b"), trim(0)},
		"long log":          {add(log, pages()[:3]...), snap("s")},
	}
	writes := map[string][]step{
		"update":           {add(log, "x")},
		"snapshot ahead":   {add(log, "x"), snap("t"), add(log, "y")},
		"snapshot again":   {snap("t"), add(log, "x"), snap("u")},
		"trim":             {add(log, "x"), trim(0), snap("t")},
		"delete":           {remove},
		"recreate as log":  {remove, add(log, "x"), snap("t")},
		"recreate bare":    {remove, add(log, "x")},
		"recreate as text": {remove, add(text, "x")},
	}
	for start, first := range starts {
		for write, later := range writes {
			t.Run(start+"/"+write, func(t *testing.T) {
				// Each round lets the writes in one read later, until none is left.
				for gap, reached := 0, true; reached; gap++ {
					s := newSpace(t)
					states := []doc{s.make("d", first...)}
					reads := 0
					path := s.with(func(name string, _ bool) error {
						if name != "d" {
							return nil
						}
						if reads++; reads != gap+1 {
							return nil
						}
						more, err := s.do("d", states[0], later...)
						states = append(states, more...)
						return err
					}).save()
					if got := restored(t, path).read("d"); !among(states, got) {
						t.Errorf("with writes after %d reads, the backup has\n%v, which is none of\n%v", gap, got, states)
					}
					reached = reads > gap+1
				}
			})
		}
	}
}

func TestAnUpdateBeforeEveryReadDoesNotHoldUpABackup(t *testing.T) {
	s := newSpace(t)
	states := []doc{s.make("d", add(client.Log, "a", "b"), snap("s"), trim(1))}
	path := s.with(func(string, bool) error {
		more, err := s.do("d", states[len(states)-1], add(client.Log, "x"))
		states = append(states, more...)
		return err
	}).save()
	if got := restored(t, path).read("d"); !among(states, got) {
		t.Errorf("the backup has %v", got)
	}
}

func TestADocumentThatNeverHoldsStillFailsTheBackupByName(t *testing.T) {
	s := newSpace(t)
	d := s.make("restless", add(client.Log, "a"))
	_, err := Save(t.Context(), s.with(func(string, bool) error {
		states, err := s.do("restless", d, add(client.Log, "x"), trim(0))
		if err == nil {
			d = states[1]
		}
		return err
	}), filepath.Join(t.TempDir(), "backup"), nil)
	if err == nil || !strings.Contains(err.Error(), `"restless": it was trimmed`) {
		t.Fatalf("got %v", err)
	}
}

func TestBackupsOfABusyClusterHoldRealStatesThroughAFailover(t *testing.T) {
	s, cluster := newCluster(t, 3)
	const names, maxWrites = 8, 5000
	var (
		mu      sync.Mutex
		states  [names][]doc
		writers errgroup.Group
		stop    atomic.Bool
	)
	counts := func() (n [names]int) {
		mu.Lock()
		defer mu.Unlock()
		for i := range n {
			n[i] = len(states[i])
		}
		return n
	}
	wrote := make(chan struct{}, 1)
	for i := range names {
		name := fmt.Sprint("d", i)
		states[i] = []doc{s.make(name, add(client.Log, "a"))}
		d := states[i][0]
		writers.Go(func() (err error) {
			random := rand.New(rand.NewPCG(1, uint64(i)))
			for n := 0; n < maxWrites && !stop.Load() && err == nil; n++ {
				word := string(rune('a' + n%26))
				steps := []step{add(client.Log, word), add(client.Log, word, "z"), add(client.Text, word), trim(n % 3), snap(word), remove}
				d, err = steps[random.IntN(len(steps))](s, name, d)
				mu.Lock()
				states[i] = append(states[i], d)
				mu.Unlock()
				select {
				case wrote <- struct{}{}:
				default:
				}
			}
			return err
		})
	}
	defer func() {
		stop.Store(true)
		_ = writers.Wait() // for a test that has failed already
	}()

	group, err := s.Locate(t.Context(), "d0")
	check(t, err)
	var failover sync.Once
	failing := s.with(func(name string, _ bool) (err error) {
		if name == "d3" || name == "d4" || name == "d5" {
			failover.Do(func() {
				for _, peer := range cluster.Peers() {
					if peer.ID() == group.Responsible {
						err = peer.Close()
					}
				}
			})
		}
		return err
	})
	type taken struct {
		path   string
		before [names]int
	}
	var backups []taken
	<-wrote
	for round := range 12 {
		from := s
		if round >= 6 {
			from = failing
		}
		before := counts()
		backups = append(backups, taken{from.save(), before})
	}
	stop.Store(true)
	check(t, writers.Wait())

	for round, b := range backups {
		got := restored(t, b.path).readAll()
		for i := range names {
			if d := got[fmt.Sprint("d", i)]; !among(states[i][b.before[i]-1:], d) {
				t.Errorf("backup %d has d%d as %v, which it never was after the backup began", round, i, d)
			}
		}
	}
}

func TestTheLargestPatchAfterOthersIsRestored(t *testing.T) {
	if testing.Short() {
		t.Skip("it is long, and has no concurrency of its own")
	}
	s := newSpace(t)
	want := s.make("d", add(client.Log, "small"), add(client.Log, strings.Repeat("x", api.MaxUpdate)), snap(""))
	restored(t, s.save()).holds(map[string]doc{"d": want})
}

func TestAnEmptyClusterGivesABackupOfNothing(t *testing.T) {
	restored(t, newSpace(t).save()).holds(nil)
}

func TestLargeDocumentsAreReadSingly(t *testing.T) {
	w := newWindow()
	fits := func() (n int) {
		share, err := w.enter(t.Context())
		check(t, err)
		w.leave(share)
		return int(aheadBytes / share)
	}
	if n := fits(); n != 1 {
		t.Errorf("%d documents of unknown size are read at once", n)
	}
	for range 100 {
		w.saw(100)
	}
	if n := fits(); n != maxAhead {
		t.Errorf("%d small documents are read at once", n)
	}
	w.saw(api.MaxContent + api.MaxUpdate)
	w.saw(100)
	if n := fits(); n != 1 {
		t.Errorf("%d large documents are read at once", n)
	}
}

func TestAFailedBackupLeavesTheEarlierOneAndNothingElse(t *testing.T) {
	s := newSpace(t)
	s.make("a", add(client.Log, "a"))
	path := s.save()
	earlier, err := os.ReadFile(path)
	check(t, err)
	s.make("b", add(client.Log, pages()...))

	outage := errors.New("outage")
	for _, interrupt := range []bool{false, true} {
		ctx, cancel := context.WithCancel(t.Context())
		reads := 0
		_, err := Save(ctx, s.with(func(name string, _ bool) error {
			if name != "b" {
				return nil
			}
			switch reads++; {
			case reads < 5: // part of b is in the file by the fifth
				return nil
			case interrupt:
				cancel()
				return nil
			default:
				return outage
			}
		}), path, nil)
		cancel()
		if interrupt && !errors.Is(err, context.Canceled) || !interrupt && !errors.Is(err, outage) {
			t.Fatalf("got %v", err)
		}
		now, _ := os.ReadFile(path)
		if files, _ := os.ReadDir(filepath.Dir(path)); len(files) != 1 || !bytes.Equal(now, earlier) {
			t.Fatalf("the directory holds %v, and the earlier backup is intact: %v", files, bytes.Equal(now, earlier))
		}
	}
}

// fullDisk takes room bytes.
type fullDisk struct {
	memoryFile
	room int64
}

var errFull = errors.New("no space left")

func (d *fullDisk) WriteAt(p []byte, offset int64) (int, error) {
	if offset+int64(len(p)) > d.room {
		return 0, errFull
	}
	return d.memoryFile.WriteAt(p, offset)
}

func TestAFullDiskFailsTheBackup(t *testing.T) {
	s := newSpace(t)
	s.make("d", add(client.Log, pages()...))
	size, err := save(t.Context(), s, new(memoryFile), nil)
	check(t, err)
	for _, room := range []int64{0, 20, size / 2, size - 16} {
		if _, err := save(t.Context(), s, &fullDisk{room: room}, nil); !errors.Is(err, errFull) {
			t.Errorf("with room for %d of %d bytes: %v", room, size, err)
		}
	}
}

func TestABackupIsPrivateAndReplacesTheFileBehindALink(t *testing.T) {
	dir := t.TempDir()
	file, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	check(t, os.WriteFile(file, []byte("earlier"), 0o644))
	check(t, os.Symlink(file, link))
	saved, err := Save(t.Context(), newSpace(t), link, nil)
	check(t, err)
	info, err := os.Lstat(file)
	check(t, err)
	if info.Mode() != 0o600 || info.Size() != saved.Bytes {
		t.Errorf("the file is %v with %d bytes; the summary says %d", info.Mode(), info.Size(), saved.Bytes)
	}
}

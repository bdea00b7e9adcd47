package store

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
)

func open(t *testing.T, fs vfs.FS) *Store {
	t.Helper()
	s, err := Open(fs, "/store", zap.NewNop())
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(t *testing.T, s *Store, d Durability, keys ...string) {
	t.Helper()
	check(t, s.Write(d, func(b *Batch) error {
		for _, key := range keys {
			b.Set([]byte(key), []byte("old"))
		}
		return nil
	}))
}

func keys(t *testing.T, s *Store) (all []string) {
	t.Helper()
	check(t, s.Scan(Span{}, func(key, _ []byte) error {
		if !bytes.Equal(key, syncsKey) {
			all = append(all, string(key))
		}
		return nil
	}))
	return all
}

func TestAGroupIsOneRangeOfEachSpace(t *testing.T) {
	for _, point := range []keyspace.Point{0, 1<<63 - 1, 1 << 63, math.MaxUint64} {
		var hash keyspace.Hash
		copy(hash[:], append(Heads.Group(point)[1:], bytes.Repeat([]byte{0xff}, 24)...))
		key := Patches.Doc(hash, math.MaxUint64)
		for _, prefix := range []keyspace.Prefix{{}, {Len: 1}, {Anchor: 1 << 63, Len: 1}, {Anchor: math.MaxUint64, Len: 64}} {
			span := Patches.Of(prefix)
			if inside := bytes.Compare(span.Start, key) <= 0 && bytes.Compare(key, span.End) < 0; inside != prefix.Contains(point) {
				t.Errorf("point %x, prefix %q: inside the span is %v", point, prefix, inside)
			}
		}
	}
}

func TestASyncMakesEarlierBufferedCommitsSurvivePowerLoss(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := open(t, fs)
	put(t, s, Buffered, "before")
	check(t, s.Sync())
	put(t, s, Buffered, "after")
	if got := fmt.Sprint(keys(t, open(t, fs.CrashClone(vfs.CrashCloneCfg{})))); got != "[before]" {
		t.Fatalf("got %s", got)
	}
}

func TestDeleteSpanRemovesFewKeysAndMany(t *testing.T) {
	for _, n := range []int{0, 3, 500} {
		s := open(t, vfs.NewMem())
		put(t, s, Buffered, "a", "c")
		for i := range n {
			put(t, s, Buffered, fmt.Sprint("b", i))
		}
		check(t, s.Write(Buffered, func(b *Batch) error {
			b.Set([]byte("b-in-this-batch"), nil)
			b.DeleteSpan(Under([]byte("b")))
			return nil
		}))
		if got := fmt.Sprint(keys(t, s)); got != "[a c]" {
			t.Errorf("with %d keys in the span, %s is left", n, got)
		}
	}
}

func TestStagingTakesEffectWholeOrNotAtAll(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := open(t, fs)
	put(t, s, Synced, "a0", "a5x", "a9", "b", "m1", "n")
	g := s.Stage()
	defer g.Discard()
	check(t, g.Replace(Under([]byte("a"))))
	for i := 1; i <= 8; i++ { // enough for several tables
		check(t, g.Set(fmt.Append(nil, "a", i), make([]byte, stagedTableBytes/3)))
	}
	check(t, g.Replace(Under([]byte("n"))))
	check(t, g.Merge(Under([]byte("m"))))
	check(t, g.Set([]byte("m2"), nil))
	if g.Set([]byte("b"), nil) == nil {
		t.Fatal("a key outside its span was staged")
	}

	if got := fmt.Sprint(keys(t, open(t, fs.CrashClone(vfs.CrashCloneCfg{})))); got != "[a0 a5x a9 b m1 n]" {
		t.Errorf("after a crash before the commit: %s", got)
	}
	check(t, g.Commit())
	if got := fmt.Sprint(keys(t, open(t, fs.CrashClone(vfs.CrashCloneCfg{})))); got != "[a1 a2 a3 a4 a5 a6 a7 a8 b m1 m2]" {
		t.Errorf("after a crash after the commit: %s", got)
	}
}

func TestALogThatSilentlyLostASyncedRecordIsDamageAndOneThatLostOnlyBufferedOnesIsNot(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := open(t, fs)
	put(t, s, Synced, "entry")
	early := fs.CrashClone(vfs.CrashCloneCfg{})
	check(t, s.Save([]byte("vote"), 7))
	put(t, s, Buffered, "applied")

	late := fs.CrashClone(vfs.CrashCloneCfg{})
	if got := fmt.Sprint(keys(t, open(t, fs.CrashClone(vfs.CrashCloneCfg{})))); got != "[entry vote]" {
		t.Errorf("after a power loss: %s", got)
	}
	names, err := early.List("/store")
	check(t, err)
	for _, name := range names {
		if strings.HasSuffix(name, ".log") {
			check(t, vfs.CopyAcrossFS(early, "/store/"+name, late, "/store/"+name))
		}
	}
	if _, err := Open(late, "/store", zap.NewNop()); !errors.Is(err, ErrDamaged) {
		t.Errorf("after a power loss that also took the vote: %v", err)
	}
}

func TestADamagedStoreIsRefusedWithoutLosingMoreFiles(t *testing.T) {
	fs := vfs.NewCrashableMem()
	s := open(t, fs)
	put(t, s, Synced, "entry")
	check(t, errors.Join(s.db.Flush(), s.SyncWitness()))
	damaged := fs.CrashClone(vfs.CrashCloneCfg{})
	tables := func() (n int) {
		names, err := damaged.List("/store")
		check(t, err)
		for _, name := range names {
			if strings.HasPrefix(name, "marker.manifest") {
				check(t, damaged.Remove("/store/"+name))
			} else if strings.HasSuffix(name, ".sst") {
				n++
			}
		}
		return n
	}
	before := tables()
	if _, err := Open(damaged, "/store", zap.NewNop()); !errors.Is(err, ErrDamaged) || before == 0 || tables() != before {
		t.Fatalf("got %v, with %d of %d tables left", err, tables(), before)
	}
}

func TestADeletionThatCouldNotReadItsSpanShowsBeforeTheCommit(t *testing.T) {
	reads := &errorfs.Toggle{Injector: errorfs.ErrInjected.If(errorfs.Reads)}
	s := open(t, errorfs.Wrap(vfs.NewMem(), reads))
	put(t, s, Synced, "a1")
	check(t, s.db.Flush())
	b := s.NewBatch()
	defer b.Discard()
	reads.On()
	defer reads.Off()
	if b.DeleteSpan(Under([]byte("a"))); b.Err() == nil {
		t.Fatal("the batch looks sound")
	}
}

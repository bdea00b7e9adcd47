package peer_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

func TestPowerLossOnAllPeersAtOnceLosesNothingAcknowledged(t *testing.T) {
	c := newCluster(t, 3, state.Settings{}, func(cfg *peer.Config) {
		shortTail(cfg)
		cfg.FS, cfg.ReplaceAfter = vfs.NewCrashableMem(), 500*time.Millisecond
	})
	urls := c.urls()
	load := workload.Start(c.ctx, workload.Config{URLs: func() []string { return urls }, Writers: 8, Documents: 8, Pause: time.Millisecond})
	defer load.Stop()
	random := rand.New(rand.NewPCG(1, 1))
	for round, kept := range []int{0, 50, 0, 90} {
		if round == 2 { // from here on there are splits and transfers under way
			c.add()
			c.add()
		}
		c.must(load.Advance(c.ctx, 40))
		// With the links held, nothing more can be acknowledged that is not
		// already on the disks as they are copied.
		separate(c.nodes, c.nodes)
		for _, n := range c.nodes {
			n.cfg.FS = n.cfg.FS.(*vfs.MemFS).CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: kept, RNG: random})
		}
		c.stop(c.nodes...)
		c.heal()
		c.start(c.nodes...)
	}
	c.must(load.Advance(c.ctx, 10))
	_, err := load.Finish(c.ctx)
	c.must(err)
	for _, n := range c.nodes {
		if n.logged(state.Rebuilding) > 0 {
			t.Error("a power loss was taken for damage")
		}
	}
}

// smallDisk is the real file system with a capacity for one directory.
type smallDisk struct {
	vfs.FS
	capacity atomic.Int64
}

func (d *smallDisk) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	free := d.capacity.Load()
	err := filepath.WalkDir(path, func(_ string, entry fs.DirEntry, _ error) error {
		if info, err := entry.Info(); err == nil && filepath.Ext(entry.Name()) == ".sst" {
			free -= info.Size()
		}
		return nil
	})
	return vfs.DiskUsage{AvailBytes: uint64(max(free, 0))}, err
}

func TestANearlyFullDiskRefusesUpdatesUntilSpaceReturns(t *testing.T) {
	c := newCluster(t, 3, state.Settings{}, func(cfg *peer.Config) {
		shortTail(cfg)
		disk := &smallDisk{FS: vfs.Default}
		disk.capacity.Store(1 << 40)
		cfg.FS = disk
	})
	leader, others := c.roles(c.nodes[0])
	cl := others[1].Client()
	answers := func(want api.Code) {
		t.Helper()
		c.until(func() error {
			if _, err := c.try(others[1], update("", "x")); api.CodeOf(err) != want {
				return fmt.Errorf("an update gave %w, not %q", err, want)
			}
			return nil
		})
	}
	for _, n := range []*node{leader, others[0]} {
		disk := n.cfg.FS.(*smallDisk)
		before := c.put(n, "x")
		disk.capacity.Store(100 << 20)
		answers(api.DiskFull)
		doc, err := cl.Get(c.ctx, "doc")
		c.must(err)
		_, err = cl.Trim(c.ctx, "doc", before)
		c.must(err)
		disk.capacity.Store(1 << 40)
		if answers(""); c.put(n, "x") != doc.Timestamp+2 {
			t.Error("a refused update used a timestamp")
		}
	}

	// Here the space returns by a delete alone.
	others[0].cfg.FS.(*smallDisk).capacity.Store(232 << 20)
	random, patch := rand.NewChaCha8([32]byte{}), make([]byte, 1<<20)
	var err error
	for i := 0; i < 300 && err == nil; i++ {
		_, _ = random.Read(patch)
		_, err = cl.Append(c.ctx, "big", patch)
	}
	if !errors.Is(err, client.ErrDiskFull) {
		t.Fatalf("filling the disk ended with %v", err)
	}
	c.must(cl.Delete(c.ctx, "big"))
	answers("")
}

// tamper changes a stopped peer's store through the store itself, so that every
// file stays intact.
func (c *cluster) tamper(n *node, key, value []byte) {
	db, err := store.Open(vfs.Default, filepath.Join(n.cfg.Dir, "store"), zap.NewNop())
	c.must(err)
	c.must(errors.Join(db.Write(store.Synced, func(b *store.Batch) error {
		b.Set(key, value)
		return nil
	}), db.Close()))
}

func TestAnAuditFindsTheHolderThatDiffersAndItRebuilds(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, state.Settings{}, func(cfg *peer.Config) { cfg.AuditEvery = 200 * time.Millisecond })
	leader, others := c.roles(c.nodes[0])
	c.put(leader, "right")
	wrong := others[0]
	_, err := wrong.Client().Get(c.ctx, "doc")
	c.must(err)
	c.stop(wrong)
	c.tamper(wrong, store.Patches.Doc(keyspace.HashOf("doc"), 1), []byte("wrong"))
	c.start(wrong)
	c.until(func() error {
		status, err := wrong.Client().Status(c.ctx)
		if wrong.logged(state.Rebuilding) == 0 || len(status.Groups) == 0 {
			return fmt.Errorf("it has not rebuilt: %w", err)
		}
		return nil
	})
	page, err := wrong.Client().Patches(c.ctx, "doc", 0, client.Stale())
	if c.must(err); string(page.Patches[0].Data) != "right" || leader.logged(state.Rebuilding)+others[1].logged(state.Rebuilding) > 0 {
		t.Fatalf("it now holds %q, or another peer rebuilt too", page.Patches[0].Data)
	}
}

func TestTheOnlyHolderKeepsADamagedStoreAndServesWhatItCanRead(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, state.Settings{}, nil)
	n := c.nodes[0]
	random, patch := rand.NewChaCha8([32]byte{}), make([]byte, 8<<10)
	for range 50 {
		_, _ = random.Read(patch)
		c.put(n, string(patch))
	}
	_, err := n.Client().Append(c.ctx, "other", []byte("intact"))
	c.must(err)
	c.stop(n)
	c.start(n) // which turns the log into a table
	c.stop(n)
	damageLastCopy(c, filepath.Join(n.cfg.Dir, "store"), patch)
	c.start(n)

	if resp, err := c.try(n, api.Request{Op: api.OpPatches, Name: "doc"}); api.CodeOf(err) != api.Unavailable {
		t.Fatalf("the damaged document gave %v, %v", resp != nil, err)
	}
	c.until(func() error {
		if n.logs.FilterMessageSnippet("the store is damaged").Len() == 0 {
			return errors.New("the damage is not logged")
		}
		return nil
	})
	if commit, err := n.Client().Append(c.ctx, "other", []byte("more")); commit.First != 2 || n.logged(state.Rebuilding) > 0 {
		t.Fatalf("another document gave %+v, %v", commit, err)
	}

	// A write that meets the damage halts the replica, and gives up nothing.
	if _, err := c.try(n, api.Request{Op: api.OpDelete, Name: "doc"}); api.CodeOf(err) != api.OutcomeUnknown {
		t.Fatalf("deleting the damaged document gave %v", err)
	}
	if doc, err := n.Client().Get(c.ctx, "other", client.Stale()); doc.Timestamp != 2 {
		t.Fatalf("a stale read then gave %+v, %v", doc, err)
	}
}

// damageLastCopy flips a bit where the tables last hold the bytes: among the
// patches, which sort after the log.
func damageLastCopy(c *cluster, dir string, of []byte) {
	tables, err := filepath.Glob(filepath.Join(dir, "*.sst"))
	c.must(err)
	for _, path := range slices.Backward(tables) {
		content, err := os.ReadFile(path)
		c.must(err)
		if at := bytes.LastIndex(content, of[100:200]); at >= 0 {
			content[at] ^= 1
			c.must(os.WriteFile(path, content, 0o600))
			return
		}
	}
	c.t.Fatal("no table holds the patch")
}

func TestTheResponsiblePeerCountsItsOwnCopyOnlyOnceThatIsSynced(t *testing.T) {
	t.Parallel()
	var stalled sync.RWMutex
	var slow atomic.Pointer[string]
	c := newCluster(t, 3, state.Settings{}, func(cfg *peer.Config) {
		cfg.FS = errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if dir := slow.Load(); dir != nil && op.Kind == errorfs.OpFileSyncData && strings.Contains(op.Path, *dir) {
				stalled.RLock()
				defer stalled.RUnlock()
			}
			return nil
		}))
	})
	leader, others := c.roles(c.nodes[0])
	c.stop(others[0])
	c.put(leader, "first")
	slow.Store(new(filepath.Join(filepath.Base(leader.cfg.Dir), "store")))
	stalled.Lock()
	resp, err := c.try(leader, update("k", "on one disk"))
	stalled.Unlock()
	if api.CodeOf(err) != api.OutcomeUnknown {
		t.Fatalf("got %+v, %v", resp, err)
	}
	if commit, err := leader.Client().Append(c.ctx, "doc", []byte("on one disk"), client.Key("k")); commit.First != 2 {
		t.Fatalf("the retry gave %+v, %v", commit, err)
	}
}

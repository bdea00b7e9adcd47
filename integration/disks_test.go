//go:build unix

package integration

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

var brisk = workload.Config{Writers: 4, Documents: 4, Pause: 2 * time.Millisecond}

// bulk writes megabytes until a peer's fault has struck, to make its store
// flush and turn to new files.
func (c *cluster) bulk(struck func() bool) {
	cl := c.client(c.Peers()...)
	for i := 0; !struck(); i++ {
		if i == 200 {
			c.t.Fatal("the fault never struck")
		}
		ctx, cancel := context.WithTimeout(c.ctx, time.Second)
		_, _ = cl.Append(ctx, "bulk", make([]byte, 1<<20))
		cancel()
	}
}

func TestAnIOErrorAtEachDurableStepLosesNothingAcknowledged(t *testing.T) {
	for _, fault := range []faults.DiskFault{
		{Op: "write", Path: ".log"}, {Op: "sync", Path: ".log"}, {Op: "create", Path: ".log"},
		{Op: "write", Path: "WITNESS"}, {Op: "sync", Path: "WITNESS"},
		{Op: "create", Path: ".sst"}, {Op: "write", Path: ".sst"}, {Op: "sync", Path: ".sst"},
		{Op: "write", Path: "MANIFEST"}, {Op: "sync", Path: "MANIFEST"},
	} {
		t.Run(fault.Op+" "+fault.Path, func(t *testing.T) {
			t.Parallel()
			c := start(t, 3, options{faulty: true})
			load := c.load(brisk)
			// With the third member down, every update that is acknowledged
			// from here on must be on both failing disks.
			leader, others := c.responsible("any")
			rig.Kill(others[1])
			failing := []*rig.Peer{leader, others[0]}
			for _, p := range failing {
				_ = p.Order(faults.Order{Disk: &fault}) // it may not live to confirm
			}
			struck := func() bool { return c.logged(leader, faults.Failing) || c.logged(others[0], faults.Failing) }
			if fault.Path == "WITNESS" || fault.Path == ".log" && fault.Op != "create" {
				c.await("the fault to strike", struck)
			}
			c.bulk(struck)
			rig.Kill(failing...)
			for _, p := range failing {
				c.must(p.Order(faults.Order{}))
			}
			c.restart(others...)
			c.finish(load)
			if c.logged(others[0], state.Rebuilding) {
				t.Error("an I/O error was taken for damage")
			}
		})
	}
}

func TestAnIOErrorWhileASnapshotIsInstalledLosesNothing(t *testing.T) {
	for _, op := range []string{"create", "write", "sync"} {
		t.Run(op, func(t *testing.T) {
			t.Parallel()
			c := start(t, 2, options{faulty: true})
			load := c.load(brisk)
			p, err := c.New()
			c.must(errors.Join(err, p.Order(faults.Order{Disk: &faults.DiskFault{Op: op, Path: "staging"}}), p.Join()))
			c.await("the fault to strike", func() bool { return c.logged(p, faults.Failing) })
			c.must(load.Advance(c.ctx, 5))
			rig.Kill(p)
			c.must(p.Order(faults.Order{}))
			c.restart(p)
			rig.Kill(c.Peers()[0])
			c.finish(load)
		})
	}
}

// largest returns the largest file of a peer that matches the pattern. Of
// manifests it returns the newest, since Pebble never reads the one before.
func (c *cluster) largest(p *rig.Peer, pattern string) (path string, content []byte) {
	paths, err := filepath.Glob(filepath.Join(p.Dir, pattern))
	c.must(err)
	for _, candidate := range paths {
		b, err := os.ReadFile(candidate)
		if c.must(err); len(b) > len(content) || strings.Contains(pattern, "MANIFEST") {
			path, content = candidate, b
		}
	}
	if path == "" {
		c.t.Fatalf("%s has no file like %s", p.Name, pattern)
	}
	return path, content
}

func flip(at float64) func([]byte) []byte {
	return func(b []byte) []byte {
		b[int(at*float64(len(b)-1))] ^= 4
		return b
	}
}

func keep(share float64) func([]byte) []byte {
	return func(b []byte) []byte { return b[:int(share*float64(len(b)))] }
}

func TestADamagedFileIsDetectedAndThePeerRebuildsItself(t *testing.T) {
	for _, d := range []struct {
		name, pattern string
		damage        func([]byte) []byte // nil deletes the file
		harmless      bool
	}{
		{name: "a bit in a table", pattern: "store/*.sst", damage: flip(0.3)},
		{name: "a truncated table", pattern: "store/*.sst", damage: keep(0.9)},
		{name: "a missing table", pattern: "store/*.sst"},
		{name: "a bit in the log", pattern: "store/*.log", damage: flip(0.5)},
		{name: "a truncated log", pattern: "store/*.log", damage: keep(0.8)},
		{name: "a missing log", pattern: "store/*.log"},
		{name: "a bit in the manifest", pattern: "store/MANIFEST-*", damage: flip(0.9)},
		{name: "a truncated manifest", pattern: "store/MANIFEST-*", damage: keep(0.9)},
		{name: "a bit in the witness", pattern: "store/WITNESS", damage: flip(0.5)},
		{name: "a bit in the state", pattern: "peer.state", damage: flip(0.1), harmless: true},
		{name: "a truncated key", pattern: "cluster.key", damage: keep(0.5), harmless: true},
	} {
		t.Run(d.name, func(t *testing.T) {
			t.Parallel()
			c := start(t, 3, options{})
			load := c.load(brisk)
			leader, others := c.responsible("any")
			victim := others[0]
			c.must(load.Advance(c.ctx, 50))
			rig.Kill(victim)
			c.restart(victim) // which turns its log into a table
			c.must(load.Advance(c.ctx, 50))
			id := c.id(victim)
			rig.Kill(victim)
			if path, content := c.largest(victim, d.pattern); d.damage == nil {
				c.must(os.Remove(path))
			} else {
				c.must(os.WriteFile(path, d.damage(content), 0o600))
			}

			c.must(victim.Start())
			c.await("the peer to notice", func() bool { return d.harmless || c.logged(victim, state.Rebuilding) })
			c.must(victim.WaitReady(c.ctx))
			c.whole(nil)
			status, err := c.client(victim).Status(c.ctx)
			if c.must(err); status.Peer != id || d.harmless && c.logged(victim, state.Rebuilding) {
				t.Errorf("it came back as %s, or rebuilt without need", status.Peer)
			}
			rig.Kill(leader)
			c.finish(load)
		})
	}
}

// This is the loss that a majority alone does not prevent: the only other copy
// of some acknowledged updates is out of reach when their holder forgets them.
func TestAMemberThatSilentlyLostItsLogTailCannotElectAPeerThatIsBehind(t *testing.T) {
	t.Parallel()
	c := start(t, 3, options{})
	load := c.load(brisk)
	leader, others := c.responsible("any")
	forgetful, behind := others[0], others[1]
	rig.Kill(behind)
	_, before := c.largest(forgetful, "store/*.log")
	c.must(load.Advance(c.ctx, 30))
	rig.Kill(leader, forgetful)
	path, _ := c.largest(forgetful, "store/*.log")
	c.must(os.Truncate(path, int64(len(before))))

	c.must(errors.Join(forgetful.Start(), behind.Start()))
	c.until(func() error { _, err := c.holds(behind); return err })
	if doc, err := c.client(behind).Get(context.WithoutCancel(c.ctx), workload.Document(0)); !errors.Is(err, client.ErrUnavailable) {
		t.Fatalf("the two formed a majority, and gave %+v, %v", doc, err)
	}
	c.restart(leader)
	c.whole(nil)
	c.finish(load)
}

func TestAnOldCopyOfADirectoryIsFoundOutByTheResponsiblePeer(t *testing.T) {
	t.Parallel()
	c := start(t, 3, options{})
	load := c.load(brisk)
	_, others := c.responsible("any")
	p, old := others[0], filepath.Join(t.TempDir(), "old")
	rig.Kill(p)
	c.must(os.CopyFS(old, os.DirFS(p.Dir)))
	c.restart(p)
	c.must(load.Advance(c.ctx, 30))
	rig.Kill(p)
	c.must(errors.Join(os.RemoveAll(p.Dir), os.CopyFS(p.Dir, os.DirFS(old))))
	c.restart(p)
	if c.whole(nil); !c.logged(p, state.Rebuilding) {
		t.Error("it went on as the member that it had been")
	}
	c.finish(load)
}

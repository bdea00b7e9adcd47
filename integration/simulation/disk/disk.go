// Package disk is a file system in memory that knows which of its bytes have been
// synced, and whose syncs take simulated time or fail. It knows the names of the
// store's files, and nothing of peers.
//
// Pebble's crashable MemFS does not do here: it copies the whole file at each
// sync, which would be most of a run's cost, and it crashes in map order.
package disk

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
)

// Disk is a vfs.FS for one run of one process.
type Disk struct {
	mu   sync.Mutex
	root *inode
	sync SyncFunc
}

// SyncFunc is called during each sync that can be slow, and returns when that is
// to end. It may return an error only if mayFail is set.
type SyncFunc func(mayFail bool) error

// inode is a file or a directory. Bytes once written never change in place, so
// data, synced and the copies in other disks can share an array.
type inode struct {
	data, synced           []byte
	entries, syncedEntries map[string]*inode // nil for a file
}

func newDirectory() *inode {
	return &inode{entries: map[string]*inode{}, syncedEntries: map[string]*inode{}}
}

// New returns an empty disk, whose syncs take no time.
func New() *Disk { return &Disk{root: newDirectory()} }

// OnSync sets what happens during a sync. With nil, it takes no time.
func (d *Disk) OnSync(f SyncFunc) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.sync = f
}

// AfterCrash returns the disk as the next process finds it if this one dies now.
// What was not synced is there, and is still not synced.
func (d *Disk) AfterCrash() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	copies := map[*inode]*inode{}
	var clone func(*inode) *inode
	clone = func(n *inode) *inode {
		if copies[n] == nil {
			c := &inode{
				data: slices.Clip(n.data), synced: n.synced,
				entries: maps.Clone(n.entries), syncedEntries: maps.Clone(n.syncedEntries),
			}
			copies[n] = c
			for _, entries := range []map[string]*inode{c.entries, c.syncedEntries} {
				for name, child := range entries {
					entries[name] = clone(child)
				}
			}
		}
		return copies[n]
	}
	return &Disk{root: clone(d.root)}
}

// AfterPowerLoss returns the disk as it is found if the power fails now. It keeps
// a random part of what was not synced, or none of it if luck is nil.
func (d *Disk) AfterPowerLoss(luck *rand.Rand) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	return &Disk{root: d.root.survivor(luck)}
}

func (n *inode) survivor(luck *rand.Rand) *inode {
	if n.entries == nil {
		data := slices.Clip(n.survivingData(luck))
		return &inode{data: data, synced: data}
	}
	entries := n.syncedEntries
	if luck != nil && luck.IntN(2) == 0 {
		entries = n.entries
	}
	dir := newDirectory()
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		dir.entries[name] = entries[name].survivor(luck)
	}
	dir.syncedEntries = maps.Clone(dir.entries)
	return dir
}

// survivingData tears only what was appended. The one file that is overwritten is
// the witness, which fits a sector, and disks write a sector whole or not at all.
func (n *inode) survivingData(luck *rand.Rand) []byte {
	appended := len(n.data) - len(n.synced)
	switch {
	case luck == nil:
		return n.synced
	case luck.IntN(3) == 0:
		return n.data
	case appended == 0:
		return n.synced
	default:
		return n.data[:len(n.synced)+luck.IntN(appended)]
	}
}

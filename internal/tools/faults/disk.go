package faults

import (
	"context"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ctrm-project/ctrm/internal/notify"
)

// DiskFault names the operations on a peer's store that are to fail.
type DiskFault struct {
	// Op is "create", "write", "sync" or "rename"; a link counts as a rename.
	Op string
	// Path is a part of the file's path.
	Path string
}

// Failing starts the line that a process logs when a DiskFault first strikes.
const Failing = "failing disk operation"

var diskOps = map[errorfs.OpKind]string{
	errorfs.OpCreate: "create", errorfs.OpReuseForWrite: "create",
	errorfs.OpFileWrite: "write", errorfs.OpFileWriteAt: "write",
	errorfs.OpFileSync: "sync", errorfs.OpFileSyncData: "sync",
	errorfs.OpRename: "rename", errorfs.OpLink: "rename",
}

// disk is the real file system, but for the faults of the current order.
type disk struct {
	fault  atomic.Pointer[DiskFault]
	struck atomic.Pointer[DiskFault]

	syncDelay atomic.Int64 // a time.Duration
	syncStuck atomic.Bool
	changed   notify.Signal
}

func (d *disk) obey(order Order) {
	d.fault.Store(order.Disk)
	d.syncDelay.Store(int64(order.SyncDelay))
	d.syncStuck.Store(order.SyncStuck)
	d.changed.Fire()
}

// holdSync keeps an fsync waiting for as long as the order says, or until ctx ends.
func (d *disk) holdSync(ctx context.Context) {
	if delay := time.Duration(d.syncDelay.Load()); delay > 0 {
		notify.Sleep(ctx, delay, nil)
	}
	d.changed.Until(ctx, nil, func() bool { return !d.syncStuck.Load() })
}

// fs returns the file system. Once ctx ends it holds up no fsync, so that the
// store can be closed.
func (d *disk) fs(ctx context.Context) vfs.FS {
	return errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if diskOps[op.Kind] == "sync" {
			d.holdSync(ctx)
		}
		f := d.fault.Load()
		if f == nil || diskOps[op.Kind] != f.Op || !strings.Contains(op.Path, f.Path) {
			return nil
		}
		if d.struck.Swap(f) != f {
			fmt.Fprintln(os.Stderr, Failing, f.Op, op.Path)
		}
		return &os.PathError{Op: f.Op, Path: op.Path, Err: syscall.EIO}
	}))
}

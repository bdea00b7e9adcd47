package faults

import (
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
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

// disk is the real file system, but for the operations of the current fault.
type disk struct {
	fault  atomic.Pointer[DiskFault]
	struck atomic.Pointer[DiskFault]
}

func (d *disk) fs() vfs.FS {
	return errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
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

package disk

import (
	"bytes"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// file is an open file or directory.
type file struct {
	disk   *Disk
	inode  *inode
	name   string
	offset int64
}

func (f *file) Read(b []byte) (int, error) {
	n, err := f.ReadAt(b, f.offset)
	if f.offset += int64(n); n > 0 {
		return n, nil
	}
	return 0, err
}

func (f *file) ReadAt(b []byte, offset int64) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	data := f.inode.data
	if n := copy(b, data[min(int(offset), len(data)):]); n < len(b) {
		return n, io.EOF
	}
	return len(b), nil
}

func (f *file) Write(b []byte) (int, error) {
	n, err := f.WriteAt(b, f.offset)
	f.offset += int64(n)
	return n, err
}

func (f *file) WriteAt(b []byte, offset int64) (int, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	n := f.inode
	if int(offset) == len(n.data) {
		if len(b) > cap(n.data)-len(n.data) {
			n.data = slices.Grow(n.data, len(n.data)+len(b)) // append alone grows by only a quarter
		}
		n.data = append(n.data, b...)
		return len(b), nil
	}
	data := make([]byte, max(len(n.data), int(offset)+len(b)))
	copy(data, n.data)
	copy(data[offset:], b)
	n.data = data
	return len(b), nil
}

// Sync makes durable what was written before it began.
//
// Under synctest the clock stands still while a goroutine waits for a sync.Mutex,
// and Pebble holds one around its other syncs. So only those of the write-ahead
// log, the witness and staged tables can take time.
func (f *file) Sync() error {
	d := f.disk
	d.mu.Lock()
	data, during := f.inode.data, d.sync
	f.inode.syncedEntries = maps.Clone(f.inode.entries)
	d.mu.Unlock()

	log := strings.HasSuffix(f.name, ".log")
	if during != nil && (log || strings.Contains(f.name, "WITNESS") || strings.Contains(f.name, "staging/")) {
		if err := during(!log || !closing(data)); err != nil {
			return &fs.PathError{Op: "sync", Path: f.name, Err: err}
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	f.inode.synced = data
	return nil
}

// closing reports whether a write-ahead log ends in Pebble's trailer: a header
// with no checksum and no length. If its last sync fails Pebble panics, which for
// a real peer is a crash, and here would end every peer and the test.
func closing(log []byte) bool {
	const trailer = 11
	return len(log) >= trailer && bytes.HasPrefix(log[len(log)-trailer:], make([]byte, 6))
}

func (f *file) SyncData() error              { return f.Sync() }
func (*file) SyncTo(int64) (bool, error)     { return false, nil }
func (*file) Preallocate(int64, int64) error { return nil }
func (*file) Prefetch(int64, int64) error    { return nil }
func (*file) Fd() uintptr                    { return vfs.InvalidFd }
func (*file) Close() error                   { return nil }

func (f *file) Stat() (vfs.FileInfo, error) {
	f.disk.mu.Lock()
	defer f.disk.mu.Unlock()
	return info{name: path.Base(f.name), size: len(f.inode.data), dir: f.inode.entries != nil}, nil
}

type info struct {
	name string
	size int
	dir  bool
}

func (i info) Name() string         { return i.name }
func (i info) Size() int64          { return int64(i.size) }
func (i info) IsDir() bool          { return i.dir }
func (info) ModTime() time.Time     { return time.Time{} }
func (info) Sys() any               { return nil }
func (info) DeviceID() vfs.DeviceID { return vfs.DeviceID{} }

func (i info) Mode() fs.FileMode {
	if i.dir {
		return fs.ModeDir | 0o700
	}
	return 0o600
}

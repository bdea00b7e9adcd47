package disk

import (
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

var _ vfs.FS = (*Disk)(nil)

// at calls f, under the lock, with the directory that holds a name and with the
// name's last part.
func (d *Disk) at(name string, f func(dir *inode, base string) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	dir, base := d.parent(name)
	err := fs.ErrNotExist
	if dir != nil {
		err = f(dir, base)
	}
	if err != nil {
		return &fs.PathError{Op: "use", Path: name, Err: err}
	}
	return nil
}

// parent returns nil if a directory on the way is missing.
func (d *Disk) parent(name string) (dir *inode, base string) {
	parts := strings.Split(path.Clean("/" + name)[1:], "/")
	dir = d.root
	for _, part := range parts[:len(parts)-1] {
		if dir = dir.entries[part]; dir == nil {
			break
		}
	}
	return dir, parts[len(parts)-1]
}

// open opens the inode that choose makes of the present one, which may be nil.
func (d *Disk) open(name string, choose func(present *inode) *inode) (vfs.File, error) {
	f := &file{disk: d, name: name, inode: d.root}
	err := d.at(name, func(dir *inode, base string) error {
		if base == "" {
			return nil
		}
		if f.inode = choose(dir.entries[base]); f.inode == nil {
			return fs.ErrNotExist
		}
		dir.entries[base] = f.inode
		return nil
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Create implements vfs.FS.
func (d *Disk) Create(name string, _ vfs.DiskWriteCategory) (vfs.File, error) {
	return d.open(name, func(*inode) *inode { return &inode{} })
}

// Open implements vfs.FS.
func (d *Disk) Open(name string, _ ...vfs.OpenOption) (vfs.File, error) {
	return d.open(name, func(present *inode) *inode { return present })
}

// OpenDir implements vfs.FS.
func (d *Disk) OpenDir(name string) (vfs.File, error) { return d.Open(name) }

// OpenReadWrite implements vfs.FS.
func (d *Disk) OpenReadWrite(name string, _ vfs.DiskWriteCategory, _ ...vfs.OpenOption) (vfs.File, error) {
	return d.open(name, func(present *inode) *inode {
		if present == nil {
			return &inode{}
		}
		return present
	})
}

// ReuseForWrite implements vfs.FS, which allows it to reuse nothing.
func (d *Disk) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := d.Remove(from); err != nil {
		return nil, err
	}
	return d.Create(to, category)
}

// Lock implements vfs.FS. No two processes share a Disk.
func (d *Disk) Lock(name string) (io.Closer, error) {
	return d.Create(name, vfs.WriteCategoryUnspecified)
}

// Link implements vfs.FS.
func (d *Disk) Link(from, to string) error { return d.link(from, to, false) }

// Rename implements vfs.FS.
func (d *Disk) Rename(from, to string) error { return d.link(from, to, true) }

func (d *Disk) link(from, to string, move bool) error {
	return d.at(from, func(dir *inode, base string) error {
		n := dir.entries[base]
		target, name := d.parent(to)
		switch {
		case n == nil || target == nil:
			return fs.ErrNotExist
		case move:
			delete(dir.entries, base)
		case target.entries[name] != nil:
			return fs.ErrExist
		}
		target.entries[name] = n
		return nil
	})
}

// Remove implements vfs.FS.
func (d *Disk) Remove(name string) error {
	return d.at(name, func(dir *inode, base string) error {
		if dir.entries[base] == nil {
			return fs.ErrNotExist
		}
		delete(dir.entries, base)
		return nil
	})
}

// RemoveAll implements vfs.FS.
func (d *Disk) RemoveAll(name string) error {
	_ = d.Remove(name) // it fails only if there is nothing to remove
	return nil
}

// MkdirAll implements vfs.FS.
func (d *Disk) MkdirAll(name string, _ fs.FileMode) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	dir := d.root
	for part := range strings.FieldsFuncSeq(path.Clean("/"+name), func(r rune) bool { return r == '/' }) {
		if dir.entries[part] == nil {
			dir.entries[part] = newDirectory()
		}
		dir = dir.entries[part]
	}
	return nil
}

// List implements vfs.FS.
func (d *Disk) List(name string) (names []string, err error) {
	err = d.at(path.Join(name, "any"), func(dir *inode, _ string) error {
		names = slices.Sorted(maps.Keys(dir.entries))
		return nil
	})
	return names, err
}

// Stat implements vfs.FS.
func (d *Disk) Stat(name string) (vfs.FileInfo, error) {
	f, err := d.Open(name)
	if err != nil {
		return nil, err
	}
	return f.Stat()
}

// GetDiskUsage implements vfs.FS. There is always room.
func (*Disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	return vfs.DiskUsage{AvailBytes: 1 << 40, UsedBytes: 1 << 40, TotalBytes: 1 << 41}, nil
}

// PathBase implements vfs.FS.
func (*Disk) PathBase(name string) string { return path.Base(name) }

// PathJoin implements vfs.FS.
func (*Disk) PathJoin(parts ...string) string { return path.Join(parts...) }

// PathDir implements vfs.FS.
func (*Disk) PathDir(name string) string { return path.Dir(name) }

// Unwrap implements vfs.FS.
func (*Disk) Unwrap() vfs.FS { return nil }

// Package datadir owns a peer's data directory: its format version, its lock
// and its key files. It knows nothing of what the store holds.
//
//	FORMAT       the format version, as decimal text
//	LOCK         held by the process that uses the directory
//	peer.state   the peer's identity and addresses, with a copy
//	cluster.key  the cluster's secret, for operators to hand on
//	store/       the database
package datadir

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/textfile"
)

// Format is the version of all that this program stores. It is read before the
// database is touched, since a later format may be one that Pebble cannot open.
const Format = 1

const (
	formatFile     = "FORMAT"
	lockFile       = "LOCK"
	clusterKeyFile = "cluster.key"
	partialSuffix  = ".partial"
)

// Dir is a data directory that this process holds.
type Dir struct {
	// Path is absolute.
	Path string
	lock io.Closer
}

// Inspect reports whether path is a data directory already. It changes nothing,
// and fails for one that is neither that nor fit to become one.
func Inspect(path string) (exists bool, err error) {
	if path == "" {
		return false, errors.New("no data directory was given")
	}
	entries, err := os.ReadDir(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("read the data directory: %w", err)
	}
	text, err := os.ReadFile(filepath.Join(path, formatFile))
	if err == nil {
		return true, checkFormat(path, string(text))
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return false, fmt.Errorf("read the data directory's format: %w", err)
	}
	harmless := []string{lockFile, clusterKeyFile, formatFile + partialSuffix, "lost+found"}
	for _, entry := range entries {
		if !slices.Contains(harmless, entry.Name()) {
			return false, fmt.Errorf("%s is not a CTRM data directory, and holds data (%s); use an empty directory", path, entry.Name())
		}
	}
	return false, nil
}

func checkFormat(path, text string) error {
	version, err := strconv.Atoi(strings.TrimSpace(text))
	switch {
	case err != nil || version < 1:
		return fmt.Errorf("%s does not hold a format version; write the right one into it, or start the peer with an empty directory and --join", filepath.Join(path, formatFile))
	case version > Format:
		return fmt.Errorf("%s has format version %d, and this program reads up to %d; run a newer version of CTRM on it", path, version, Format)
	default:
		return nil
	}
}

// Open locks the data directory at path, creating it if need be.
func Open(path string) (*Dir, error) {
	exists, err := Inspect(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("create the data directory: %w", err)
	}
	// Within one process the lock goes by name, so the name must be the one.
	d := &Dir{}
	if d.Path, err = filepath.Abs(path); err == nil {
		d.Path, err = filepath.EvalSymlinks(d.Path)
	}
	if err != nil {
		return nil, fmt.Errorf("find the data directory: %w", err)
	}
	if d.lock, err = vfs.Default.Lock(filepath.Join(d.Path, lockFile)); err != nil {
		if _, ok := errors.AsType[*fs.PathError](err); ok {
			return nil, fmt.Errorf("lock the data directory: %w", err)
		}
		return nil, fmt.Errorf("%s is in use by another peer; stop that one, or give this one a directory of its own", path)
	}
	if !exists {
		if err := errors.Join(d.write(formatFile, fmt.Appendln(nil, Format)), syncDir(filepath.Dir(d.Path))); err != nil {
			return nil, errors.Join(err, d.Close())
		}
	}
	return d, nil
}

// Close releases the directory.
func (d *Dir) Close() error { return d.lock.Close() }

// Store returns the path of the database.
func (d *Dir) Store() string { return filepath.Join(d.Path, "store") }

// HasStore reports whether the database has been created.
func (d *Dir) HasStore() bool {
	_, err := os.Stat(d.Store())
	return err == nil
}

// ClusterKeyPath returns the place of the cluster's secret in a directory.
func ClusterKeyPath(dir string) string { return filepath.Join(dir, clusterKeyFile) }

// SaveClusterKey makes the key file hold the secret. One that holds anything
// else is kept under another name.
func (d *Dir) SaveClusterKey(key identity.Secret) error {
	path := ClusterKeyPath(d.Path)
	found, err := ReadKey(path)
	if err == nil && found == key {
		_ = os.Chmod(path, 0o600) // it may be mounted read-only
		return nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		if err := os.Rename(path, path+".other"); err != nil {
			return err
		}
	}
	return d.write(clusterKeyFile, key.Encode())
}

// maxKeyFile leaves room for any encoding and for blank lines.
const maxKeyFile = 4096

// ReadKey reads a key file, however an editor has saved it.
func ReadKey(path string) (identity.Secret, error) {
	file, err := os.Open(path)
	if err != nil {
		return identity.Secret{}, fmt.Errorf("read the key file: %w", err)
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxKeyFile+1))
	if err != nil {
		return identity.Secret{}, fmt.Errorf("read the key file: %w", err)
	}
	text, err := textfile.Decode(raw)
	if err != nil || len(raw) > maxKeyFile {
		text = nil // it fails below, with a message that quotes none of it
	}
	key, err := identity.ParseSecret(string(text))
	if err != nil {
		return key, fmt.Errorf("%s is not a key file: %w; copy it afresh", path, err)
	}
	return key, nil
}

// write replaces a file atomically and durably. Only the owner may read it.
func (d *Dir) write(name string, content []byte) error {
	path := filepath.Join(d.Path, name)
	file, err := os.OpenFile(path+partialSuffix, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err == nil {
		_, err = file.Write(content)
		err = errors.Join(err, file.Sync(), file.Close())
	}
	if err == nil {
		err = os.Rename(path+partialSuffix, path)
	}
	if err == nil {
		err = syncDir(d.Path)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return nil
}

func syncDir(path string) error {
	dir, err := vfs.Default.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

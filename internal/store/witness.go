package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctrm-project/ctrm/internal/notify"
)

// Pebble cannot tell a damaged end of its write-ahead log or manifest from one
// that a crash cut off, and drops it without a word. The peer would forget
// entries that it acknowledged, or a vote.
//
// So every synced commit adds one to a count in the database, and is then noted
// in a file of its own, the witness:
//
//	count (8 bytes) | CRC-32 of the count (4 bytes)
//
// The witness is never ahead of what was durable. A database that opens with a
// lower count has lost something. The witness is written before the commit
// returns, so it survives any crash of the process; it is synced only by
// SyncWitness, which spares each commit a second fsync.
const witnessFile = "WITNESS"

var (
	syncsKey = Local.Text("syncs")
	one      = binary.BigEndian.AppendUint64(nil, 1)
)

type witness struct {
	mu    sync.Mutex
	file  vfs.File
	count uint64

	syncMu notify.Lock
	synced uint64
}

func encodeCount(count uint64) []byte {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, 12), count)
	return binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
}

func countIn(v View) (uint64, error) {
	value, err := v.Get(syncsKey)
	if value == nil {
		return 0, err
	}
	return binary.BigEndian.Uint64(value), nil
}

// openWitness starts a new witness of an open database.
func openWitness(s *Store) (*witness, error) {
	count, err := countIn(s.View)
	if err != nil {
		return nil, err
	}
	w := &witness{count: count}
	files := s.options.FS
	path := files.PathJoin(s.dir, witnessFile)
	dir, err := files.OpenDir(s.dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	// Opening made the count durable, as Pebble flushes what it has replayed.
	if w.file, err = files.OpenReadWrite(path+".new", vfs.WriteCategoryUnspecified); err != nil {
		return nil, err
	}
	if _, err = w.file.WriteAt(encodeCount(w.count), 0); err == nil {
		err = w.file.Sync()
	}
	if err == nil {
		err = files.Rename(path+".new", path)
	}
	if err == nil {
		err = dir.Sync()
	}
	if w.synced = w.count; err != nil {
		return nil, errors.Join(err, w.file.Close())
	}
	return w, nil
}

// checkWitness holds the database against its witness, if it has one. It only
// reads: opened for writing, Pebble deletes every table that a damaged manifest
// has forgotten, and those may be the last copy.
func checkWitness(dir string, options *pebble.Options) error {
	file, err := options.FS.Open(options.FS.PathJoin(dir, witnessFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer file.Close()
	b, err := io.ReadAll(io.LimitReader(file, 64))
	if err != nil {
		return err
	}
	if len(b) < 8 || string(b) != string(encodeCount(binary.BigEndian.Uint64(b))) {
		return fmt.Errorf("%w: %s fails its checksum", ErrDamaged, witnessFile)
	}
	options = options.Clone()
	options.ReadOnly = true
	db, err := pebble.Open(dir, options)
	if err != nil {
		return classify(err)
	}
	defer db.Close()
	count, err := countIn(View{r: db})
	if witnessed := binary.BigEndian.Uint64(b); err == nil && witnessed > count {
		err = fmt.Errorf("%w: %d writes that had been synced are missing", ErrDamaged, witnessed-count)
	}
	return err
}

// advance notes a commit that has become durable.
func (w *witness) advance() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.count++
	_, err := w.file.WriteAt(encodeCount(w.count), 0)
	return err
}

func (w *witness) sync(p *pace) error {
	w.syncMu.Lock()
	defer w.syncMu.Unlock()
	w.mu.Lock()
	count := w.count
	w.mu.Unlock()
	if count == w.synced {
		return nil
	}
	defer p.end(p.begin())
	if err := w.file.SyncData(); err != nil {
		return fmt.Errorf("sync %s: %w", witnessFile, err)
	}
	w.synced = count
	return nil
}

func (w *witness) close(p *pace) error { return errors.Join(w.sync(p), w.file.Close()) }

// SyncWitness makes the loss of any synced commit so far detectable after a
// power failure too.
func (s *Store) SyncWitness() error { return s.witness.sync(&s.pace) }

// sum is the merge operator of the count. Additions commute, so concurrent
// commits need no lock, and a loss anywhere in the history shows.
var sum = &pebble.Merger{Name: "ctrm.sum", Merge: func(_, value []byte) (pebble.ValueMerger, error) {
	t := new(total)
	return t, t.MergeNewer(value)
}}

type total uint64

func (t *total) MergeNewer(value []byte) error {
	if len(value) != len(one) {
		return fmt.Errorf("%w: a count has %d bytes", ErrCorrupt, len(value))
	}
	*t += total(binary.BigEndian.Uint64(value))
	return nil
}

func (t *total) MergeOlder(value []byte) error { return t.MergeNewer(value) }

func (t *total) Finish(bool) ([]byte, io.Closer, error) {
	return binary.BigEndian.AppendUint64(nil, uint64(*t)), nil, nil
}

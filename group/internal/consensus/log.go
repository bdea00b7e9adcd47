package consensus

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// The newest entries stay in memory, since each is read again at once to be
// sent or applied.
const (
	recentEntries = 256
	recentBytes   = 4 << 20
)

// logEntry is a Raft entry on disk and on the wire, without its index.
type logEntry struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term uint64
	Type raft.LogType
	Data []byte
}

// Pack implements wire.Packer.
func (e *logEntry) Pack(dst []byte) []byte {
	dst = slices.Grow(dst, len(e.Data)+24)
	dst = wire.Uint.Append(wire.Uint.Append(wire.Array.Append(dst, 3), e.Term), uint64(e.Type))
	return wire.Bin.AppendBytes(dst, e.Data)
}

func entryOf(l *raft.Log) logEntry { return logEntry{Term: l.Term, Type: l.Type, Data: l.Data} }

func (e logEntry) at(index uint64) raft.Log {
	return raft.Log{Index: index, Term: e.Term, Type: e.Type, Data: e.Data}
}

// standIn takes the place of the entry at which a snapshot was taken, so that
// Raft can match the next entry against it. It is never sent: Raft would first
// need the entry before it, and sends a snapshot when that is missing.
func standIn(p Position) *logEntry { return &logEntry{Term: p.Term, Type: raft.LogNoop} }

// Found writes the log of a member that starts from state at p.
func Found(b *store.Batch, group keyspace.Point, p Position) {
	b.Save(store.Log.Group(group, p.Index), standIn(p))
}

// Stage replaces a member's log as a snapshot taken at p is installed.
func Stage(s *store.Staging, group keyspace.Point, p Position) error {
	return errors.Join(
		s.Replace(store.Under(store.Log.Group(group))),
		s.Set(store.Log.Group(group, p.Index), wire.Marshal(standIn(p))),
	)
}

// logStore is one group's raft.LogStore. The log is never empty.
type logStore struct {
	store  *store.Store
	anchor keyspace.Point
	fail   func(error)
	// overlap, if set, says whether the entries may be sent while they are
	// being synced, and syncs runs what waits for that.
	overlap func([]*raft.Log) bool
	syncs   sync.WaitGroup
	// syncing is the latest such sync.
	syncing atomic.Pointer[pendingSync]

	mu         sync.Mutex
	first      uint64
	last       Position
	recent     []logEntry // the entries that end at last
	recentSize int
	appended   uint64 // bytes, since the log was opened
}

func openLog(s *store.Store, anchor keyspace.Point, fail func(error)) (*logStore, error) {
	l := &logStore{store: s, anchor: anchor, fail: fail}
	span := store.Under(store.Log.Group(anchor))
	first, err := s.First(span)
	if err != nil {
		return nil, err
	}
	if first == nil {
		return nil, fmt.Errorf("%w: a replica has no log", store.ErrCorrupt)
	}
	last, err := s.Last(span)
	if err != nil {
		return nil, err
	}
	l.first = store.GroupNumber(first)
	l.last, err = l.positionAt(store.GroupNumber(last))
	return l, err
}

func (l *logStore) positionAt(index uint64) (Position, error) {
	var entry raft.Log
	err := l.GetLog(index, &entry)
	return Position{Term: entry.Term, Index: index}, err
}

// holds reports whether the log has the entry at p, and so all before it.
func (l *logStore) holds(p Position) bool {
	at, err := l.positionAt(p.Index)
	return err == nil && at == p
}

// extent returns the first index, the last position, and the bytes appended.
func (l *logStore) extent() (first uint64, last Position, appended uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.first, l.last, l.appended
}

func (l *logStore) end() Position {
	_, last, _ := l.extent()
	return last
}

func (l *logStore) FirstIndex() (uint64, error) {
	first, _, _ := l.extent()
	return first, nil
}

func (l *logStore) LastIndex() (uint64, error) { return l.end().Index, nil }

func (l *logStore) GetLog(index uint64, out *raft.Log) error {
	l.mu.Lock()
	if back := l.last.Index - index; index >= l.first && index <= l.last.Index && back < uint64(len(l.recent)) {
		*out = l.recent[len(l.recent)-1-int(back)].at(index)
		l.mu.Unlock()
		return nil
	}
	l.mu.Unlock()
	var entry logEntry
	found, err := l.store.Load(store.Log.Group(l.anchor, index), &entry)
	if err != nil {
		return l.failed(err)
	}
	if !found {
		return raft.ErrLogNotFound
	}
	*out = entry.at(index)
	return nil
}

func (l *logStore) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l *logStore) StoreLogs(entries []*raft.Log) error {
	if next := l.end().Index + 1; entries[0].Index != next {
		return l.failed(fmt.Errorf("entry %d would leave a gap, as %d is next", entries[0].Index, next))
	}
	b := l.store.NewBatch()
	for _, e := range entries {
		b.Save(store.Log.Group(l.anchor, e.Index), new(entryOf(e)))
	}
	var err error
	if l.overlap != nil && l.overlap(entries) {
		err = l.startSync(b)
	} else {
		err = b.Commit(store.Synced)
	}
	if err != nil {
		return l.failed(err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range entries {
		l.recent = append(l.recent, entryOf(e))
		l.recentSize += len(e.Data)
		l.appended += uint64(len(e.Data))
		l.last = Position{Term: e.Term, Index: e.Index}
	}
	for len(l.recent) > recentEntries || l.recentSize > recentBytes {
		l.recentSize -= len(l.recent[0].Data)
		l.recent[0] = logEntry{}
		l.recent = l.recent[1:]
	}
	return nil
}

type pendingSync struct {
	done chan struct{}
	err  error
}

// startSync lets the responsible peer's fsync run beside its followers'. Raft
// then counts the entries as this member's before they are on its disk. That is
// made good by waiting for the sync before Raft hears any follower's
// acknowledgement, and before this member gives one of its own.
func (l *logStore) startSync(b *store.Batch) error {
	finish, err := b.Start()
	if err != nil {
		return err
	}
	s := &pendingSync{done: make(chan struct{})}
	before := l.syncing.Swap(s)
	l.syncs.Go(func() {
		defer close(s.done)
		if s.err = finish(); s.err != nil {
			s.err = l.failed(s.err)
		} else {
			s.err = before.wait()
		}
	})
	return nil
}

// wait returns once these entries, and all before them, are on the disk.
func (s *pendingSync) wait() error {
	if s == nil {
		return nil
	}
	<-s.done
	return s.err
}

// DeleteRange drops a suffix that conflicts with the responsible peer's log.
// Raft has no other use for it, since it takes no snapshots here.
func (l *logStore) DeleteRange(from, to uint64) error {
	last, err := l.positionAt(from - 1)
	if err == nil {
		err = l.drop(from, to)
	}
	if err != nil {
		return l.failed(err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last, l.recent, l.recentSize = last, nil, 0
	return nil
}

// cut drops the entries before index, which must have been applied.
func (l *logStore) cut(index uint64) error {
	l.mu.Lock()
	first := l.first
	l.first = index
	l.mu.Unlock()
	return l.drop(first, index-1)
}

// drop needs no sync. A cut is ordered after the record that allows it, and a
// dropped suffix is followed by a synced append before anything is answered.
func (l *logStore) drop(from, to uint64) error {
	return l.store.Write(store.Buffered, func(b *store.Batch) error {
		b.DeleteSpan(store.Span{Start: store.Log.Group(l.anchor, from), End: store.Log.Group(l.anchor, to+1)})
		return nil
	})
}

func (l *logStore) failed(err error) error {
	err = fmt.Errorf("the group's log: %w", err)
	l.fail(err)
	return err
}

// raftLog is the log as Raft sees it. Raft panics when it cannot read an entry,
// which would end a process that can rebuild its store. The fault has already
// halted the Node by then, so only the reading goroutine is ended.
type raftLog struct {
	*logStore
	started <-chan struct{}
	reach   func(state.Step)
}

func (l raftLog) GetLog(index uint64, out *raft.Log) error {
	select {
	case <-l.started:
	default:
		return l.logStore.GetLog(index, out)
	}
	l.reach(state.ReadingLog)
	err := l.logStore.GetLog(index, out)
	if err != nil && !errors.Is(err, raft.ErrLogNotFound) {
		runtime.Goexit()
	}
	return err
}

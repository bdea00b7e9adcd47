package group

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
	"github.com/ctrm-project/ctrm/uct"
)

// applier is a replica's raft.FSM: it applies committed entries to the store.
//
// The log is what makes an entry durable, so the applier writes behind: it
// gathers the effects of many entries in one batch, until that is large, a beat
// has passed, or a reader needs them. After a crash the record is as old as the
// documents, and the log brings both forward again.
type applier struct {
	replica *replica
	machine uct.Machine
	parts   assembly
	// recovering makes splits void: a recovery decides the prefixes itself.
	recovering bool

	// mu guards the batch, and what describes it.
	mu    notify.Lock
	batch *store.Batch
	// behind is the record that goes with the batch, or nil if that is empty.
	// It stays before a proposal that is partly in, so that a restart or a new
	// member gets all the parts.
	behind   *record
	touched  map[keyspace.Hash]struct{}
	gathered gathered
	// spoilt says that an entry failed half-way. Nothing more is stored.
	spoilt error

	// current is the state after the last entry, and stored the index of the
	// record in the store.
	current  atomic.Pointer[record]
	stored   atomic.Uint64
	advanced notify.Signal
}

// maxBehind bounds the batch, and so the pause for committing it.
const maxBehind = 1 << 20

func (a *applier) record() *record { return a.current.Load() }
func (a *applier) index() uint64   { return a.record().Applied.Index }

// Apply implements raft.FSM. Results reach the proposer through its tenure.
func (a *applier) Apply(entry *raft.Log) any {
	a.replica.host.reach(state.Applying)
	// As it shuts down, Raft may drop some entries and still pass on later
	// ones. The context ends before that, and at any fault.
	if a.replica.ctx.Err() != nil {
		return nil
	}
	if err := a.apply(entry); err != nil {
		a.replica.fail(fmt.Errorf("apply entry %d: %w", entry.Index, err))
	}
	return nil
}

// StoreConfiguration implements raft.ConfigurationStore, which omits the term.
func (a *applier) StoreConfiguration(index uint64, _ raft.Configuration) {
	var entry raft.Log
	if err := a.replica.log.GetLog(index, &entry); err != nil {
		a.replica.fail(fmt.Errorf("read entry %d: %w", index, err))
	}
	a.Apply(&entry)
}

func (a *applier) apply(entry *raft.Log) error {
	rec := *a.record()
	rec.Applied = position{Term: entry.Term, Index: entry.Index}
	var header entryHeader
	var payload []byte
	whole := false
	switch entry.Type {
	case raft.LogNoop:
		return nil
	case raft.LogConfiguration:
		rec.Members, rec.MembersIndex = membersOf(raft.DecodeConfiguration(entry.Data)), entry.Index
	case raft.LogCommand:
		part, err := wire.Next(entry.Data, &header)
		if err != nil {
			return err
		}
		if header.Term == entry.Term {
			payload, whole = a.parts.add(header, part)
		}
	default:
		return fmt.Errorf("this version knows no entry of type %v", entry.Type)
	}

	var outcomes []state.Outcome
	if !a.parts.open() {
		var err error
		if outcomes, err = a.gather(&rec, header, payload, whole); err != nil {
			return err
		}
	}
	before := a.current.Swap(&rec)
	a.advanced.Fire()
	if rec.MembersIndex != before.MembersIndex || rec.prefix() != before.prefix() {
		a.replica.reshaped(before, &rec)
	}
	a.replica.applied(header, whole, entry.Index, outcomes)
	return nil
}

// gather adds an entry to the batch. All but commands are stored at once, and
// alone, since others find their effects in the store.
func (a *applier) gather(rec *record, header entryHeader, payload []byte, whole bool) (outcomes []state.Outcome, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	eager := header.Kind != kindCommands
	if eager || a.spoilt != nil {
		if err := a.commit(); err != nil {
			return nil, err
		}
	}
	if a.behind == nil {
		a.gathered = gathered{from: rec.Documents}
	}
	if whole {
		outcomes, err = a.execute(a.batch, rec, header, payload)
		if a.spoilt = cmp.Or(a.batch.Err(), err); a.spoilt != nil {
			a.batch.Discard()
			a.salvage()
			return nil, a.spoilt
		}
		a.gathered.proposals = append(a.gathered.proposals, gatheredProposal{header.Elapsed, payload})
	}
	for _, o := range outcomes {
		a.touched[o.Document] = struct{}{}
	}
	if a.behind = rec; eager || a.batch.Size() >= maxBehind {
		err = a.commit()
	}
	return outcomes, err
}

// commit needs a.mu.
func (a *applier) commit() error {
	if a.spoilt != nil || a.behind == nil {
		return a.spoilt
	}
	a.replica.footprint.wrote(a.batch.Size(), a.replica.host.store.Flushes())
	a.batch.Save(a.behind.key(), a.behind)
	if a.spoilt = a.batch.Commit(store.Buffered); a.spoilt != nil {
		return a.spoilt
	}
	a.stored.Store(a.behind.Applied.Index)
	a.behind, a.gathered = nil, gathered{}
	clear(a.touched)
	return nil
}

// flush puts all that has been applied into the store. Given a document, it does
// so only if that one has changed.
func (a *applier) flush(document *keyspace.Hash) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if document != nil && a.spoilt == nil {
		if _, ok := a.touched[*document]; !ok {
			return nil
		}
	}
	err := a.commit()
	if err != nil {
		a.replica.fail(fmt.Errorf("store what was applied: %w", err))
	}
	return err
}

func (a *applier) execute(b *store.Batch, rec *record, header entryHeader, payload []byte) ([]state.Outcome, error) {
	switch header.Kind {
	case kindCommands:
		return a.machine.Apply(b, &rec.Documents, header.Elapsed, payload)
	case kindSplit:
		return nil, a.split(b, rec, payload)
	case kindAudit:
		return nil, a.replica.startAudit(rec, payload)
	default:
		return nil, fmt.Errorf("this version knows no entry of kind %d; upgrade this peer", header.Kind)
	}
}

// errNoCopies answers Raft's calls for snapshots as files. It makes none, as
// its threshold is out of reach, and is handed none: see snapshot.go.
var errNoCopies = errors.New("the store is the only snapshot")

func (a *applier) Snapshot() (raft.FSMSnapshot, error) { return nil, errNoCopies }
func (a *applier) Restore(io.ReadCloser) error         { return errNoCopies }

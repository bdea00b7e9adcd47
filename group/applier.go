package group

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
	"github.com/ctrm-project/ctrm/uct"
)

// applier is a replica's raft.FSM: it applies committed entries to the store.
// Its writes are not synced. After a crash the record is as old as the
// documents, and the log brings both forward again.
type applier struct {
	replica *replica
	machine uct.Machine
	parts   assembly
	// recovering makes splits void: a recovery decides the prefixes itself.
	recovering bool

	// current is the state after the last entry. While a proposal is partly
	// in, it is ahead of the stored record, which stays at stored so that a
	// restart or a new member gets all the parts.
	current  atomic.Pointer[record]
	stored   atomic.Uint64
	advanced notify.Signal
}

func (a *applier) record() *record { return a.current.Load() }
func (a *applier) index() uint64   { return a.record().Applied.Index }

// Apply implements raft.FSM. Results reach the proposer through its tenure.
func (a *applier) Apply(entry *raft.Log) any {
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
		err := a.replica.host.store.Write(store.Buffered, func(b *store.Batch) (err error) {
			if whole {
				outcomes, err = a.execute(b, &rec, header, payload)
			}
			b.Save(rec.key(), &rec)
			return err
		})
		if err != nil {
			return err
		}
		a.stored.Store(entry.Index)
	}
	before := a.current.Swap(&rec)
	a.advanced.Fire()
	if rec.MembersIndex != before.MembersIndex || rec.prefix() != before.prefix() {
		a.replica.reshaped(before, &rec)
	}
	a.replica.applied(header, whole, entry.Index, outcomes)
	return nil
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

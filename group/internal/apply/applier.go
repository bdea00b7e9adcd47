// Package apply turns a group's committed entries into its documents and its
// record, and tells of each. It owns the format of an entry and of the record, and
// knows nothing of how an entry came to be committed.
package apply

import (
	"cmp"
	"fmt"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
	"github.com/ctrm-project/ctrm/uct"
)

// maxBehind bounds the batch, and so the pause for committing it.
const maxBehind = 1 << 20

// Config is what an Applier needs.
type Config struct {
	Store *store.Store
	Self  member.ID
	// Audit is called at an audit entry, with all before it in the store.
	Audit func(rec *Record, payload []byte) error
	// Done follows every entry.
	Done func(Effect)
	// Fail is told when what was applied cannot be stored.
	Fail func(error)
	Step func(state.Step)
}

// Effect is what an entry did.
type Effect struct {
	Before, After *Record
	// Proposal is zero unless one took effect. Outcomes has one for each command.
	Proposal Header
	Outcomes []state.Outcome
}

// Applier is a replica's consensus.Machine.
//
// The log is what makes an entry durable, so the applier writes behind: it
// gathers the effects of many entries in one batch, until that is large, a beat
// has passed, or a reader needs them. After a crash the record is as old as the
// documents, and the log brings both forward again.
type Applier struct {
	// Recovering makes splits void: a recovery decides the prefixes itself.
	Recovering bool

	cfg       Config
	machine   uct.Machine
	parts     assembly
	footprint footprint

	// mu guards the batch, and what describes it.
	mu    notify.Lock
	batch *store.Batch
	// behind is the record that goes with the batch, or nil if that is empty.
	// It stays before a proposal that is partly in, so that a restart or a new
	// member gets all the parts.
	behind   *Record
	touched  map[keyspace.Hash]struct{}
	gathered gathered
	// spoilt says that an entry failed half-way. Nothing more is stored.
	spoilt error
	// stored is the index of the record in the store.
	stored uint64

	// current is the state after the last entry.
	current atomic.Pointer[Record]
}

// New returns the Applier of a stored record.
func New(cfg Config, rec Record) *Applier {
	a := &Applier{cfg: cfg, batch: cfg.Store.NewBatch(), touched: map[keyspace.Hash]struct{}{}, stored: rec.Applied.Index}
	a.current.Store(&rec)
	return a
}

// Record returns the state after the last entry. The caller must not change it.
func (a *Applier) Record() *Record { return a.current.Load() }

// Warm fills the caches that spare updates their reads of the store.
func (a *Applier) Warm(scan func(store.Span, func(key, value []byte)) error) error {
	return a.machine.Warm(a.Record().Prefix(), scan)
}

// Apply implements consensus.Machine.
func (a *Applier) Apply(entry consensus.Entry) (err error) {
	rec := *a.Record()
	rec.Applied = entry.Position
	effect := Effect{Before: a.Record(), After: &rec}
	var payload []byte
	if entry.Members != nil {
		rec.Members, rec.MembersIndex = entry.Members, entry.Index
	} else {
		var header Header
		if payload, err = wire.Next(entry.Data, &header); err != nil {
			return err
		}
		if header.Term == entry.Term {
			var whole bool
			if payload, whole = a.parts.add(header, payload); whole {
				effect.Proposal = header
			}
		}
	}
	if !a.parts.open() {
		if effect.Outcomes, err = a.gather(&rec, effect.Proposal, payload); err != nil {
			return err
		}
	}
	a.current.Store(&rec)
	a.cfg.Done(effect)
	return nil
}

// gather adds an entry to the batch. All but commands are stored at once, and
// alone, since others find their effects in the store.
func (a *Applier) gather(rec *Record, proposal Header, payload []byte) (outcomes []state.Outcome, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	eager := proposal.Kind != Commands
	if eager || a.spoilt != nil {
		if err := a.commit(); err != nil {
			return nil, err
		}
	}
	if a.behind == nil {
		a.gathered = gathered{from: rec.Documents}
	}
	if proposal != (Header{}) {
		outcomes, err = a.execute(rec, proposal, payload)
		if a.spoilt = cmp.Or(a.batch.Err(), err); a.spoilt != nil {
			a.batch.Discard()
			a.salvage()
			return nil, a.spoilt
		}
		a.gathered.proposals = append(a.gathered.proposals, gatheredProposal{proposal.Elapsed, payload})
	}
	for _, o := range outcomes {
		a.touched[o.Document] = struct{}{}
	}
	if a.behind = rec; eager || a.batch.Size() >= maxBehind {
		err = a.commit()
	}
	return outcomes, err
}

func (a *Applier) execute(rec *Record, proposal Header, payload []byte) ([]state.Outcome, error) {
	switch proposal.Kind {
	case Commands:
		return a.machine.Apply(a.batch, &rec.Documents, proposal.Elapsed, payload)
	case Split:
		return nil, a.split(rec, payload)
	case Audit:
		return nil, a.cfg.Audit(rec, payload)
	default:
		return nil, fmt.Errorf("this version knows no entry of kind %d; upgrade this peer", proposal.Kind)
	}
}

// commit needs a.mu.
func (a *Applier) commit() error {
	if a.spoilt != nil || a.behind == nil {
		return a.spoilt
	}
	a.footprint.wrote(a.batch.Size(), a.cfg.Store.Flushes())
	a.batch.Save(a.behind.Key(), a.behind)
	if a.spoilt = a.batch.Commit(store.Buffered); a.spoilt != nil {
		return a.spoilt
	}
	a.stored, a.behind, a.gathered = a.behind.Applied.Index, nil, gathered{}
	clear(a.touched)
	return nil
}

// Flush implements consensus.Machine.
func (a *Applier) Flush() (uint64, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	err := a.flush()
	return a.stored, err
}

// FlushDocument is Flush, if the batch has changed the document.
func (a *Applier) FlushDocument(document keyspace.Hash) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, changed := a.touched[document]; !changed && a.spoilt == nil {
		return nil
	}
	return a.flush()
}

func (a *Applier) flush() error {
	err := a.commit()
	if err != nil {
		a.cfg.Fail(fmt.Errorf("store what was applied: %w", err))
	}
	return err
}

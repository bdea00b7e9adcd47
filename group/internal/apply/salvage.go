package apply

import (
	"time"

	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/uct"
)

// gathered is what it takes to build the applier's batch again.
type gathered struct {
	from      state.Documents
	proposals []gatheredProposal
}

type gatheredProposal struct {
	elapsed  time.Duration
	commands []byte
}

// salvage stores the effects of the entries before one that failed half-way and
// took the batch with it. They are safe in the log, but a halted replica serves
// stale reads from the store alone. If this fails too, the store stays as it
// was. It needs a.mu.
func (a *Applier) salvage() {
	if a.behind == nil {
		return
	}
	b := a.cfg.Store.NewBatch()
	defer b.Discard()
	var machine uct.Machine
	documents := a.gathered.from
	for _, p := range a.gathered.proposals {
		if _, err := machine.Apply(b, &documents, p.elapsed, p.commands); err != nil || b.Err() != nil {
			return
		}
	}
	b.Save(a.behind.Key(), a.behind)
	if b.Commit(store.Buffered) == nil {
		a.stored = a.behind.Applied.Index
	}
}

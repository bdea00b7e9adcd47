package trial

import (
	"cmp"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// write is all that happened under one key.
type write struct {
	Request
	attempts, resolves []*Operation
	// verdicts are the replies that say for good whether the key committed,
	// the earliest first.
	verdicts []*Operation
}

// writesOf sorts one document's writes and resolves by key. It takes them in
// the order in which they returned.
func writesOf(ops []*Operation) (writes []*write) {
	byKey := map[string]*write{}
	for _, op := range slices.SortedStableFunc(slices.Values(ops), byReturn) {
		if !op.Op.Writes() {
			continue
		}
		w := byKey[op.Key]
		if w == nil {
			w = &write{Request: op.Request}
			byKey[op.Key], writes = w, append(writes, w)
		}
		if op.Op != api.OpResolve {
			w.Request, w.attempts = op.Request, append(w.attempts, op)
		} else {
			w.resolves = append(w.resolves, op)
		}
		if op.isVerdict() {
			w.verdicts = append(w.verdicts, op)
		}
	}
	return writes
}

func byReturn(a, b *Operation) int { return cmp.Compare(a.Return, b.Return) }

// settled reports whether the write's fate is known. A refusal covers only its
// own attempt: another that is in doubt may still commit.
func (w *write) settled() bool {
	return len(w.verdicts) > 0 || !slices.ContainsFunc(w.attempts, func(op *Operation) bool { return op.inDoubt() })
}

// commit returns the first reply that says that the write committed, or nil.
func (w *write) commit() *Operation {
	if i := slices.IndexFunc(w.verdicts, func(op *Operation) bool { return op.Committed }); i >= 0 {
		return w.verdicts[i]
	}
	return nil
}

// originals returns the attempts that were acknowledged as no duplicate. Only
// the reply to an update is promised to tell.
func (w *write) originals() []*Operation {
	if w.Op != api.OpUpdate {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(w.attempts), func(op *Operation) bool { return !op.Committed || op.Duplicate })
}

// earliest returns the time before which the write cannot have committed, and
// false if no attempt can have committed it. A duplicate can: the peer and the
// client retry by themselves.
func (w *write) earliest() (call time.Duration, possible bool) {
	candidates := w.originals()
	if len(candidates) == 0 {
		candidates = w.attempts
	}
	for _, op := range candidates {
		if (op.Committed || op.inDoubt()) && (!possible || op.Call < call) {
			call, possible = op.Call, true
		}
	}
	return call, possible
}

// span returns the times between which a write that committed did so. One with
// no such span breaks another rule. It gets the widest, so that it does not make
// all that follows it look wrong too.
func (w *write) span() (from, by time.Duration) {
	by = w.commit().Return
	if call, possible := w.earliest(); possible && call <= by {
		from = call
	}
	return from, by
}

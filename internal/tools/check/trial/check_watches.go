package trial

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// checkWatches judges what each watch delivered, and why it ended. Only its start
// is linearizable: from there on it may follow a holder that is behind.
func (j *judge) checkWatches() {
	for _, op := range j.ops {
		if op.Op != api.OpWatch {
			continue
		}
		j.checkPatches(RuleWatches, op)
		reached, holds := op.After+uint64(len(op.Read)), op.Seen || len(op.Read) > 0
		gone := max(surely(j.past.trims, op.Call), surely(j.past.deletes, op.Call))
		switch {
		case len(op.Read) > 0 && op.After < gone:
			j.violate(RuleWatchEnds, "%s gave timestamp %d, though all up to %d were gone before it began", op, op.After+1, gone)
		case op.Code == api.NotFound:
			// A watcher at 0 holds nothing that could be deleted.
			if reached == 0 || !slices.ContainsFunc(j.past.deletes, func(c change) bool { return c.from <= op.Return && reached <= c.most }) {
				j.violate(RuleWatchEnds, "%s ended at timestamp %d as deleted, without cause", op, reached)
			}
		case op.Code == api.Trimmed:
			// A watcher that holds the document must be told of a delete as such.
			caused := mayHave(j.past.trims, op.Trimmed, op.Return) || !holds && mayHave(j.past.deletes, op.Trimmed, op.Return)
			if op.Trimmed <= reached || !caused {
				j.violate(RuleWatchEnds, "%s ended at timestamp %d as trimmed to %d, without cause", op, reached, op.Trimmed)
			}
		}
	}
}

// checkSignals requires that what a watch heard was sent to its document, and
// asked for. A signal may be lost or repeated, and may go out though its sender
// is given an error.
func (j *judge) checkSignals() {
	sent := map[string]time.Duration{}
	for _, op := range j.ops {
		if call, ok := sent[op.Data]; op.Op == api.OpSignal && op.Code != Unreachable && (!ok || op.Call < call) {
			sent[op.Data] = op.Call
		}
	}
	for _, op := range j.ops {
		for _, signal := range op.Heard {
			if call, ok := sent[signal]; !ok || call > op.Return {
				j.violate(RuleSignals, "%s heard %.100q, which nobody had sent to it", op, signal)
			} else if !op.Signals {
				j.violate(RuleSignals, "%s heard %q, and asked for no signals", op, signal)
			}
		}
	}
}

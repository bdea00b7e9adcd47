package trial

import (
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
)

// checkReads requires every read, stale or not, to show a state that the document
// can have been in. Whether that state is recent enough is for Porcupine.
func (j *judge) checkReads() {
	end := uint64(len(j.log))
	for _, op := range j.ops {
		switch {
		case !op.isRead():
		case op.Code == api.Trimmed:
			asked := op.After
			if op.At != nil {
				asked = *op.At
			}
			if op.Trimmed <= asked || !j.past.mayHaveTrimmed(op.Trimmed, op.Return) {
				j.violate(RuleReads, "%s was refused timestamp %d as trimmed to %d, without cause", op, asked, op.Trimmed)
			}
		case op.Code != "":
		case op.Timestamp > end:
			j.violate(RuleReads, "%s saw timestamp %d, and the log ends at %d", op, op.Timestamp, end)
		case op.Stale && op.Timestamp > j.past.mayHaveReached(op.Return):
			j.violate(RuleReads, "%s saw timestamp %d before its update was sent", op, op.Timestamp)
		case op.Op == api.OpGet:
			j.checkContent(op)
		case op.Op == api.OpPatches:
			j.checkPage(op)
		default:
			j.checkSnapshot(op)
		}
	}
}

func (j *judge) checkContent(op *Operation) {
	if op.Trimmed > op.Timestamp || !j.past.mayHaveTrimmed(op.Trimmed, op.Return) {
		j.violate(RuleReads, "%s gave timestamp %d as trimmed to %d, without cause", op, op.Timestamp, op.Trimmed)
		return
	}
	// The content began at the last delete, which is at or below the trimmed mark.
	for base := op.Trimmed; ; base-- {
		possible := base == 0 || mayHave(j.past.deletes, base, op.Return)
		if possible && !j.past.surelyDeletedWithin(base+1, op.Timestamp) && j.replay.gives(base, op.Timestamp, op.Content) {
			return
		}
		if base == 0 {
			j.violate(RuleReads, "%s gave content that is not that of timestamp %d", op, op.Timestamp)
			return
		}
	}
}

func (j *judge) checkPage(op *Operation) {
	n := len(op.Read)
	reached := op.After + uint64(n)
	if n > 0 && reached > op.Timestamp || n == 0 && reached < op.Timestamp || n > op.Limit {
		j.violate(RuleReads, "%s gave %d patches after %d of a document at %d, with a limit of %d", op, n, op.After, op.Timestamp, op.Limit)
		return
	}
	j.checkPatches(RuleReads, op)
}

// checkPatches holds a page, or all that a watch delivered, against the log.
func (j *judge) checkPatches(rule string, op *Operation) {
	got, due, broken := firstBreak(op.Read, op.After)
	// The reader holds the document from its first patch on, or says that it
	// held it before.
	held, reached := op.After+1, op.After+uint64(len(op.Read))
	if op.Seen {
		held = op.After
	}
	switch {
	case len(op.Read) == 0:
	case broken:
		j.violate(rule, "%s gave timestamp %d where %d was due", op, got, due)
	case reached > uint64(len(j.log)):
		j.violate(rule, "%s saw timestamp %d, and the log ends at %d", op, reached, len(j.log))
	case j.past.surelyDeletedWithin(held, reached):
		j.violate(rule, "%s went from timestamp %d to %d, past a delete", op, held, reached)
	default:
		if i := slices.IndexFunc(op.Read, func(p Patch) bool { return p != j.log[p.Timestamp-1] }); i >= 0 {
			p := op.Read[i]
			j.violate(rule, "%s gave %.100q at timestamp %d, where the log has %.100q", op, p.Data, p.Timestamp, j.log[p.Timestamp-1].Data)
		}
	}
}

func (j *judge) checkSnapshot(op *Operation) {
	if !slices.ContainsFunc(j.past.snapshots, func(w *write) bool {
		from, _ := w.span()
		return w.Data == op.Content && *w.At == op.Timestamp && from <= op.Return
	}) {
		j.violate(RuleReads, "%s gave %.100q at timestamp %d, which nobody had stored", op, op.Content, op.Timestamp)
	}
}

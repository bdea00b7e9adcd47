package trial

import (
	"fmt"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
)

// checkVerdicts holds the replies under each key against each other.
func (j *judge) checkVerdicts() {
	owners := map[uint64]string{}
	for _, w := range j.writes {
		for _, op := range w.verdicts {
			if first := w.verdicts[0]; op.Committed != first.Committed || op.First != first.First || op.Last != first.Last {
				j.violate(RuleExactlyOnce, "key %s is %s by %s, and %s by %s", w.Key, fate(first), first, fate(op), op)
			}
			if op.Code == api.Aborted && !slices.ContainsFunc(w.resolves, func(r *Operation) bool { return r.Call <= op.Return }) {
				j.violate(RuleAnswers, "key %s is aborted by %s, before anyone resolved it", w.Key, op)
			}
		}
		commit := w.commit()
		if commit == nil {
			continue
		}
		switch call, possible := w.earliest(); {
		case !possible, call > commit.Return && len(w.originals()) == 0:
			j.violate(RuleRefusals, "key %s is %s by %s, but every attempt until then was refused", w.Key, fate(commit), commit)
		case call > commit.Return, len(w.originals()) > 1:
			j.violate(RuleExactlyOnce, "key %s was acknowledged as new when it had already committed", w.Key)
		}
		if w.isUpkeep() {
			j.checkRetries(w)
			continue
		}
		if j.mustBeRefused(w.Request) {
			j.violate(RuleRefusals, "key %s does not apply, and is %s by %s", w.Key, fate(commit), commit)
		}
		if commit.First == 0 || commit.Last-commit.First+1 != uint64(len(w.Patches)) {
			j.violate(RuleContinuity, "key %s has %d patches, and is %s", w.Key, len(w.Patches), fate(commit))
		}
		for i := range w.Patches {
			timestamp := commit.First + uint64(i)
			if other, taken := owners[timestamp]; taken {
				j.violate(RuleContinuity, "keys %s and %s both got timestamp %d", other, w.Key, timestamp)
			}
			owners[timestamp] = w.Key
		}
	}
}

// checkRetries refuses a second judgement of upkeep that has committed. For an
// update the model does so, as its timestamp says exactly when it did.
func (j *judge) checkRetries(w *write) {
	commit := w.commit()
	for _, op := range w.attempts {
		if fromState(op.Code) && op.Call > commit.Return {
			j.violate(RuleExactlyOnce, "key %s is committed by %s, and then refused as %s by %s", w.Key, commit, op.Code, op)
		}
	}
}

func fate(verdict *Operation) string {
	if !verdict.Committed {
		return "aborted"
	}
	return fmt.Sprintf("committed at %d–%d", verdict.First, verdict.Last)
}

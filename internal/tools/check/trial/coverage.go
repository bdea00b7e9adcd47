package trial

import (
	"fmt"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// leastPerSecond is how many updates, linearizable reads and watched patches a
// trial needs for each second of faults. A healthy one has ten times as many.
const leastPerSecond = 3

// Coverage doubts a trial in which too little succeeded while Load ran, since a
// group that refuses everything breaks no other rule until it is healed. Each of
// the groups with the given prefixes must have had its documents' share. With no
// prefix, the cluster counts as one group.
func (t *Trial) Coverage(prefixes ...string) (findings []Finding) {
	if len(prefixes) == 0 {
		prefixes = []string{""}
	}
	ops := t.Operations()
	for _, prefix := range prefixes {
		findings = append(findings, judgeCoverage(ops, t.documents, prefix, t.cfg.Duration)...)
	}
	return findings
}

func judgeCoverage(ops []*Operation, docs []Document, prefix string, duration time.Duration) []Finding {
	held := map[string]bool{}
	for _, doc := range docs {
		if doc.Under(prefix) {
			held[doc.Name] = true
		}
	}
	var updates, reads, watched int
	for _, op := range ops {
		switch {
		case !held[op.Document]:
		case op.Op == api.OpWatch && op.Call <= duration:
			watched += len(op.Read)
		case op.Code != "" || op.Return > duration:
		case op.Op == api.OpUpdate:
			updates++
		case op.isRead() && !op.Stale:
			reads++
		}
	}
	least := max(1, int(leastPerSecond*duration.Seconds())*len(held)/len(docs))
	if min(updates, reads, watched) >= least {
		return nil
	}
	return []Finding{{Rule: RuleCoverage, Undecided: true, What: fmt.Sprintf(
		"in group %q only %d updates, %d reads and %d watched patches succeeded under faults, and a verdict needs %d of each; use a less busy machine or fewer faults",
		prefix, updates, reads, watched, least)}}
}

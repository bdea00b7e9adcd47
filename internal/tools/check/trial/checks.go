package trial

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/anishathalye/porcupine"
)

// judge checks one document. Documents share no order, so each is a history of
// its own.
type judge struct {
	doc    Document
	ops    []*Operation
	writes []*write
	// listings are those whose prefix the document's name has.
	listings []*Operation

	// The rest is set only if every write is settled.
	final stored
	// log has the patch of timestamp n at n-1. Those that are gone are as their
	// updates sent them, and those before a seed are empty.
	log      []Patch
	past     past
	replay   *replay
	findings []Finding
}

func (j *judge) violate(rule, format string, args ...any) {
	j.findings = append(j.findings, Finding{Rule: rule, What: j.doc.Name + ": " + fmt.Sprintf(format, args...)})
}

func (j *judge) doubt(rule, format string, args ...any) {
	j.violate(rule, format, args...)
	j.findings[len(j.findings)-1].Undecided = true
}

// judgeDocument applies every rule to a document, and gives Porcupine patience
// for its search. The order that it found is nil if there was nothing to search.
func judgeDocument(h *history, doc Document, replicas int, patience time.Duration) ([]Finding, *porcupine.LinearizationInfo) {
	j := &judge{doc: doc, ops: h.of(doc.Name)}
	j.writes = writesOf(j.ops)
	j.listings = slices.DeleteFunc(h.of(""), func(op *Operation) bool { return op.Code != "" || !strings.HasPrefix(doc.Name, op.Prefix) })
	j.checkAnswers()
	j.checkSignals()
	j.checkVerdicts()
	var complete bool
	if j.final, complete = h.finals[doc.Name]; !complete || slices.ContainsFunc(j.writes, func(w *write) bool { return !w.settled() }) {
		j.doubt(RuleCoverage, "its writes were not all settled and read back, so most checks cannot be made")
		return j.findings, nil
	}
	j.past = pastOf(j.writes)
	if !j.past.mayHaveTrimmed(j.final.trimmed, math.MaxInt64) {
		j.violate(RuleDurability, "its patches up to timestamp %d are gone, and no trim or delete accounts for that", j.final.trimmed)
		return j.findings, nil
	}
	j.checkLog()
	j.replay = newReplay(doc.Type, j.log, j.past.seed)
	j.checkReads()
	j.checkWatches()
	j.checkRows()
	j.checkReplicas(h.replicas, replicas)
	order := j.checkOrder(patience)
	return j.findings, order
}

func (j *judge) checkReplicas(all []Copy, replicas int) {
	want, holders := j.final.checksum(), 0
	for _, r := range all {
		if r.Document != j.doc.Name {
			continue
		}
		if holders++; r.Checksum != want {
			j.violate(RuleReplicas, "%s has checksum %s at timestamp %d, and the log gives %s at %d", r.Holder, r.Checksum, r.Timestamp, want, j.final.timestamp)
		}
	}
	if holders < replicas {
		j.doubt(RuleReplicas, "only %d of its %d replicas could be read", holders, replicas)
	}
}

func (j *judge) checkOrder(patience time.Duration) *porcupine.LinearizationInfo {
	steps := j.steps()
	if len(steps) == 0 {
		return nil
	}
	// A simulated clock stands still during the search, so its work is bounded too.
	const maxTries = 20_000_000
	var tries atomic.Int64
	bounded := model
	bounded.Step = func(state, input, output any) (bool, any) {
		if tries.Add(1) > maxTries {
			return false, state
		}
		return model.Step(state, input, output)
	}
	result, info := porcupine.CheckOperationsVerbose(bounded, steps, patience)
	switch {
	case result == porcupine.Ok:
	case result == porcupine.Illegal && tries.Load() <= maxTries:
		misfit := firstMisfit(steps, info)
		j.violate(RuleLinearizable, "no order explains %q, %s", misfit.Input, misfit.Metadata)
	default:
		j.doubt(RuleLinearizable, "Porcupine did not finish within %v and %d steps", patience, maxTries)
	}
	return &info
}

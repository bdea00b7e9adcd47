package trial

import (
	"fmt"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ctrm-project/ctrm/internal/api"
)

// judge checks one document. Documents share no order, so each is a history of
// its own.
type judge struct {
	doc      Document
	ops      []*Operation
	writes   []*write
	log      []Patch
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
	j.checkAnswers()
	j.checkVerdicts()
	var complete bool
	if j.log, complete = h.logs[doc.Name]; !complete || slices.ContainsFunc(j.writes, func(w *write) bool { return !w.settled() }) {
		j.doubt(RuleCoverage, "its updates were not all settled and read back, so most checks cannot be made")
		return j.findings, nil
	}
	j.checkLog()
	digests := j.replay()
	j.checkReads(digests)
	j.checkReplicas(h.replicas, replicas, digests)
	order := j.checkOrder(patience)
	return j.findings, order
}

// checkAnswers refuses the codes that nothing in a run gives cause for.
func (j *judge) checkAnswers() {
	for _, op := range j.ops {
		var fits bool
		switch op.Code {
		case "":
			fits = (!op.Bad || !op.Committed) && (!isRead(op) || op.Timestamp > 0)
		case api.Unavailable, api.Overloaded, Unreachable, NoAnswer:
			fits = true
		case api.OutcomeUnknown, api.DiskFull:
			fits = op.Op.Writes()
		case api.NotFound:
			fits = isRead(op)
		case api.Conflict:
			fits = op.Expect != nil
		case api.BadPatch:
			fits = op.Bad
		case api.Aborted:
			fits = op.Op == api.OpUpdate
		default:
		}
		if !fits {
			j.violate(RuleAnswers, "%s cannot rightly end with %+v", op, op.Reply)
		}
	}
}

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

func fate(verdict *Operation) string {
	if !verdict.Committed {
		return "aborted"
	}
	return fmt.Sprintf("committed at %d–%d", verdict.First, verdict.Last)
}

// checkLog requires the final log to be the committed updates and nothing else.
func (j *judge) checkLog() {
	places := map[string][]uint64{}
	for _, p := range j.log {
		places[p.Data] = append(places[p.Data], p.Timestamp)
	}
	if got, due, broken := firstBreak(j.log, 0); broken {
		j.violate(RuleContinuity, "the log has timestamp %d where %d is due", got, due)
	}
	for _, w := range j.writes {
		commit := w.commit()
		for i, data := range w.Patches {
			switch at := places[data]; {
			case len(at) > 1:
				j.violate(RuleExactlyOnce, "patch %d of key %s is in the log at each of %v", i+1, w.Key, at)
			case commit != nil && !slices.Contains(at, commit.First+uint64(i)):
				j.violate(RuleDurability, "key %s is %s by %s, but the log has its patch %d at %v", w.Key, fate(commit), commit, i+1, at)
			case commit == nil && len(at) > 0:
				last := w.attempts[len(w.attempts)-1]
				if len(w.verdicts) > 0 {
					last = w.verdicts[0]
				}
				j.violate(RuleRefusals, "key %s is in the log at %d, though %s answered %s", w.Key, at[0], last, last.Outcome())
			}
			delete(places, data)
		}
	}
	for _, p := range j.log {
		if places[p.Data] != nil {
			j.violate(RuleContinuity, "timestamp %d holds %q, which nobody sent", p.Timestamp, p.Data)
		}
	}
}

// firstBreak finds the first patch that does not follow the one before.
func firstBreak(patches []Patch, after uint64) (got, due uint64, broken bool) {
	for i, p := range patches {
		if due := after + uint64(i) + 1; p.Timestamp != due {
			return p.Timestamp, due, true
		}
	}
	return 0, 0, false
}

// replay returns the digest of the content at each timestamp, or nil.
func (j *judge) replay() []string {
	if j.doc.Type == api.Log {
		return slices.Repeat([]string{digest("")}, len(j.log)+1)
	}
	digests, err := contents(j.log)
	if err != nil {
		j.violate(RuleRefusals, "%v", err)
	}
	return digests
}

// checkReads holds every page, content and watch against the final log.
func (j *judge) checkReads(digests []string) {
	end := uint64(len(j.log))
	for _, op := range j.ops {
		rule := RuleReads
		if op.Op == api.OpWatch {
			rule = RuleWatches
		} else if !isRead(op) || op.Code != "" {
			continue
		}
		got, due, broken := firstBreak(op.Read, op.After)
		reached := op.After + uint64(len(op.Read))
		switch {
		case broken:
			j.violate(rule, "%s gave timestamp %d where %d was due", op, got, due)
		case op.Timestamp > end, len(op.Read) > 0 && reached > end:
			j.violate(rule, "%s saw timestamp %d, and the log ends at %d", op, max(op.Timestamp, reached), end)
		case op.Op == api.OpGet && digests != nil && op.Content != digests[op.Timestamp]:
			j.violate(rule, "%s gave content that is not that of timestamp %d", op, op.Timestamp)
		case op.Op == api.OpPatches && (len(op.Read) > 0 && reached > op.Timestamp || len(op.Read) == 0 && reached < op.Timestamp):
			j.violate(rule, "%s gave %d patches after %d of a document at %d", op, len(op.Read), op.After, op.Timestamp)
		default:
			if i := slices.IndexFunc(op.Read, func(p Patch) bool { return p != j.log[p.Timestamp-1] }); i >= 0 {
				p := op.Read[i]
				j.violate(rule, "%s gave %q at timestamp %d, where the log has %q", op, p.Data, p.Timestamp, j.log[p.Timestamp-1].Data)
			}
		}
	}
}

func (j *judge) checkReplicas(all []Copy, replicas int, digests []string) {
	if digests == nil {
		return
	}
	want, holders := checksum(j.log, digests[len(j.log)]), 0
	for _, r := range all {
		if r.Document != j.doc.Name {
			continue
		}
		if holders++; r.Checksum != want {
			j.violate(RuleReplicas, "%s has checksum %s at timestamp %d, and the log gives %s at %d", r.Holder, r.Checksum, r.Timestamp, want, len(j.log))
		}
	}
	if holders < replicas {
		j.doubt(RuleReplicas, "only %d of its %d replicas could be read", holders, replicas)
	}
}

func (j *judge) checkOrder(patience time.Duration) *porcupine.LinearizationInfo {
	steps := stepsOf(j.ops, j.writes)
	if len(steps) == 0 {
		return nil
	}
	result, info := porcupine.CheckOperationsVerbose(model, steps, patience)
	switch result {
	case porcupine.Ok:
	case porcupine.Illegal:
		misfit := firstMisfit(steps, info)
		j.violate(RuleLinearizable, "no order explains %q, %s", misfit.Input, misfit.Metadata)
	default:
		j.doubt(RuleLinearizable, "Porcupine did not finish within %v", patience)
	}
	return &info
}

// leastPerSecond is how many updates, linearizable reads and watched patches a
// run needs for each second of faults. A healthy one has ten times as many.
const leastPerSecond = 3

// judgeCoverage doubts a run that did too little while the faults lasted: a
// cluster that refuses everything breaks no other rule until it is healed.
func judgeCoverage(ops []*Operation, duration time.Duration) (findings []Finding) {
	var updates, reads, watched int
	for _, op := range ops {
		switch {
		case op.Op == api.OpWatch && op.Call <= duration:
			watched += len(op.Read)
		case op.Code != "" || op.Return > duration:
		case op.Op == api.OpUpdate:
			updates++
		case isRead(op) && !op.Stale:
			reads++
		}
	}
	if least := max(1, int(leastPerSecond*duration.Seconds())); min(updates, reads, watched) < least {
		findings = append(findings, Finding{RuleCoverage, fmt.Sprintf(
			"only %d updates, %d reads and %d watched patches succeeded under faults, and a verdict needs %d of each; use a less busy machine or fewer faults",
			updates, reads, watched, least), true})
	}
	return findings
}

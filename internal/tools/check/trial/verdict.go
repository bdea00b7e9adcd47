package trial

import (
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// The rules that a trial is held to. docs/check.md describes each.
const (
	RuleLinearizable = "linearizability"
	RuleContinuity   = "continuity"
	RuleDurability   = "durability"
	RuleExactlyOnce  = "exactly once"
	RuleRefusals     = "refusals"
	RuleReads        = "reads"
	RuleWatches      = "watch order"
	RuleWatchEnds    = "watch endings"
	RuleListings     = "listings"
	RuleSignals      = "signals"
	RuleReplicas     = "equal replicas"
	RuleAnswers      = "answers"
	RuleProcesses    = "processes"
	RuleProgress     = "progress"
	RuleCoverage     = "coverage"
)

// searchPatience is for one document, whose search takes milliseconds. In a
// synctest bubble it never runs out, as the clock stands still during a search.
const searchPatience = 10 * time.Second

// Finding is a reason why a trial does not pass.
type Finding struct {
	Rule, What string
	// Undecided says that the rule is not known to be broken, nor to hold.
	Undecided bool
}

func (f Finding) String() string { return f.Rule + ": " + f.What }

// Verdict is the outcome of a trial.
type Verdict string

// Only Pass is a pass.
const (
	Pass Verdict = "PASS"
	// Fail says that a rule was broken.
	Fail Verdict = "FAIL"
	// Inconclusive says that none was seen to be, but not all could be checked.
	Inconclusive Verdict = "INCONCLUSIVE"
)

// VerdictOf sums up findings.
func VerdictOf(findings []Finding) Verdict {
	switch {
	case slices.ContainsFunc(findings, func(f Finding) bool { return !f.Undecided }):
		return Fail
	case len(findings) > 0:
		return Inconclusive
	default:
		return Pass
	}
}

// Judgement is what the rules make of a history.
type Judgement struct {
	// Findings start with those given to Violate.
	Findings []Finding
	Orders   []Order
}

// Order is what Porcupine found for one document.
type Order struct {
	Document string
	info     *porcupine.LinearizationInfo
}

// Visualize saves the order as a web page, with the annotations beside it.
func (o Order) Visualize(path string, beside []porcupine.Annotation) error {
	o.info.AddAnnotations(beside)
	return porcupine.VisualizePath(model, *o.info, path)
}

// Judge applies every rule but that of Coverage. Nothing may record any more.
func (t *Trial) Judge() Judgement {
	all := Judgement{Findings: slices.Concat(t.history.findings, judgeListings(t.history.of(""), t.documents))}
	for _, doc := range t.documents {
		findings, info := judgeDocument(t.history, doc, t.cfg.Replicas, searchPatience)
		if all.Findings = append(all.Findings, findings...); info != nil {
			all.Orders = append(all.Orders, Order{doc.Name, info})
		}
	}
	return all
}

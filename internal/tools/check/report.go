package check

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Verdict is the outcome of a run.
type Verdict string

// Only Pass is a pass.
const (
	Pass Verdict = "PASS"
	// Fail says that a rule was broken.
	Fail Verdict = "FAIL"
	// Inconclusive says that none was seen to be, but not all could be checked.
	Inconclusive Verdict = "INCONCLUSIVE"
)

func verdictOf(findings []finding) Verdict {
	switch {
	case slices.ContainsFunc(findings, func(f finding) bool { return !f.undecided }):
		return Fail
	case len(findings) > 0:
		return Inconclusive
	default:
		return Pass
	}
}

// shownPerRule keeps one cause with many effects from burying the rest.
const shownPerRule = 5

// Report is the result of a run that came to its end.
type Report struct {
	cfg     Config
	history *history
	// healed is how long the cluster took to be whole after the last fault.
	healed                          time.Duration
	peers, splits, moves, snapshots int
	stalls                          []string
	findings                        []finding
}

// Verdict says whether the run passed.
func (r *Report) Verdict() Verdict { return verdictOf(r.findings) }

// String returns the report for a person, with the verdict as its last line.
func (r *Report) String() string { return r.text(shownPerRule) }

func (r *Report) text(perRule int) string {
	var b strings.Builder
	row := func(label, format string, args ...any) {
		fmt.Fprintf(&b, "%-11s %s\n", label, fmt.Sprintf(format, args...))
	}
	row("Run", "seed %d, %d peers, %v%s", r.cfg.Seed, r.cfg.Peers, r.cfg.Duration, r.cfg.policy())
	outcomes, watched := map[string]map[string]int{}, 0
	for _, op := range r.history.operations {
		class := classOf(op)
		if outcomes[class] == nil {
			outcomes[class] = map[string]int{}
		}
		if outcomes[class][outcomeOf(op)]++; op.Op == api.OpWatch {
			watched += len(op.Read)
		}
	}
	row("Operations", "%d, and %d patches watched", len(r.history.operations), watched)
	for _, class := range slices.Sorted(maps.Keys(outcomes)) {
		fmt.Fprintf(&b, "  %-12s %s\n", class, tally(outcomes[class]))
	}
	injected := map[string]int{}
	for _, fault := range r.cfg.Faults {
		injected[fault] = 0
	}
	for _, e := range r.history.events {
		if e.Fault != "" {
			injected[e.Fault]++
		}
	}
	row("Faults", "%s", cmp.Or(tally(injected), "none"))
	row("Groups", "splits %d, replicas moved %d, snapshots installed %d, peers at the end %d", r.splits, r.moves, r.snapshots, r.peers)
	row("Healing", "%.1fs", r.healed.Seconds())
	for _, stall := range r.stalls {
		row("Stall", "%s", stall)
	}
	shown := map[string]int{}
	for _, f := range r.findings {
		label := "Violation"
		if f.undecided {
			label = "Undecided"
		}
		if shown[f.rule]++; shown[f.rule] <= perRule {
			row(label, "%s: %s", f.rule, strings.ReplaceAll(f.what, "\n", "; "))
		} else if shown[f.rule] == perRule+1 {
			row(label, "%s: there are more in report.txt", f.rule)
		}
	}
	row("Saved in", "%s", r.cfg.Dir)
	row("Verdict", "%s", r.Verdict())
	return b.String()
}

func classOf(op *operation) string {
	switch {
	case op.Expect != nil:
		return "conditional"
	case len(op.Patches) > 1:
		return "batch"
	case op.Stale:
		return "stale read"
	case isRead(op):
		return "read"
	default:
		return string(op.Op)
	}
}

func outcomeOf(op *operation) string {
	switch {
	case op.Code != "":
		return string(op.Code)
	case op.Duplicate:
		return "duplicate"
	case op.Op == api.OpResolve && op.Committed:
		return "committed"
	case op.Op == api.OpResolve:
		return "aborted"
	default:
		return "ok"
	}
}

// tally lists counts, the largest first.
func tally(counts map[string]int) string {
	names := slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
	for i, name := range names {
		names[i] = fmt.Sprint(name, " ", counts[name])
	}
	return strings.Join(names, ", ")
}

func (e *event) String() string {
	return strings.TrimSpace(e.Fault + " " + e.What)
}

// save writes the operations, the replicas' checksums and the timeline.
func (h *history) save(dir string) error {
	// The time of day ties the timeline to the peers' logs.
	var timeline []byte
	for _, e := range h.events {
		timeline = fmt.Appendf(timeline, "%s %8.3fs to %8.3fs  %s\n", h.began.Add(e.From).Format("15:04:05.000"), e.From.Seconds(), e.To.Seconds(), e)
	}
	return errors.Join(
		saveLines(filepath.Join(dir, "history.jsonl"), h.operations),
		saveLines(filepath.Join(dir, "replicas.jsonl"), h.replicas),
		os.WriteFile(filepath.Join(dir, "timeline.txt"), timeline, 0o600))
}

func saveLines[T any](path string, rows []T) error {
	var lines bytes.Buffer
	encoder := json.NewEncoder(&lines)
	for _, row := range rows {
		if err := encoder.Encode(row); err != nil {
			return err
		}
	}
	return os.WriteFile(path, lines.Bytes(), 0o600)
}

// visualize saves Porcupine's picture of a document, with the faults beside it.
func visualize(dir string, doc document, order *porcupine.LinearizationInfo, events []*event) error {
	for _, e := range events {
		order.AddAnnotations([]porcupine.Annotation{{Tag: cmp.Or(e.Fault, "run"), Start: int64(e.From), End: int64(e.To), Description: e.String()}})
	}
	return porcupine.VisualizePath(model, *order, filepath.Join(dir, doc.name+".html"))
}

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

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// shownPerRule keeps one cause with many effects from burying the rest.
const shownPerRule = 5

// Report is the result of a run that came to its end.
type Report struct {
	cfg        Config
	operations []*trial.Operation
	events     []*event
	// healed is how long the cluster took to be whole after the last fault.
	healed                          time.Duration
	peers, splits, moves, snapshots int
	// groups are the prefixes at the end.
	groups   []string
	stalls   []string
	findings []trial.Finding
}

// Verdict says whether the run passed.
func (r *Report) Verdict() trial.Verdict { return trial.VerdictOf(r.findings) }

// String returns the report for a person, with the verdict as its last line.
func (r *Report) String() string { return r.text(shownPerRule) }

func (r *Report) text(perRule int) string {
	var b strings.Builder
	row := func(label, format string, args ...any) {
		fmt.Fprintf(&b, "%-11s %s\n", label, fmt.Sprintf(format, args...))
	}
	row("Run", "seed %d, %d peers, %v%s", r.cfg.Seed, r.cfg.Peers, r.cfg.Duration, r.cfg.policy())
	outcomes, watched := map[string]map[string]int{}, 0
	for _, op := range r.operations {
		class := op.Class()
		if outcomes[class] == nil {
			outcomes[class] = map[string]int{}
		}
		if outcomes[class][op.Outcome()]++; op.Op == api.OpWatch {
			watched += len(op.Read)
		}
	}
	row("Operations", "%d, and %d patches watched", len(r.operations), watched)
	for _, class := range slices.Sorted(maps.Keys(outcomes)) {
		fmt.Fprintf(&b, "  %-13s %s\n", class, tally(outcomes[class]))
	}
	injected := map[string]int{}
	for _, fault := range r.cfg.Faults {
		injected[fault] = 0
	}
	for _, e := range r.events {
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
		if f.Undecided {
			label = "Undecided"
		}
		if shown[f.Rule]++; shown[f.Rule] <= perRule {
			row(label, "%s: %s", f.Rule, strings.ReplaceAll(f.What, "\n", "; "))
		} else if shown[f.Rule] == perRule+1 {
			row(label, "%s: there are more in report.txt", f.Rule)
		}
	}
	row("Saved in", "%s", r.cfg.Dir)
	row("Verdict", "%s", r.Verdict())
	return b.String()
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

// save writes the operations, the replicas' checksums and the timeline.
func (r *run) save() error {
	return errors.Join(
		saveLines(filepath.Join(r.Dir, "history.jsonl"), r.trial.Operations()),
		saveLines(filepath.Join(r.Dir, "replicas.jsonl"), r.trial.Copies()),
		os.WriteFile(filepath.Join(r.Dir, "timeline.txt"), r.timeline.text(), 0o600))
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

package trial

import (
	"slices"
)

// checkLog requires the final log to be the committed updates and nothing else,
// and puts the patches that are gone before it.
func (j *judge) checkLog() {
	places := map[string][]uint64{}
	for _, p := range j.final.log {
		places[p.Data] = append(places[p.Data], p.Timestamp)
	}
	if got, due, broken := firstBreak(j.final.log, j.final.trimmed); broken {
		j.violate(RuleContinuity, "the log has timestamp %d where %d is due", got, due)
	}
	gone := make([]Patch, j.final.trimmed)
	for _, w := range j.writes {
		commit := w.commit()
		for i, data := range w.Patches {
			at := places[data]
			if delete(places, data); commit != nil {
				if due := commit.First + uint64(i); 0 < due && due <= j.final.trimmed {
					gone[due-1], at = Patch{due, data}, append(at, due)
				}
			}
			j.checkPlaces(w, i, at)
		}
	}
	for _, p := range j.final.log {
		if places[p.Data] != nil {
			j.violate(RuleContinuity, "timestamp %d holds %.100q, which nobody sent", p.Timestamp, p.Data)
		}
	}
	var seeded uint64
	if j.past.seed != nil {
		seeded = min(j.past.seed.Through, j.final.trimmed)
	}
	if i := slices.Index(gone[seeded:], Patch{}); i >= 0 {
		j.violate(RuleContinuity, "no committed update has timestamp %d, which is trimmed", seeded+uint64(i)+1)
	}
	j.log = append(gone, j.final.log...)
}

// checkPlaces judges the timestamps at which the log has the i-th patch of a write.
func (j *judge) checkPlaces(w *write, i int, at []uint64) {
	switch commit := w.commit(); {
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

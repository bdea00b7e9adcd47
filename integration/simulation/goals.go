package simulation

// The things that are counted, beside faults and the milestones in the peers' logs.
const (
	served         = "requests served"
	halts          = "halts on a failed sync"
	left           = "peers that left"
	challenges     = "votes challenged"
	livenessTested = "liveness demanded with a member out"
)

func aimedAt(ev event) string { return "aimed at " + string(ev) }
func heldAt(ev event) string  { return "held at " + string(ev) }

// Goals lists what a long run must reach. If one never happens, the run says nothing
// about it, however many seeds pass.
func Goals() []string {
	goals := []string{served, halts, left, challenges, livenessTested}
	for _, m := range milestones {
		goals = append(goals, m.counted)
	}
	for _, k := range kinds {
		goals = append(goals, k.name)
	}
	goals = append(goals, join.name, stray.name, siege.name)
	for _, b := range barriers {
		goals = append(goals, b.name)
	}
	for _, ev := range allEvents {
		goals = append(goals, aimedAt(ev))
	}
	for _, ev := range seam {
		goals = append(goals, heldAt(ev))
	}
	return goals
}

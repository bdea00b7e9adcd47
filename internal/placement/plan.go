package placement

import (
	"cmp"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// Health is what the responsible peer thinks of a member.
type Health int

// From best to worst. Silent is suspected, but not for long; Dead is suspected
// for longer than the damping; Gone is known never to return.
const (
	Live Health = iota
	Leaving
	Silent
	Dead
	Gone
)

// Member is a member of the group.
type Member struct {
	Peer
	Voter  bool
	Health Health
	// CaughtUp says that the member has nearly all of the log.
	CaughtUp bool
}

// View is what a group's responsible peer sees.
type View struct {
	Prefix       keyspace.Prefix
	Self         string
	Replicas     int
	AckThreshold int
	Members      []Member
	// Spare holds live peers that are willing and are not members.
	Spare       []Peer
	OverlaySize int
}

// Action is a kind of step.
type Action int

// A member is replaced by Add, Promote and Remove in that order, so a group
// never has fewer up-to-date voters than it had before.
const (
	Nothing Action = iota
	Add
	Promote
	Remove
	HandOver
	Split
)

func (a Action) String() string {
	return [...]string{"nothing", "add", "promote", "remove", "hand over", "split"}[a]
}

// Step is one change to a group.
type Step struct {
	Action Action
	Member string
}

// Planner turns views of one group into steps, one at a time. A step that only
// improves the placement is taken once it has been due for Damping without a
// break; a step that restores redundancy is taken at once.
type Planner struct {
	Policy  Policy
	Damping time.Duration
	due     map[Step]time.Duration
}

// Next returns the step to take at the given time, on any steady clock.
func (p *Planner) Next(v View, now time.Duration) Step {
	wanted := p.wanted(v)
	var voters, surplus []Member
	var learner *Member
	for i, m := range v.Members {
		switch {
		case !m.Voter:
			learner = &v.Members[i]
		case !has(wanted, m.ID):
			surplus = append(surplus, m)
			fallthrough
		default:
			voters = append(voters, m)
		}
	}
	// The worst in health goes first, and among equals the least preferred.
	surplus = p.rank(v.Prefix, surplus)
	slices.Reverse(surplus)
	slices.SortStableFunc(surplus, func(a, b Member) int { return cmp.Compare(b.Health, a.Health) })

	var additions []Step
	for _, w := range wanted {
		if !slices.ContainsFunc(v.Members, func(m Member) bool { return m.ID == w.ID }) {
			additions = append(additions, Step{Add, w.ID})
		}
	}
	successor := p.Successor(v)
	ripe := p.ripen(p.improvements(v, wanted, additions, successor), now)
	if ripe.Action == Add && slices.ContainsFunc(voters, func(m Member) bool { return m.Health == Silent }) {
		// With four voters of which one is down, one more failure would stop
		// the group. An optional move is not worth that.
		ripe = Step{}
	}

	switch {
	// A transfer under way is finished even if a better peer has turned up,
	// or steady churn could keep any from ever finishing.
	case learner != nil && learner.Health != Live && learner.Health != Silent:
		return Step{Remove, learner.ID}
	case learner != nil && learner.Health == Live && learner.CaughtUp:
		return Step{Promote, learner.ID}
	case learner != nil:
		return Step{}
	case len(surplus) == 0:
	case len(voters) > v.Replicas,
		// With nobody to take its place, a dead member stays: it may return.
		len(additions) == 0 && surplus[0].Health != Dead:
		return removal(v, voters, surplus[0], successor)
	case len(additions) == 0:
		if i := slices.IndexFunc(surplus, func(m Member) bool { return m.Health == Leaving }); i >= 0 {
			return removal(v, voters, surplus[i], successor)
		}
	}
	if len(additions) > 0 && (len(voters) < v.Replicas || surplus[0].Health != Live && surplus[0].Health != Silent) {
		return additions[0]
	}
	return ripe
}

// wanted returns the members that the group should have. A silent voter keeps
// its claim, so that a quick restart moves no data.
func (p *Planner) wanted(v View) []Peer {
	eligible := slices.Clone(v.Spare)
	for _, m := range v.Members {
		if m.Health == Live || m.Health == Silent && m.Voter {
			eligible = append(eligible, m.Peer)
		}
	}
	return p.Policy.Choose(v.Prefix, eligible, v.Replicas)
}

// improvements lists the steps that are due but can wait, most useful first.
// A split comes first because it moves no data and halves what later moves do.
func (p *Planner) improvements(v View, wanted []Peer, additions []Step, successor string) []Step {
	live := slices.Clone(v.Spare)
	for _, m := range v.Members {
		if m.Health == Live {
			live = append(live, m.Peer)
		}
	}
	var steps []Step
	if ShouldSplit(v.Prefix, live, v.Replicas, v.OverlaySize) {
		steps = append(steps, Step{Action: Split})
	}
	steps = append(steps, additions...)
	if i := index(wanted, successor); i >= 0 && (i < index(wanted, v.Self) || !has(wanted, v.Self)) {
		steps = append(steps, Step{HandOver, successor})
	}
	return steps
}

// ripen notes which steps are due, and returns the first that has been due for
// long enough.
func (p *Planner) ripen(steps []Step, now time.Duration) Step {
	due := make(map[Step]time.Duration, len(steps))
	var ripe Step
	for _, step := range steps {
		since, ok := p.due[step]
		if !ok {
			since = now
		}
		due[step] = since
		if ripe.Action == Nothing && now-since >= p.Damping {
			ripe = step
		}
	}
	p.due = due
	return ripe
}

// Taken tells the planner that a step was tried, so that a step of the same
// name, such as the next split, must ripen afresh.
func (p *Planner) Taken(step Step) { delete(p.due, step) }

// Successor returns the best other voter to be responsible, or "" if none is
// live and caught up.
func (p *Planner) Successor(v View) string {
	for _, m := range p.rank(v.Prefix, v.Members) {
		if m.ID != v.Self && m.Voter && m.Health == Live && m.CaughtUp {
			return m.ID
		}
	}
	return ""
}

// removal returns the step that takes a voter out, unless the voters that
// answer would then be too few to acknowledge an update.
func removal(v View, voters []Member, out Member, successor string) Step {
	answering := 0
	for _, m := range voters {
		if m.ID != out.ID && m.Health <= Leaving {
			answering++
		}
	}
	switch {
	case answering <= (len(voters)-1)/2, out.Health <= Leaving && answering < v.AckThreshold:
		return Step{}
	case out.ID != v.Self:
		return Step{Remove, out.ID}
	case successor != "":
		return Step{HandOver, successor}
	default:
		return Step{}
	}
}

// rank returns the members in the policy's order of preference.
func (p *Planner) rank(group keyspace.Prefix, members []Member) []Member {
	peers := make([]Peer, len(members))
	for i, m := range members {
		peers[i] = m.Peer
	}
	order := p.Policy.Choose(group, peers, len(peers))
	members = slices.Clone(members)
	slices.SortFunc(members, func(a, b Member) int { return cmp.Compare(index(order, a.ID), index(order, b.ID)) })
	return members
}

func index(peers []Peer, id string) int {
	return slices.IndexFunc(peers, func(p Peer) bool { return p.ID == id })
}

func has(peers []Peer, id string) bool { return index(peers, id) >= 0 }

package placement

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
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
	Group
	Self         string
	Replicas     int
	AckThreshold int
	// With a Target for the chance of a live majority, the size follows Estimate,
	// from Replicas up to MaxReplicas.
	Target      float64
	MaxReplicas int
	Estimate    func() availability.Estimate
	Members     []Member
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
	sizer   sizer
	choice  choice
}

// choice is the policy's last answer. It can take a millisecond, so it is used
// again for a while if the same peers are in question.
type choice struct {
	at     time.Duration
	among  []option
	size   int
	wanted []Peer
}

type option struct {
	id              string
	member, crowded bool
}

// Outlook returns the size at which the last step aimed, and the reasons for it.
func (p *Planner) Outlook() Outlook { return p.sizer.Outlook }

// Next returns the step to take at the given time, on any steady clock.
func (p *Planner) Next(v View, now time.Duration) Step {
	least := v.Replicas
	v.Replicas = p.sizer.next(p, v, now)
	wanted := p.wanted(v, now)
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
	// The worst in health goes first, and then one without room, then one of the zone
	// with the most voters, then the furthest.
	zones := map[string]int{}
	for _, m := range voters {
		zones[m.profile().Zone]++
	}
	surplus = nearestFirst(v.Prefix, surplus)
	slices.Reverse(surplus)
	slices.SortStableFunc(surplus, func(a, b Member) int {
		return cmp.Or(cmp.Compare(b.Health, a.Health), count(b.sheds(v.Group))-count(a.sheds(v.Group)), zones[b.profile().Zone]-zones[a.profile().Zone])
	})

	var additions []Step
	for _, w := range wanted {
		if !slices.ContainsFunc(v.Members, func(m Member) bool { return m.ID == w.ID }) {
			additions = append(additions, Step{Add, w.ID})
		}
	}
	successor := Successor(v)
	ripe := p.ripen(improvements(v, wanted, additions, successor), now, p.patience(v.Prefix))
	if ripe.Action == Add && slices.ContainsFunc(voters, func(m Member) bool { return m.Health == Silent }) {
		// With four voters of which one is down, one more failure would stop
		// the group. An optional move is not worth that.
		ripe = Step{}
	}

	switch {
	// A transfer under way is finished even if a better peer has turned up,
	// or steady churn could keep any from ever finishing.
	case learner != nil && (learner.Health != Live && learner.Health != Silent || learner.sheds(v.Group)):
		return Step{Remove, learner.ID}
	case learner != nil && learner.Health == Live && learner.CaughtUp:
		return Step{Promote, learner.ID}
	case learner != nil:
		return Step{}
	case len(surplus) == 0:
	// Spare peers only lack room, which is no reason to give up a copy.
	case len(additions) == 0 && len(v.Spare) > 0 && len(voters) <= least && surplus[0].Health != Gone:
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

// eligible returns the peers that may be members, and apart from them the voters
// that ask to be replaced for lack of room. A silent voter keeps its claim, so
// that a quick restart moves no data.
func (v View) eligible() (peers, crowded []Peer) {
	peers = slices.DeleteFunc(slices.Clone(v.Spare), func(p Peer) bool { return !p.Admits(v.Group) })
	for _, m := range v.Members {
		m.Member = true
		switch {
		case m.Health != Live && (m.Health != Silent || !m.Voter):
		case m.sheds(v.Group):
			crowded = append(crowded, m.Peer)
		default:
			peers = append(peers, m.Peer)
		}
	}
	return peers, crowded
}

// wanted returns the members that the group should have. One without room stays
// while no other peer has any: a copy too many there is better than one too few.
func (v View) wanted(policy Policy, size int) []Peer {
	peers, crowded := v.eligible()
	wanted := policy.Choose(v.Group, peers, size)
	return append(wanted, policy.Choose(v.Group, crowded, size-len(wanted))...)
}

func (p *Planner) wanted(v View, now time.Duration) []Peer {
	peers, crowded := v.eligible()
	among := make([]option, 0, len(peers)+len(crowded))
	for i, peer := range append(peers, crowded...) {
		among = append(among, option{peer.ID, peer.Member, i >= len(peers)})
	}
	if c := p.choice; c.size != v.Replicas || now-c.at >= p.Damping/2 || !slices.Equal(c.among, among) {
		p.choice = choice{now, among, v.Replicas, v.wanted(p.Policy, v.Replicas)}
	}
	return p.choice.wanted
}

// patience returns how long an optional step must have been due. Where groups
// compete for the same peers it differs between them, up to twice the damping,
// so that each sees what the moves before its own have changed.
func (p *Planner) patience(group keyspace.Prefix) time.Duration {
	if p.Policy == (Closest{}) {
		return p.Damping
	}
	return p.Damping + time.Duration(math.Ldexp(float64(bits.Reverse64(uint64(group.Anchor))*goldenRatio), -64)*float64(p.Damping))
}

// goldenRatio is 2^64 over that ratio. Its multiples spread evenly.
const goldenRatio = 0x9e3779b97f4a7c15

// improvements lists the steps that are due but can wait, most useful first.
// A split comes first because it moves no data and halves what later moves do.
func improvements(v View, wanted []Peer, additions []Step, successor string) []Step {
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
	// Under every policy the nearest member is responsible, as after a failover.
	wanted = Nearest(v.Prefix, wanted)
	if i := index(wanted, successor); i >= 0 && (i < index(wanted, v.Self) || !has(wanted, v.Self)) {
		steps = append(steps, Step{HandOver, successor})
	}
	return steps
}

// ripen notes which steps are due, and returns the first that has been due for
// long enough.
func (p *Planner) ripen(steps []Step, now, patience time.Duration) Step {
	due := make(map[Step]time.Duration, len(steps))
	var ripe Step
	for _, step := range steps {
		since, ok := p.due[step]
		if !ok {
			since = now
		}
		due[step] = since
		if ripe.Action == Nothing && now-since >= patience {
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
func Successor(v View) string {
	for _, m := range nearestFirst(v.Prefix, v.Members) {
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

func nearestFirst(group keyspace.Prefix, members []Member) []Member {
	members = slices.Clone(members)
	slices.SortFunc(members, func(a, b Member) int { return nearer(group, a.Peer, b.Peer) })
	return members
}

func index(peers []Peer, id string) int {
	return slices.IndexFunc(peers, func(p Peer) bool { return p.ID == id })
}

func has(peers []Peer, id string) bool { return index(peers, id) >= 0 }

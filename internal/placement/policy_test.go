package placement

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

func ids(peers []Peer) string {
	var list []string
	for _, p := range peers {
		list = append(list, p.ID)
	}
	slices.Sort(list)
	return strings.Join(list, "")
}

// lettered returns peers a, b, … with the profiles, in the order of nearness.
func lettered(profiles ...Profile) (peers []Peer) {
	for i := range profiles {
		peers = append(peers, Peer{ID: string(rune('a' + i)), Point: keyspace.Point(i), Profile: &profiles[i]})
	}
	return peers
}

func shift(first, hours int, during, otherwise float64) Profile {
	p := Profile{Hours: availability.Steady(otherwise), Room: math.MaxUint64}
	for i := range hours {
		p.Hours[(first+i)%availability.Slots] = float32(during)
	}
	return p
}

func steady(p float64) Profile { return shift(0, 0, 0, p) }

func TestAwakeTakesTheLongestUpAndMajorityCoversTheNight(t *testing.T) {
	day := shift(0, 20, 1, 0)
	peers := lettered(day, day, day, steady(0.75), steady(0.75), steady(0.75), steady(0.2))
	if awake, majority := ids(Awake{}.Choose(Group{}, peers, 3)), ids(Majority{}.Choose(Group{}, peers, 3)); awake != "abc" || majority != "def" {
		t.Errorf("awake takes %s, and majority %s", awake, majority)
	}
}

func TestAMemberGivesWayOnlyToAClearlyBetterPeer(t *testing.T) {
	g := Group{Bytes: 100}
	for _, c := range []struct {
		policy                 Policy
		member, slightly, much Profile
	}{
		{Awake{}, steady(0.8), steady(0.84), steady(0.86)},
		{Majority{}, steady(0.8), steady(0.84), steady(0.86)},
		{Utility{}, Profile{Room: 1000}, Profile{Room: 1340}, Profile{Room: 1360}},
	} {
		for want, rival := range map[string]Profile{"b": c.slightly, "a": c.much} {
			peers := lettered(rival, c.member)
			peers[1].Member = true
			if got := ids(c.policy.Choose(g, peers, 1)); got != want {
				t.Errorf("%T takes %s, want %s", c.policy, got, want)
			}
		}
	}
}

func drawPeers(t *rapid.T, least, most int) []Peer {
	profiles := make([]Profile, rapid.IntRange(least, most).Draw(t, "peers"))
	for i := range profiles {
		profiles[i] = shift(rapid.IntRange(0, 23).Draw(t, "first"), rapid.IntRange(0, 24).Draw(t, "hours"),
			rapid.Float64Range(0.5, 1).Draw(t, "during"), rapid.Float64Range(0, 1).Draw(t, "otherwise"))
		profiles[i].Zone = rapid.SampledFrom([]string{"", "x", "y", "z"}).Draw(t, "zone")
		profiles[i].Room = rapid.Uint64Range(0, 1000).Draw(t, "room")
	}
	return lettered(profiles...)
}

func TestEveryPolicySpreadsOverZones(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		peers, n := drawPeers(t, 1, 12), rapid.IntRange(0, 9).Draw(t, "n")
		for i := range peers {
			peers[i].Member = rapid.Bool().Draw(t, "member")
		}
		for _, name := range Names {
			chosen, zones := Named(name).Choose(Group{}, peers, n), map[string]int{}
			for _, p := range chosen {
				zones[p.Profile.Zone]++
			}
			if len(slices.Compact([]byte(ids(chosen)))) != min(n, len(peers)) {
				t.Fatalf("%s takes %s", name, ids(chosen))
			}
			for _, p := range peers {
				for _, most := range zones {
					if !has(chosen, p.ID) && zones[p.Profile.Zone] < most-1 {
						t.Fatalf("%s leaves out %s, of zone %q, with %v", name, p.ID, p.Profile.Zone, zones)
					}
				}
			}
		}
	})
}

// naiveRisk goes through every way for the members to be online.
func naiveRisk(members []Peer) (worst float64) {
	for hour := range availability.Slots {
		var risk float64
		for online := range uint(1) << len(members) {
			chance := float64(count(bits.OnesCount(online) <= len(members)/2))
			for i, m := range members {
				chance *= math.Abs(float64(1-online>>i&1) - float64(m.Profile.Hours[hour]))
			}
			risk += chance
		}
		worst = max(worst, risk)
	}
	return worst
}

func TestMajorityComesCloseToTheBestOfAllSets(t *testing.T) {
	const trials, size = 60, 10
	random := rand.New(rand.NewPCG(1, 1))
	var exact int
	var gap float64
	for trial := range trials {
		profiles, n := make([]Profile, size), 3+trial%2*2
		for i := range profiles {
			profiles[i] = shift(random.IntN(24), 6+random.IntN(12), 0.7+0.3*random.Float64(), random.Float64())
		}
		peers, least := lettered(profiles...), 1.0
		for set := range uint(1) << size {
			if bits.OnesCount(set) == n {
				least = min(least, naiveRisk(slices.DeleteFunc(slices.Clone(peers), func(p Peer) bool { return set>>p.Point&1 == 0 })))
			}
		}
		chosen := Majority{}.Choose(Group{}, peers, n)
		got := naiveRisk(chosen)
		if own := riskOf(hoursOf(chosen)).worst; math.Abs(own-got) > 1e-9 {
			t.Fatalf("the risk is %v, and the policy takes it for %v", got, own)
		}
		exact, gap = exact+count(got < least+1e-9), gap+(got-least)/trials
	}
	if exact < trials*8/10 || gap > 0.01 {
		t.Errorf("it found the best set %d times in %d, and is %v short on average", exact, trials, gap)
	}
}

// apply carries out a step as a group would, and moves its bytes.
func (v *View) apply(step Step) {
	at := slices.IndexFunc(v.Members, func(m Member) bool { return m.ID == step.Member })
	resize := func(p Peer, by uint64) Peer {
		if p.Profile != nil {
			p.Profile = new(*p.Profile)
			p.Profile.Room += by
		}
		return p
	}
	switch step.Action {
	case Add:
		i := index(v.Spare, step.Member)
		v.Members = append(v.Members, Member{Peer: resize(v.Spare[i], -v.Bytes), CaughtUp: true})
		v.Spare = slices.Delete(v.Spare, i, i+1)
	case Promote:
		v.Members[at].Voter = true
	case Remove:
		if v.Members[at].Health == Live {
			v.Spare = append(v.Spare, resize(v.Members[at].Peer, v.Bytes))
		}
		v.Members = slices.Delete(v.Members, at, at+1)
	case HandOver:
		v.Self = step.Member
	default:
	}
}

func viewOf(peers []Peer, members int) View {
	v := View{Replicas: members, Self: peers[0].ID, Spare: slices.Clone(peers[members:])}
	for _, p := range peers[:members] {
		v.Members = append(v.Members, Member{Peer: p, Voter: true, CaughtUp: true})
	}
	return v
}

// run plans once in each damping, and returns the steps that were taken.
func (v *View) run(p *Planner, clock *time.Duration, rounds int) (steps []Step) {
	for range rounds {
		*clock += damping
		if step := p.Next(*v, *clock); step.Action != Nothing {
			p.Taken(step)
			v.apply(step)
			steps = append(steps, step)
		}
	}
	return steps
}

func (v View) memberIDs() string {
	var peers []Peer
	for _, m := range v.Members {
		peers = append(peers, m.Peer)
	}
	return ids(peers)
}

func TestUnderEveryPolicyAGroupSettlesAndAddsOnlyPeersWithRoom(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		peers, n := drawPeers(t, 5, 12), rapid.SampledFrom([]int{1, 3, 5}).Draw(t, "n")
		for _, name := range Names {
			v, clock := viewOf(peers, n), time.Duration(0)
			v.Bytes = 200
			p := &Planner{Policy: Named(name), Damping: damping}
			added := map[string]int{}
			for _, step := range v.run(p, &clock, 100) {
				if i := index(peers, step.Member); step.Action == Add && i >= n && peers[i].Profile.Room < v.Bytes {
					t.Fatalf("%s added %s, which has no room", name, step.Member)
				}
				if added[step.Member] += count(step.Action == Add); added[step.Member] > 1 {
					t.Fatalf("%s added %s twice", name, step.Member)
				}
			}
			if later := v.run(p, &clock, 10); len(later) > 0 || len(v.Members) != n {
				t.Fatalf("%s has %s, and goes on with %v", name, v.memberIDs(), later)
			}
		}
	})
}

func TestAMemberWithoutRoomStaysUntilAnotherPeerHasSome(t *testing.T) {
	for _, name := range Names {
		peers := lettered(steady(0.9), steady(0.9), steady(0.9), steady(0.5))
		peers[0].Profile.Shed, peers[0].Profile.Closed, peers[3].Profile.Closed = []keyspace.Point{0}, true, true
		v, p, clock := viewOf(peers, 3), &Planner{Policy: Named(name), Damping: damping}, time.Duration(0)
		if steps, why := v.run(p, &clock, 5), Explain(p.Policy, v, 3)["a"]; len(steps) > 0 || why != "out of room, but no other peer has any" {
			t.Errorf("%s took %v, and says %q", name, steps, why)
		}
		peers[3].Profile.Closed = false
		if v.run(p, &clock, 10); v.memberIDs() != "bcd" {
			t.Errorf("%s has %s", name, v.memberIDs())
		}
	}
}

func TestAPeerShedsOnlyWhatExceedsItsLimits(t *testing.T) {
	held := func(sizes ...uint64) (all []Holding) {
		for i, bytes := range sizes {
			all = append(all, Holding{Group{keyspace.Prefix{Anchor: keyspace.Point(i)}, bytes}, bytes != 55})
		}
		return all
	}
	for _, c := range []struct {
		limits Limits
		held   []Holding
		disk   uint64
		want   string
	}{
		{Limits{}, held(50), 70, "70 false []"},
		{Limits{Capacity: 100}, held(50), 1000, "40 false []"},
		{Limits{Capacity: 100}, held(50, 45), 1000, "0 true []"},
		{Limits{Capacity: 100}, held(70, 30, 20), 1000, "0 true [2]"},
		{Limits{Capacity: 100}, held(90, 30, 20), 1000, "0 true [2 1]"},
		{Limits{Capacity: 100}, held(30, 55, 20), 1000, "0 true [1]"},
		{Limits{MaxGroups: 2}, held(9, 8), 1000, "1000 true []"},
		{Limits{MaxGroups: 2}, held(9, 7, 8), 1000, "1000 true [1]"},
		{Limits{}, held(9, 7), 0, "0 true [1 0]"},
	} {
		p := c.limits.Profile(availability.Hours{}, c.held, c.disk, nil)
		if got := fmt.Sprint(p.Room, p.Closed, p.Shed); got != c.want {
			t.Errorf("%+v with %v: got %s, want %s", c.limits, c.held, got, c.want)
		}
	}
	if p := (Limits{MaxGroups: 2}).Profile(availability.Hours{}, held(9, 7, 8), 1000, []keyspace.Point{2}); fmt.Sprint(p.Shed) != "[2]" {
		t.Errorf("having asked group 2 to go, it asks %v", p.Shed)
	}
}

func TestFurtherNeighboursAreAskedWhenTheNearOnesHaveNoRoom(t *testing.T) {
	peers := lettered(slices.Repeat([]Profile{steady(1)}, 100)...)
	asked := func(policy Policy) int {
		return len(Candidates(policy, Group{}, 3, peers, func(p Peer) bool { return p.ID == "b" }))
	}
	if closest, utility := asked(Closest{}), asked(Utility{}); closest != 7 || utility != 21 {
		t.Errorf("with one suspected, closest asks %d and utility %d", closest, utility)
	}
	for _, p := range peers[:30] {
		p.Profile.Closed = true
	}
	if got := asked(Utility{}); got != 50 {
		t.Errorf("with thirty full, utility asks %d", got)
	}
}

func TestEachMemberHasAReason(t *testing.T) {
	profiles := []Profile{steady(0.9), steady(0.5), steady(0.8), steady(0.82), steady(0.7)}
	v := viewOf(lettered(profiles...), 3)
	want := map[string]string{
		"a": "online 90% of the day, number 1 of 5",
		"b": "online 50% of the day, number 5 of 5; due to be replaced by a better peer",
		"c": "online 80% of the day, number 3 of 5",
	}
	if got := Explain(Awake{}, v, 3); fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("got %q", got)
	}
	if got := Explain(Awake{}, v, 2)["c"]; !strings.HasSuffix(got, "no peer is better by enough to pay for a move") {
		t.Errorf("got %q", got)
	}
}

func TestAMoveOfSeveralMembersKeepsTheZonesApart(t *testing.T) {
	profiles := []Profile{steady(0.5), steady(0.5), steady(0.9), steady(0.9), steady(0.8)}
	for i, zone := range "xyzxy" {
		profiles[i].Zone = string(zone)
	}
	v, p, clock := viewOf(lettered(profiles...), 3), &Planner{Policy: Awake{}, Damping: damping}, time.Duration(0)
	var settled []string
	for range 20 {
		if v.run(p, &clock, 1); len(v.Members) == 3 {
			settled = append(settled, v.memberIDs())
		}
	}
	if got := fmt.Sprint(slices.Compact(settled)); got != "[abc bcd cde]" {
		t.Errorf("the group went through %s", got)
	}
}

package placement

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	_ "github.com/ctrm-project/ctrm/internal/tools/seeded"
)

const damping = 30 * time.Second

// scene builds a view from words such as "b:silent" and "d:spare". Peers sit in
// the order of their letters, and the first word is the responsible peer.
func scene(words string) View {
	v := View{Replicas: 3}
	for word := range strings.FieldsSeq(words) {
		id, state, _ := strings.Cut(word, ":")
		peer := Peer{ID: id, Point: keyspace.Point(id[0])}
		if state == "spare" {
			v.Spare = append(v.Spare, peer)
			continue
		}
		health := map[string]Health{"leaving": Leaving, "silent": Silent, "silent-learner": Silent, "dead-learner": Dead, "dead": Dead, "gone": Gone}[state]
		v.Members = append(v.Members, Member{Peer: peer, Voter: !strings.HasSuffix(state, "learner"), Health: health, CaughtUp: !strings.HasPrefix(state, "slow")})
	}
	v.Self = v.Members[0].ID
	return v
}

func TestThePlannerTakesUrgentStepsAtOnceAndOthersAfterTheDamping(t *testing.T) {
	for _, c := range []struct {
		scene      string
		now, later Step
	}{
		{scene: "a b c d:spare"},
		{scene: "a b:silent c d:spare"},
		{scene: "a b:dead c"},
		{scene: "a b d:slow-learner c:spare"},
		{scene: "a b c:silent-learner"},
		{scene: "b c:silent d a:spare"},
		{scene: "b a:slow c"},
		{scene: "a:leaving"},
		{scene: "a b:leaving c:dead"},
		{scene: "a c:spare b:spare", now: Step{Add, "b"}},
		{scene: "a b c:learner", now: Step{Promote, "c"}},
		{scene: "a b c:dead-learner", now: Step{Remove, "c"}},
		{scene: "a b:dead c d:spare", now: Step{Add, "d"}},
		{scene: "a b:leaving c d:spare", now: Step{Add, "d"}},
		{scene: "a b:dead c d", now: Step{Remove, "b"}},
		{scene: "a b:leaving c", now: Step{Remove, "b"}},
		{scene: "a b:gone c", now: Step{Remove, "b"}},
		{scene: "a b c d", now: Step{Remove, "d"}},
		{scene: "d a b c", now: Step{HandOver, "a"}},
		{scene: "a:leaving b c", now: Step{HandOver, "b"}},
		{scene: "b c d a:spare", later: Step{Add, "a"}},
		{scene: "c a b", later: Step{HandOver, "a"}},
	} {
		p := Planner{Policy: Closest{}, Damping: damping}
		if c.now != (Step{}) {
			c.later = c.now
		}
		for _, at := range []time.Duration{0, damping - 1, damping} {
			want := c.now
			if at == damping {
				want = c.later
			}
			if got := p.Next(scene(c.scene), at); got != want {
				t.Errorf("%s, at %v: got %v, want %v", c.scene, at, got, want)
			}
		}
	}
}

func TestAMoveThatStopsBeingDueStartsAfresh(t *testing.T) {
	p := Planner{Policy: Closest{}, Damping: damping}
	p.Next(scene("b c d a:spare"), 0)
	p.Next(scene("b c d"), damping/2)
	if got := p.Next(scene("b c d a:spare"), damping); got != (Step{}) {
		t.Fatalf("got %v", got)
	}
}

func TestALeavingMemberStaysIfTheAckThresholdNeedsIt(t *testing.T) {
	v := scene("a b:leaving c")
	v.AckThreshold = 3
	if got := (&Planner{Policy: Closest{}}).Next(v, 0); got != (Step{}) {
		t.Fatalf("got %v", got)
	}
}

func TestFromAnyStartTheGroupSettlesOnTheClosestAndKeepsAMajority(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var words []string
		for i, id := range rapid.Permutation(strings.Split("abcdefgh", "")).Draw(t, "order") {
			states := []string{"spare"}
			if i < 2 {
				states = []string{"", "leaving"}
			} else if i == 2 {
				states = []string{"", "leaving", "dead", "gone"}
			}
			words = append(words, id+":"+rapid.SampledFrom(states).Draw(t, "state"))
		}
		v, p := scene(strings.Join(words, " ")), Planner{Policy: Closest{}, Damping: damping}
		willing := slices.Clone(v.Spare)
		for _, m := range v.Members {
			if m.Health == Live {
				willing = append(willing, m.Peer)
			}
		}
		for round := range 60 {
			step := p.Next(v, time.Duration(round)*damping)
			p.Taken(step)
			v.apply(step)
			var voters, up int
			for _, m := range v.Members {
				if m.Voter {
					if voters++; m.Health <= Leaving {
						up++
					}
				}
			}
			if up <= voters/2 || voters < 3 || round > 40 && step != (Step{}) {
				t.Fatalf("round %d, after %v: %d of %d voters are up", round, step, up, voters)
			}
		}
		want := Closest{}.Choose(v.Group, willing, 3)
		if v.Self != want[0].ID || len(v.Members) != 3 || slices.ContainsFunc(v.Members, func(m Member) bool { return !has(want, m.ID) }) {
			t.Fatalf("settled on %v under %s, want %v", v.Members, v.Self, want)
		}
	})
}

func TestAGroupSplitsOnlyWhenBothItsSubtreeAndTheOverlayAreLargeEnough(t *testing.T) {
	half := keyspace.Prefix{Len: 1}
	for _, c := range []struct {
		under, overlay int
		want           bool
	}{{4, 7, true}, {3, 100, false}, {6, 6, false}} {
		live := append(make([]Peer, c.under), Peer{Point: 1 << 63})
		if got := ShouldSplit(half, live, 3, c.overlay); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestTheOverlaySizeIsExactWhenSmallAndCloseWhenLarge(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, size := range []int{1, 12, 20, 64, 10_000} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			const trials = 50
			total := 0
			for range trials {
				others := make([]keyspace.Point, size-1)
				for i := range others {
					others[i] = keyspace.Point(random.Uint64())
				}
				slices.Sort(others)
				total += OverlaySize(0, others[:min(len(others), neighbours)])
			}
			if mean := float64(total) / trials; size <= neighbours && total != size*trials || mean < 0.85*float64(size) || mean > 1.15*float64(size) {
				t.Fatalf("the mean estimate is %v", mean)
			}
		})
	}
}

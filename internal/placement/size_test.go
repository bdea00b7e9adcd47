package placement

import (
	"slices"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

func adapting(peers []Peer, online *float64) View {
	v := viewOf(peers, 3)
	v.Target, v.MaxReplicas = 0.999, 15
	v.Estimate = func() availability.Estimate {
		return availability.Estimate{Online: *online, Expected: 0.9, Known: true}
	}
	return v
}

func TestTheSizeIsTheSmallestOddOneThatMeetsTheTarget(t *testing.T) {
	for _, c := range []struct {
		online       float64
		peers, limit int
		want         int
		met          bool
	}{
		// By the binomial law, 3 at 0.99 give 0.9997; 5 at 0.96 give 0.9994; 7 and 9 at 0.9 give 0.9973 and 0.9991.
		{1, 20, 15, 3, true}, {0.99, 20, 15, 3, true}, {0.96, 20, 15, 5, true}, {0.9, 20, 15, 9, true},
		{0.9, 8, 15, 7, false}, {0.9, 20, 6, 5, false}, {0.7, 20, 15, 15, false},
		{0.5, 20, 15, 3, false}, {0.2, 20, 15, 3, false}, {0, 20, 15, 3, false},
	} {
		for _, name := range Names {
			v := adapting(lettered(slices.Repeat([]Profile{steady(0.9)}, c.peers)...), &c.online)
			v.MaxReplicas = c.limit
			if o := outlook(Named(name), v, 3); o.Fitting != c.want || o.Met != c.met {
				t.Errorf("%s, %+v: got %+v", name, c, o)
			}
		}
	}
}

func TestAFewSteadyPeersAreNotDilutedWithFlakyOnes(t *testing.T) {
	peers := lettered(slices.Concat(slices.Repeat([]Profile{steady(0.3)}, 15), slices.Repeat([]Profile{steady(0.95)}, 5))...)
	if o := outlook(Majority{}, adapting(peers, new(0.9)), 3); o.Fitting != 5 || o.Met {
		t.Errorf("got %+v", o)
	}
}

func TestAGroupGrowsPromptlyAndShrinksSlowly(t *testing.T) {
	online, clock := 1.0, time.Duration(0)
	v, p := adapting(lettered(slices.Repeat([]Profile{steady(0.9)}, 12)...), &online), &Planner{Policy: Closest{}, Damping: damping}
	expect := func(rounds int, want string) {
		t.Helper()
		if v.run(p, &clock, rounds); v.memberIDs() != want {
			t.Fatalf("at %v the group has %s, want %s", clock, v.memberIDs(), want)
		}
	}
	expect(50, "abc")
	online = 0.9
	expect(2*6, "abcdefghi") // a round for each step, and none of waiting
	online = 0.3
	expect(50, "abcdefghi")

	online, p = 1, &Planner{Policy: Closest{}, Damping: damping} // as at a new responsible peer
	expect(shrinkAfter, "abcdefghi")
	expect(2, "abcdefg")
	online = 0.93
	expect(1, "abcdefg")
	online = 1
	expect(shrinkAfter-1, "abcdefg")
	expect(3*shrinkAfter, "abc")
}

func TestANewResponsiblePeerGoesOnWithAGrowthUnderWay(t *testing.T) {
	peers, p := lettered(slices.Repeat([]Profile{steady(0.9)}, 6)...), &Planner{Policy: Closest{}, Damping: damping}
	v := adapting(peers[:4], new(0.96))
	v.apply(Step{Add, "d"})
	v.apply(Step{Promote, "d"})
	if step := p.Next(v, 0); step != (Step{}) {
		t.Errorf("before it has heard of spare peers, it takes %v", step)
	}
	v.Spare = peers[4:]
	if step := p.Next(v, time.Second); step != (Step{Add, "e"}) {
		t.Errorf("once it has, it takes %v", step)
	}
}

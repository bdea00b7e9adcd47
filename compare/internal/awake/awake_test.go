package awake

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

func TestChurnModelsHaveTheMeansOfTheThesis(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for w, want := range map[Weibull]float64{High.Session: 1.96, High.Downtime: 0.99, Moderate.Session: 1.06, Low.Session: 8.42, Low.Downtime: 58.32} {
		const draws = 200_000
		var mean float64
		for range draws {
			mean += w.draw(r) / draws
		}
		if math.Abs(mean/want-1) > 0.04 {
			t.Errorf("%v has a mean of %v, want %v", w, mean, want)
		}
	}
}

func TestARecordFollowsTheSessions(t *testing.T) {
	l := life{changes: []float64{0.5, 2.25, 99, 100}}
	var u availability.Uptime
	for hour, want := range [][2]bool{{true, false}, {false, false}, {true, true}} {
		if during, atEnd := l.record(&u, hour); [2]bool{during, atEnd} != want {
			t.Errorf("hour %d: online at all %v, at the end %v", hour, during, atEnd)
		}
	}
	if h := u.Hours(); math.Abs(float64(h[0])-0.5) > 0.01 || math.Abs(float64(h[1])-0.1) > 0.01 || math.Abs(float64(h[2])-0.7) > 0.01 {
		t.Errorf("the vector starts with %v", h[:3])
	}
}

func TestRivalsChooseAsTheThesisDescribes(t *testing.T) {
	var peers []placement.Peer
	for i, halves := range [][2]float32{{1, 0.8}, {0.9, 0.8}, {0.5, 0.7}, {0.6, 0.5}, {0.1, 0.05}} {
		p := &placement.Profile{}
		for hour := range p.Hours {
			p.Hours[hour] = halves[hour/12]
		}
		peers = append(peers, numbered(i, p))
	}
	if got := byCorrelation(peers, 2); !slices.Equal(got, []placement.Peer{peers[0], peers[2]}) {
		t.Errorf("by correlation: %v", got)
	}
	if got := byCluster(peers, 3); !slices.Equal(got, []placement.Peer{peers[0], peers[2], peers[1]}) {
		t.Errorf("by cluster: %v", got)
	}
}

// Exponential sessions have no memory, so the past of equal peers tells nothing.
func TestAwakeGainsOnlyWherePeersDiffer(t *testing.T) {
	gain := func(churn Churn) float64 {
		var awake, random float64
		for seed := range uint64(30) {
			run := Learn(seed, 64, churn)
			awake, random = awake+run.Available("awake", 6), random+run.Available("random", 6)
		}
		return awake / random
	}
	unequal := Moderate
	unequal.Unequal = true
	if same, differing := gain(Low), gain(unequal); math.Abs(same-1) > 0.08 || differing < 1.1 {
		t.Errorf("the gain is %v among equal peers, and %v among unequal ones", same, differing)
	}
}

package adaptive

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/ctrm-project/ctrm/internal/placement/availability"
	_ "github.com/ctrm-project/ctrm/internal/tools/seeded"
)

func TestOptimiserMatchesBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := float64(rapid.IntRange(0, 1000).Draw(t, "peer")) / 1000
		w := float64(rapid.IntRange(0, 100).Draw(t, "weight")) / 100
		goal := rapid.SampledFrom([]float64{0.9137, 0.9901, 0.99991}).Draw(t, "target")
		want, cheapest := plan{maxReplicas, 1}, math.Inf(1)
		costs := map[plan]float64{}
		for replicas := 1; replicas <= maxReplicas; replicas++ {
			for period := 0; period <= maxPeriod; period++ {
				r, q := float64(replicas), 0.0
				if period > 0 {
					q = 1 / float64(period)
				}
				if each := (1-math.Pow(1-p, r))*q + (1-q)*p; 1-math.Pow(1-each, r) >= goal {
					cost := w*q*r + (1-w)*r
					costs[plan{replicas, period}] = cost
					if cost < cheapest {
						want, cheapest = plan{replicas, period}, cost
					}
				}
			}
		}
		got := optimise(p, goal, w, maxReplicas, maxPeriod)
		if cost, enough := costs[got]; got != want && (!enough || cost > cheapest+1e-9) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

func TestOptimiserNeverRefreshesWhenOnlyMessagesCount(t *testing.T) {
	for _, p := range []float64{0.2, 0.5, 0.8} {
		want := plan{replicas: availability.Replicas(p, target, maxReplicas)}
		if got := optimise(p, target, 1, maxReplicas, maxPeriod); got != want {
			t.Errorf("at %v: got %+v, want %+v", p, got, want)
		}
	}
}

func TestPeerAvailabilityInvertsTheModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := plan{rapid.IntRange(1, 10).Draw(t, "replicas"), rapid.IntRange(0, maxPeriod).Draw(t, "period")}
		peer := rapid.Float64Range(0, 0.7).Draw(t, "peer")
		if got := p.peerAvailability(p.replicaAvailability(peer)); math.Abs(got-peer) > 1e-6 {
			t.Fatalf("got %v, want %v", got, peer)
		}
	})
}

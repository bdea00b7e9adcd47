package suites

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"testing"

	"github.com/ctrm-project/ctrm/compare/internal/adaptive"
	"github.com/ctrm-project/ctrm/compare/internal/adaptive/lockstep"
	"github.com/ctrm-project/ctrm/compare/internal/results"
)

func TestAdaptiveSuiteWritesEveryScenarioAndRepeats(t *testing.T) {
	const units = 12
	run := func(seed uint64, workers int) []results.Experiment {
		e := &Env{Options: Options{Seed: seed}, Workers: workers}
		experiments, err := thesisExperiments(t.Context(), e, thesisSetup{peers: 30, documents: 60, reads: 20, units: units}, 2)
		if err != nil {
			t.Fatal(err)
		}
		return experiments
	}
	first := run(1, 1)
	rows := map[string]int{}
	for _, x := range first {
		for _, row := range x.Rows {
			rows[row.Experiment+" "+row.Metric]++
		}
	}
	for number := 1; number <= 8; number++ {
		for _, suffix := range []string{"", "-mutable"} {
			for _, metric := range []string{"availability", "replicas", "storage", "messages"} {
				if name := fmt.Sprintf("scenario-%d%s %s", number, suffix, metric); rows[name] != units {
					t.Errorf("%s has %d rows, want %d", name, rows[name], units)
				}
			}
		}
	}
	if rows["regression-vs-averaging error"] != 2*units || rows["refreshment messages"] != 5 {
		t.Errorf("rows: %v", rows)
	}
	if !reflect.DeepEqual(first, run(1, 3)) {
		t.Error("the same seed gave other rows")
	}
	if reflect.DeepEqual(first, run(2, 1)) {
		t.Error("another seed gave the same rows")
	}
}

func TestAdaptiveSuiteStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Named("adaptive")(ctx, &Env{}); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
}

// With the protocol's adaptation off, the binomial law checks the experiment itself.
func TestAdaptiveRunCountsWhatChancePredictsForFixedReplicas(t *testing.T) {
	s := thesisSetup{
		scenario: thesisScenario{from: 0.2, to: 0.2},
		protocol: adaptive.Config{Replicas: 5, Immutable: true, Estimator: adaptive.Fixed},
		peers:    400, documents: 1000, reads: 200, units: 100,
	}
	trace, err := s.run(t.Context(), 1)
	if err != nil {
		t.Fatal(err)
	}
	for metric, want := range map[string]float64{"online": 0.2, "availability": 1 - math.Pow(0.8, 5), "storage": 12.5} {
		if got := meanOfLast(s.units, trace[metric]); math.Abs(got-want) > 0.02 {
			t.Errorf("%s is %v, want %v", metric, got, want)
		}
	}
}

func TestAdaptivePeersReachTheReplicasThatTheThesisExpects(t *testing.T) {
	if testing.Short() {
		t.Skip("it is a long simulation on one goroutine")
	}
	for _, c := range []struct {
		cfg                  adaptive.Config
		online, want, within float64
	}{
		{adaptive.Config{Replicas: 3, Immutable: true}, 0.5, 7, 1},
		{adaptive.Config{Replicas: 11}, 0.5, 7, 1},
		{adaptive.Config{Replicas: 5, Immutable: true}, 0.2, 21, 2},
		{adaptive.Config{Replicas: 30}, 0.2, 21, 2.5},
	} {
		s := thesisSetup{scenario: thesisScenario{from: c.online, to: c.online}, protocol: c.cfg, peers: 400, documents: 1000, reads: 200, units: 100}
		trace, err := s.run(t.Context(), 1)
		if err != nil {
			t.Fatal(err)
		}
		replicas, available := meanOfLast(50, trace["replicas"]), meanOfLast(50, trace["availability"])
		if math.Abs(replicas-c.want) > c.within || available < 0.975 {
			t.Errorf("%+v: %v replicas, availability %v", c, replicas, available)
		}
	}
}

func TestAdaptiveRunUpdatesADocumentOnlyWhileItsLatestValueIsOnline(t *testing.T) {
	r := thesisRun{
		network: lockstep.New(1, 3, adaptive.Config{Replicas: 1, Estimator: adaptive.Fixed}),
		names:   []string{"document"},
		latest:  make([][]byte, 1),
	}
	// Peer 0 keeps an old value, peer 1 the latest, and peer 2 none.
	for peer := range 2 {
		r.network.Step([]int{peer})
		if err := r.update(peer, 0); err != nil {
			t.Fatal(err)
		}
	}
	for _, peer := range []int{0, 2, 1} {
		before := r.latest[0]
		r.network.Step([]int{peer})
		r.updateIfAvailable(peer, 0)
		if updated := !reflect.DeepEqual(before, r.latest[0]); updated != (peer == 1) {
			t.Errorf("with only peer %d online, updated is %v", peer, updated)
		}
	}
}

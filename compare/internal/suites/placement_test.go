package suites

import (
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/results"
)

func TestTheMixedPopulationIsOnlineHalfTheTimeAndKnowsOnlyItsPast(t *testing.T) {
	s := rhythms{day: 24 * time.Minute}
	var mean float64
	const peers = 120
	for peer := range peers {
		uptime := s.character(peer).Uptime
		if mean += new(uptime.Hours()).Mean() / peers; uptime.Until != s.start() {
			t.Fatalf("the record of peer %d ends at %v", peer, uptime.Until)
		}
	}
	worker := s.character(1).Uptime
	if hours := worker.Hours(); math.Abs(mean-0.5) > 0.02 || hours[13] < 0.6 || hours[2] > 0.4 {
		t.Errorf("the mean is %v, and a worker's hours are %v", mean, hours)
	}
}

func TestThePlacementSuiteRepeatsAndItsPoliciesDoWhatTheyAreFor(t *testing.T) {
	if testing.Short() {
		t.Skip("it is a long simulation")
	}
	run := func() []results.Experiment {
		experiments, err := placementSuite(t.Context(), &Env{Options: Options{Quick: true, Seed: 1}})
		if err != nil {
			t.Fatal(err)
		}
		return experiments
	}
	experiments := run()
	if !reflect.DeepEqual(experiments, run()) {
		t.Error("the same seed gave other rows")
	}
	value := func(experiment, protocol string, x float64, metric string) float64 {
		for _, e := range experiments {
			for _, row := range e.Rows {
				if row.Experiment == experiment && row.Protocol == protocol && row.X == x && row.Metric == metric {
					return row.Value
				}
			}
		}
		t.Fatalf("%s has no %s for %s", experiment, metric, protocol)
		return 0
	}
	failed := func(protocol string) float64 { return 1 - value("mixed", protocol, 0.5, "update_success") }
	if failed("closest") == 0 || failed("majority") > failed("closest")/10 {
		t.Errorf("majority fails %v of its updates, and closest %v", failed("majority"), failed("closest"))
	}
	for _, policy := range []string{"closest", "awake", "majority"} {
		if wrong := value("mixed", policy, 0.5, "stale_reads") + value("mixed", policy, 0.5, "lost_updates"); wrong != 0 {
			t.Errorf("%s gave stale reads or lost updates", policy)
		}
	}
	if unaware, aware := value("fairness", blind, 1, "fullest_share"), value("fairness", "utility", 1, "fullest_share"); unaware <= 1 || aware > 1 {
		t.Errorf("the fullest small peer uses %v of its capacity under utility, and %v if it tells none", aware, unaware)
	}
	for _, name := range []string{"awake-high", "awake-moderate", "awake-low"} {
		if got := value(name, "correlation", 4, "available_replicas"); got <= 0 || got >= 4 {
			t.Errorf("%s: %v of 4 replicas are online", name, got)
		}
	}
}

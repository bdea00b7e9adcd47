package suites

import (
	"context"
	"fmt"

	"github.com/ctrm-project/ctrm/compare/internal/awake"
	"github.com/ctrm-project/ctrm/compare/internal/results"
)

func init() { byName["placement"] = placementSuite }

func placementSuite(ctx context.Context, e *Env) (all []results.Experiment, err error) {
	for _, part := range []Suite{awakeExperiments, fairnessExperiments, mixedExperiment} {
		experiments, err := part(ctx, e)
		if err != nil {
			return nil, err
		}
		all = append(all, experiments...)
	}
	return all, nil
}

func awakeExperiments(ctx context.Context, e *Env) (experiments []results.Experiment, err error) {
	peers, runs, replicas := min(or(e.Peers, 128), 1024), sized(e, 100, 8), []int{2, 4, 6, 8, 10, 12, 14}
	for _, unequal := range []bool{false, true} {
		for _, model := range []struct {
			name string
			awake.Churn
		}{{"high", awake.High}, {"moderate", awake.Moderate}, {"low", awake.Low}} {
			x := results.Experiment{
				Suite: "placement", Name: "awake-" + model.name, XLabel: "Replicas",
				Title:   fmt.Sprintf("Awake under the churn of %s availability", model.name),
				Metrics: []results.Metric{{Name: "available_replicas", Label: "Replicas that are online, on average"}},
				Method: fmt.Sprintf("Section 6.5 of Hassanzadeh-Nazarabadi's thesis, with %d peers that all begin online. For two days one of them hears, in each hour "+
					"for which it is online, the availability vector of every other peer that is. It then places replicas once, and they stay for 88 days. "+
					"No message is simulated. As in the thesis, an hour that a peer has not yet lived counts as offline; a real peer counts it as half. ", peers),
			}
			if model.Unequal = unequal; unequal {
				x.Name, x.Title = x.Name+"-unequal", x.Title+", on peers that differ"
				x.Method += "Each peer's downtimes are those of table 6.1 times a factor of its own: e to the power of a standard normal number."
			} else {
				x.Method += "All peers draw their sessions and downtimes from the same distributions, those of table 6.1."
			}
			measured := make([][]float64, len(awake.Policies)*len(replicas))
			for i := range measured {
				measured[i] = make([]float64, runs)
			}
			err := e.each(ctx, "placement: "+x.Name, runs, func(_ context.Context, run int) error {
				network := awake.Learn(e.seed(x.Name, run), peers, model.Churn)
				for i := range measured {
					measured[i][run] = network.Available(awake.Policies[i/len(replicas)], replicas[i%len(replicas)])
				}
				return nil
			})
			if err != nil {
				return nil, err
			}
			for i, values := range measured {
				x.Add(awake.Policies[i/len(replicas)], results.Simulated, float64(replicas[i%len(replicas)]), x.Metrics[0].Name, values...)
			}
			experiments = append(experiments, x)
		}
	}
	return experiments, nil
}

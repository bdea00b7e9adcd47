package suites

import (
	"context"
	"fmt"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/model"
	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
)

// blind is the policy closest on peers that tell no capacity.
const blind = "closest-blind"

// capacityClasses are the capacities of unequal peers, as multiples of the least.
var capacityClasses = []float64{1, 2, 4, 8}

// filling is a network that is filled to a share of its capacity.
type filling struct {
	setting
	// least is the capacity of the smallest peers, in replicas of documents.
	least   float64
	settles time.Duration
}

func fairnessExperiments(ctx context.Context, e *Env) ([]results.Experiment, error) {
	half, err := fairnessExperiment(ctx, e, "fairness", 0.5)
	if err != nil {
		return nil, err
	}
	quarter, err := fairnessExperiment(ctx, e, "fairness-quarter", 0.25)
	return []results.Experiment{half, quarter}, err
}

// fairnessExperiment fills a share of all capacity.
func fairnessExperiment(ctx context.Context, e *Env, experiment string, share float64) (results.Experiment, error) {
	const meanClass, documentsPerPeer = 3.75, 16
	base := filling{
		setting: setting{
			Config:   sim.Config{Peers: min(or(e.Peers, sized(e, 48, 24)), maxChurnPeers), Latency: or(e.Latency, 50*time.Millisecond)},
			replicas: or(e.Replicas, 3),
		},
		settles: sized(e, 10*time.Minute, 4*time.Minute),
	}
	base.least = documentsPerPeer * float64(base.replicas) / share / meanClass
	cells, err := grid{step: "placement: " + experiment, protocols: []string{"utility", "closest", blind}, xs: []float64{0}, runs: sized(e, 5, 1)}.
		measure(ctx, e, func(ctx context.Context, name string, _ float64, seed uint64) (f figures, err error) {
			s := base
			s.setting = s.with(seed, documentsPerPeer*s.Peers)
			s.placement = model.Placement{Policy: name, Day: 24 * time.Hour, Characters: func(peer int) (c model.Character) {
				if name != blind {
					c.Limits.Capacity = uint64(model.DocumentBytes * s.capacity(peer))
				}
				return c
			}}
			err = s.simulate(ctx, ctrm, func(net sim.Network) { f = s.measure(net) })
			return f, err
		})
	x := results.Experiment{
		Suite: "placement", Name: experiment, XLabel: "Capacity, as a multiple of the smallest",
		Title: fmt.Sprintf("Storage against capacity, on unequal peers that are %g%% full in all", 100*share),
		Metrics: []results.Metric{
			{Name: "used_share", Label: "Share of their capacity that such peers use"},
			{Name: "fullest_share", Label: "The same for the fullest such peer"},
			{Name: "storage", Label: "Replicas of documents per peer", Detail: true},
		},
		Method: fmt.Sprintf("%d peers that stay online, in four equal classes of capacity, with %d replicas. Documents of one size are created over %v, "+
			"and storage is counted %[3]v later. "+
			"Every policy keeps replicas off peers that have no room; %s is closest on peers that tell no capacity. "+
			"A whole group moves at once, and it can be larger than a smallest peer.", base.Peers, base.replicas, base.settles, blind),
	}
	for _, class := range capacityClasses {
		for i := range cells {
			cells[i].x = class
		}
		fill(&x, results.Simulated, fmt.Sprint(class, "/"), cells)
	}
	return x, err
}

func (s filling) capacity(peer int) float64 {
	return s.least * capacityClasses[peer%len(capacityClasses)]
}

func (s filling) measure(net sim.Network) figures {
	net.Parallel(len(s.documents), func(d int) {
		net.Sleep(s.settles * time.Duration(d) / time.Duration(len(s.documents)))
		for try := range 3 {
			if _, err := net.Update(s.random("creator", d, try).IntN(s.Peers), s.documents[d], payload(d)); err == nil {
				break
			}
		}
	})
	net.Sleep(s.settles)
	f := figures{}
	for i, class := range capacityClasses {
		var stored, fullest, peers int
		for peer := i; peer < s.Peers; peer += len(capacityClasses) {
			n := net.Protocol(peer).Stored()
			stored, fullest, peers = stored+n, max(fullest, n), peers+1
		}
		prefix := fmt.Sprint(class, "/")
		f[prefix+"storage"] = ratio(stored, peers)
		f[prefix+"used_share"], f[prefix+"fullest_share"] = ratio(stored, peers)/s.capacity(i), ratio(fullest, s.capacity(i))
	}
	return f
}

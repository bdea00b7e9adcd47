package suites

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/live"
	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
	"github.com/ctrm-project/ctrm/compare/internal/testbed"
)

func init() { byName["calibration"] = calibrationSuite }

// slowLatency is about what a message takes with the paper's latency and
// bandwidth together. A request then comes near the product's timers, which
// can cost more messages than on a fast network.
const slowLatency = 150 * time.Millisecond

// calibration runs one workload on live peers and in the simulator.
type calibration struct {
	*Env
	base  setting
	sizes []float64
	// documents and slowDocuments are how many a live measurement takes, by protocol.
	documents     func(protocol string) int
	slowDocuments int
}

func calibrationSuite(ctx context.Context, e *Env) ([]results.Experiment, error) {
	largest := min(or(e.Peers, live.MaxPeers), live.MaxPeers)
	c := calibration{
		Env:  e,
		base: setting{Config: sim.Config{Latency: or(e.Latency, 5*time.Millisecond), EvenLatency: true}, replicas: or(e.Replicas, 3), young: true},
		documents: func(name string) int {
			// CTRM's cost varies most, since a requester that is a holder needs no lookup.
			if name == ctrm {
				return sized(e, 160, 32)
			}
			return sized(e, 12, 2)
		},
		slowDocuments: sized(e, 10, 1),
	}
	for _, size := range []int{16, 32} {
		if size < largest {
			c.sizes = append(c.sizes, float64(size))
		}
	}
	c.sizes = append(c.sizes, float64(largest))

	fast, slow, lateness, err := c.live(ctx)
	if err != nil {
		return nil, err
	}
	simulatedFast, err := c.simulated(ctx, "calibration: simulated", c.base, allProtocols, c.sizes)
	if err != nil {
		return nil, err
	}
	simulatedSlow, err := c.simulated(ctx, "calibration: simulated, slow links", c.slow(), []string{ctrm}, c.sizes[:1])

	method := fmt.Sprintf("The same workload on real peers in one process, and in the simulator: %d replicas, no churn, no limit on bandwidth, one request at a time. %s\n\n"+
		"All live protocols use the overlays of the same peers, whose stores are in memory. Their places in the hash space are random, so live rows vary from run to run. "+
		"A live CTRM peer cannot forget, so a cold requester that holds no replica is given a new directory and router, of the product's own code.",
		c.base.replicas, costsMethod)
	experiment := func(name, title, prefix, of string, latency time.Duration, measured, simulated []cell) results.Experiment {
		x := results.Experiment{
			Suite: "calibration", Name: name, Title: title, XLabel: "Peers", Metrics: messageMetrics(of),
			Method: fmt.Sprintf("The latency is %v. %s", latency, method), Notes: lateness.notes(),
		}
		fill(&x, results.Live, prefix, measured)
		fill(&x, results.Simulated, prefix, simulated)
		x.Notes = append(x.Notes, widestGap(x)...)
		return x
	}
	idle := experiment("background", "Traffic of an idle CTRM peer, live and simulated", "idle/", "", c.base.Latency, fast, simulatedFast)
	idle.Metrics = []results.Metric{{Name: "messages", Label: "Background messages per peer and second"}}
	idle.Method = "The peers of the other calibrations, watched while nobody updates or reads."
	return []results.Experiment{
		experiment("update-cost", "Messages per update, live and simulated", ofUpdates, "update", c.base.Latency, fast, simulatedFast),
		experiment("retrieval-cost", "Messages per read, live and simulated", ofReads, "read", c.base.Latency, fast, simulatedFast),
		experiment("update-cost-slow", "Messages per CTRM update on slow links", ofUpdates, "update", slowLatency, slow, simulatedSlow),
		experiment("retrieval-cost-slow", "Messages per CTRM read on slow links", ofReads, "read", slowLatency, slow, simulatedSlow),
		idle,
	}, err
}

func (c calibration) slow() setting {
	s := c.base
	s.Latency = slowLatency
	return s
}

// workload is the same in both modes.
func (s setting) workload(bed testbed.Bed, idle time.Duration) figures {
	c := costing{setting: s, bed: bed, peers: everyone(s.Peers), quiet: 3*s.Latency + 15*time.Millisecond}
	c.create()
	f := c.measure()
	if idle > 0 {
		before, began := bed.Traffic(), bed.Now()
		bed.Sleep(idle)
		f["idle/messages"] = ratio(bed.Traffic().Since(before).Background, float64(s.Peers)*(bed.Now()-began).Seconds())
	}
	return f
}

func (c calibration) idle(s setting, name string) time.Duration {
	if name != ctrm || s.Latency != c.base.Latency {
		return 0
	}
	return sized(c.Env, 5*time.Second, time.Second)
}

func (c calibration) simulated(ctx context.Context, step string, base setting, protocols []string, sizes []float64) ([]cell, error) {
	g := grid{step: step, protocols: protocols, xs: sizes, runs: sized(c.Env, 8, 4)}
	return g.measure(ctx, c.Env, func(ctx context.Context, name string, peers float64, seed uint64) (f figures, err error) {
		s := base.with(seed, sized(c.Env, 40, 20))
		s.Peers = int(peers)
		err = s.simulate(ctx, name, func(net sim.Network) { f = s.workload(net, c.idle(s, name)) })
		return f, err
	})
}

// live grows one cluster through the sizes, since forming one is the dear part.
func (c calibration) live(ctx context.Context) (fast, slow []cell, late *lateness, err error) {
	const step = "calibration: live"
	cluster, err := live.New(c.base.replicas)
	if err != nil {
		return nil, nil, nil, err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	late = &lateness{}
	done, total := 0, len(c.sizes)*(1+len(allProtocols))+1
	advance := func() {
		done++
		c.progress(step, done, total)
	}
	measure := func(cells *[]cell, s setting, name string, peers float64, documents int) (err error) {
		s = s.with(c.seed(step, peers), documents)
		for i := range s.documents { // the peers still hold earlier ones
			s.documents[i] += fmt.Sprint("-", done)
		}
		s.Peers = int(peers)
		cluster.SetLatency(s.Latency)
		experiment := func(bed testbed.Bed) {
			*cells = append(*cells, cell{name, peers, []figures{s.workload(late.watch(bed), c.idle(s, name))}})
		}
		defer advance()
		if name == ctrm {
			return cluster.RunCTRM(ctx, experiment)
		}
		return cluster.Run(ctx, s.definition(name), s.Seed, experiment)
	}
	c.progress(step, 0, total)
	for _, peers := range c.sizes {
		if err := cluster.Grow(ctx, int(peers)); err != nil {
			return nil, nil, nil, err
		}
		advance()
		for _, name := range allProtocols {
			if err := measure(&fast, c.base, name, peers, c.documents(name)); err != nil {
				return nil, nil, nil, err
			}
		}
		if slow == nil {
			if err := measure(&slow, c.slow(), ctrm, peers, c.slowDocuments); err != nil {
				return nil, nil, nil, err
			}
		}
	}
	late.restless = cluster.Restless()
	return fast, slow, late, nil
}

// lateness notes by how much a live experiment's sleeps overran, which shows
// whether the peers had the processors to themselves.
type lateness struct {
	sleeps       int
	total, worst time.Duration
	// restless says that groups were still changing when they were measured.
	restless bool
}

type timedBed struct {
	testbed.Bed
	late *lateness
}

func (l *lateness) watch(bed testbed.Bed) testbed.Bed { return timedBed{bed, l} }

func (b timedBed) Sleep(d time.Duration) {
	began := b.Now()
	b.Bed.Sleep(d)
	b.late.sleeps++
	over := b.Now() - began - d
	b.late.total, b.late.worst = b.late.total+over, max(b.late.worst, over)
}

func (l *lateness) notes() (notes []string) {
	const toleratedMean, toleratedWorst = 5 * time.Millisecond, 100 * time.Millisecond
	mean := l.total / time.Duration(max(l.sleeps, 1))
	if l.restless {
		notes = append(notes, "The live groups were still changing members when they were measured, as happens on a loaded machine.")
	}
	if mean <= toleratedMean && l.worst <= toleratedWorst {
		return notes
	}
	return append(notes, fmt.Sprintf("The machine was loaded: timers fired %v late on average, and %v at worst. CTRM sends more messages when answers are slow, so its live figures may be too high.",
		mean.Round(100*time.Microsecond), l.worst.Round(time.Millisecond)))
}

// widestGap says where the simulator is furthest from the live peers.
func widestGap(x results.Experiment) (notes []string) {
	widest := -1.0
	for _, measured := range x.Rows {
		for _, simulated := range x.Rows {
			if measured.Mode != results.Live || simulated.Mode != results.Simulated || measured.Metric != "messages" || simulated.Metric != "messages" ||
				measured.Protocol != simulated.Protocol || measured.X != simulated.X {
				continue
			}
			if gap := math.Abs(simulated.Value/measured.Value - 1); gap > widest {
				widest = gap
				notes = []string{fmt.Sprintf("The simulator is furthest from the live peers, by %.0f%%, for %s at %g peers.", 100*gap, measured.Protocol, measured.X)}
			}
		}
	}
	return notes
}

package suites

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/adaptive"
	"github.com/ctrm-project/ctrm/compare/internal/baseline"
	"github.com/ctrm-project/ctrm/compare/internal/model"
	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
)

// The protocols' names.
const (
	ctrm       = model.Name
	ctrmYoung  = "ctrm-young"
	uctPaper   = "uct-paper"
	brk        = "brk"
	brkOrdered = "brk-ordered"
	ums        = "ums"
)

var allProtocols = []string{ctrm, uctPaper, brk, ums, adaptive.Name}

// setting is all that a simulation depends on but the protocol.
type setting struct {
	sim.Config
	replicas int
	// churn is the departures per second, and failRate the share that fail.
	churn, failRate float64
	// documents are those of the workload. With onlyUsedGroups, CTRM's other
	// groups are not run.
	documents      []string
	onlyUsedGroups bool
	// young says that groups have split lately.
	young bool
	// unit is the adaptive protocol's time unit. With 0 it keeps its replicas fixed.
	unit      time.Duration
	placement model.Placement
	witness   protocol.Witness
}

func documentNames(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprint("document-", i)
	}
	return names
}

// payload returns the data of an update: 100 bytes that no other has.
func payload(labels ...any) []byte { return fmt.Appendf(nil, "%-100s", label(labels)) }

// random returns the stream of randomness for one purpose. Each has its own, so
// that how long a protocol takes over one thing does not change another.
func (s setting) random(purpose ...any) *rand.Rand {
	return rand.New(rand.NewPCG(s.Seed, uint64(protocol.KeyOf(label(purpose)))))
}

// definition returns a protocol that runs in both modes.
func (s setting) definition(name string) protocol.Definition {
	cfg := baseline.Config{Replicas: s.replicas, Witness: s.witness}
	switch name {
	case uctPaper:
		return baseline.PaperUCT(cfg)
	case brk:
		return baseline.BRK(cfg)
	case brkOrdered:
		return baseline.OrderedBRK(cfg)
	case ums:
		return baseline.UMS(cfg)
	case adaptive.Name:
		if s.unit == 0 {
			return adaptive.Definition(adaptive.Config{Replicas: s.replicas, Estimator: adaptive.Fixed, Unit: time.Hour})
		}
		return adaptive.Definition(adaptive.Config{Replicas: s.replicas, Unit: s.unit})
	default:
		panic("suites: no protocol " + name)
	}
}

// simulate runs an experiment on one protocol.
func (s setting) simulate(ctx context.Context, name string, experiment func(sim.Network)) error {
	if name != ctrm && name != ctrmYoung {
		return sim.Run(ctx, s.Config, s.definition(name), experiment)
	}
	cfg := model.Config{Replicas: s.replicas, Young: s.young || name == ctrmYoung, Witness: s.witness, Placement: s.placement}
	if s.onlyUsedGroups {
		cfg.Documents = s.documents
	}
	cluster, err := model.New(cfg)
	if err != nil {
		return err
	}
	err = sim.Run(ctx, s.Config, cluster.Definition(), experiment)
	return errors.Join(err, cluster.Close())
}

// population is the peers that have not begun to depart. It follows from the
// seed alone, so it is the same for every protocol.
type population struct{ staying []int }

func (p *population) pick(r *rand.Rand) int { return p.staying[r.IntN(len(p.staying))] }

func (p *population) has(peer int) bool { return slices.Contains(p.staying, peer) }

func everyone(n int) *population {
	p := &population{staying: make([]int, n)}
	for i := range p.staying {
		p.staying[i] = i
	}
	return p
}

func exponential(r *rand.Rand, mean time.Duration) time.Duration {
	return time.Duration(min(r.ExpFloat64()*float64(mean), float64(10_000*time.Hour)))
}

func seconds(s float64) time.Duration { return time.Duration(min(s, 1e8) * float64(time.Second)) }

// replacePeers starts the paper's churn: departures in a Poisson process, each
// for good and each followed by a join.
func (s setting) replacePeers(net sim.Network) *population {
	p, r := everyone(net.Peers()), s.random("churn")
	net.Go(func() {
		for s.churn > 0 {
			net.Sleep(exponential(r, seconds(1/s.churn)))
			i := r.IntN(len(p.staying))
			if leaver := p.staying[i]; r.Float64() < s.failRate {
				net.Fail(leaver)
			} else {
				net.Go(func() { net.Leave(leaver) })
			}
			p.staying[i] = net.Join()
		}
	})
	return p
}

// figures are what one run has measured, by metric.
type figures map[string]float64

// ratio is NaN if there was nothing to count, and so yields no row.
func ratio[A, B int | int64 | float64](part A, whole B) float64 {
	return float64(part) / float64(whole)
}

// cell is one protocol at one x, in several runs.
type cell struct {
	protocol string
	x        float64
	runs     []figures
}

// grid measures each protocol at each x, so many times.
type grid struct {
	step      string
	protocols []string
	xs        []float64
	runs      int
	// skip, if set, leaves cells out.
	skip func(protocol string, x float64) bool
}

func (g grid) measure(ctx context.Context, e *Env, run func(ctx context.Context, protocol string, x float64, seed uint64) (figures, error)) ([]cell, error) {
	var cells []cell
	for _, name := range g.protocols {
		for _, x := range g.xs {
			if g.skip == nil || !g.skip(name, x) {
				cells = append(cells, cell{name, x, make([]figures, g.runs)})
			}
		}
	}
	return cells, e.each(ctx, g.step, len(cells)*g.runs, func(ctx context.Context, i int) (err error) {
		c := cells[i/g.runs]
		c.runs[i%g.runs], err = run(ctx, c.protocol, c.x, e.seed(g.step, c.x, i%g.runs))
		return err
	})
}

// fill adds a row for each of an experiment's metrics to it, from the figure
// that has the metric's name after a prefix.
func fill(x *results.Experiment, mode results.Mode, prefix string, cells []cell) {
	for _, c := range cells {
		for _, metric := range x.Metrics {
			var values []float64
			for _, run := range c.runs {
				if v, ok := run[prefix+metric.Name]; ok {
					values = append(values, v)
				}
			}
			x.Add(c.protocol, mode, c.x, metric.Name, values...)
		}
	}
}

func label(parts []any) string { return fmt.Sprint(parts) }

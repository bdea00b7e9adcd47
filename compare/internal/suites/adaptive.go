package suites

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/ctrm-project/ctrm/compare/internal/adaptive"
	"github.com/ctrm-project/ctrm/compare/internal/results"
)

func init() { byName["adaptive"] = adaptiveSuite }

// thesisScenarios is the thesis's table 5.2.
var thesisScenarios = []thesisScenario{
	{from: 0.2, to: 0.2, replicas: 5},
	{from: 0.5, to: 0.5, replicas: 3},
	{from: 0.5, to: 0.5, replicas: 11},
	{from: 0.2, to: 0.2, replicas: 30},
	{from: 0.5, to: 0.2, ramp: 15, replicas: 7},
	{from: 0.5, to: 0.2, ramp: 100, replicas: 7},
	{from: 0.2, to: 0.5, ramp: 15, replicas: 21},
	{from: 0.2, to: 0.5, ramp: 100, replicas: 21},
}

const (
	thesisTarget = 0.99
	// thesisSettled is how many of the last time units stand for a run's outcome.
	thesisSettled = 50
	// thesisErrorWindow is how many time units the thesis averages its error over.
	thesisErrorWindow = 20
)

// thesisLabels names the metrics of a thesisTrace.
var thesisLabels = map[string]string{
	"availability":   "Share of reads that find the latest value",
	"stale-reads":    "Share of reads that find another value",
	"replicas":       "Replicas that online peers aim for",
	"storage":        "Replicas stored per peer",
	"messages":       "Upkeep messages per time unit",
	"probe-messages": "Messages per time unit that probe",
	"store-messages": "Messages per time unit that add replicas",
	"move-messages":  "Messages per time unit that move replicas",
	"online":         "Share of peers online",
	"estimate":       "Availability that online peers estimate",
	"refresh-rate":   "Refreshment rounds planned per time unit",
	"error":          "Mean distance from 0.99 in the last 20 time units",
}

// thesisMetrics describes metrics, of which the first few go into the summary.
func thesisMetrics(summarised int, names ...string) []results.Metric {
	var metrics []results.Metric
	for i, name := range names {
		metrics = append(metrics, results.Metric{Name: name, Label: thesisLabels[name], Detail: i >= summarised})
	}
	return metrics
}

// thesisCase is a setup and its runs.
type thesisCase struct {
	thesisSetup
	// label seeds the runs. Cases with one label meet the same peers and sessions.
	label  any
	traces []thesisTrace
}

func adaptiveSuite(ctx context.Context, e *Env) ([]results.Experiment, error) {
	// Table 5.1, but for its ten runs, which would take ten minutes.
	base := thesisSetup{
		peers:     or(e.Peers, sized(e, 400, 200)),
		documents: sized(e, 6000, 1500),
		reads:     sized(e, 500, 200),
		units:     200,
	}
	return thesisExperiments(ctx, e, base, sized(e, 4, 1))
}

func thesisExperiments(ctx context.Context, e *Env, base thesisSetup, runs int) ([]results.Experiment, error) {
	var cases []*thesisCase
	plan := func(scenario int, cfg adaptive.Config) *thesisCase {
		c := &thesisCase{thesisSetup: base, label: scenario, traces: make([]thesisTrace, runs)}
		c.scenario, c.protocol = thesisScenarios[scenario-1], cfg
		c.protocol.Replicas = or(e.Replicas, c.scenario.replicas)
		cases = append(cases, c)
		return c
	}
	var immutable, mutable, refreshing []*thesisCase
	for i := range thesisScenarios {
		immutable = append(immutable, plan(i+1, adaptive.Config{Immutable: true}))
		mutable = append(mutable, plan(i+1, adaptive.Config{}))
	}
	averaging := plan(5, adaptive.Config{Immutable: true, Estimator: adaptive.Averaging})
	printed := []*thesisCase{plan(1, adaptive.Config{Immutable: true, AsPrinted: true}), plan(1, adaptive.Config{AsPrinted: true})}
	for _, weight := range []float64{0.1, 0.3, 0.5, 0.7, 0.9} {
		c := plan(4, adaptive.Config{Immutable: true, Refresh: true, MessageWeight: weight})
		c.documents, c.units = base.documents/6, base.units/2
		refreshing = append(refreshing, c)
	}

	err := e.each(ctx, "adaptive", len(cases)*runs, func(ctx context.Context, i int) (err error) {
		c, run := cases[i/runs], i%runs
		c.traces[run], err = c.run(ctx, e.seed("adaptive", c.label, run))
		return err
	})
	if err != nil {
		return nil, err
	}

	experiments := []results.Experiment{settledExperiment(immutable, mutable)}
	for i, c := range slices.Concat(immutable, mutable) {
		experiments = append(experiments, scenarioExperiment(i%len(immutable)+1, c))
	}
	return append(experiments, estimatorsExperiment(immutable[4], averaging), probesExperiment([]*thesisCase{immutable[0], mutable[0]}, printed), refreshmentExperiment(refreshing)), nil
}

func settledExperiment(immutable, mutable []*thesisCase) results.Experiment {
	s := immutable[0]
	x := results.Experiment{
		Suite: "adaptive", Name: "settled", XLabel: "Scenario", Discrete: true,
		Title: fmt.Sprintf("Each scenario over its last %d time units", thesisSettled),
		Metrics: thesisMetrics(4, "availability", "replicas", "storage", "messages",
			"stale-reads", "online", "estimate", "probe-messages", "store-messages", "move-messages"),
		Method: fmt.Sprintf("The scenarios of table 5.2 in Knežević's thesis, with %d peers and %d documents for %d time units. "+
			"Peers aim for 99%% availability, with 30 probes, a history of 15 time units and clusters of 3. "+
			"Documents are stored while all peers are online. From then on a session lasts a Poisson number of time units, 3 on average. "+
			"In each time unit the online peers do their upkeep, %d random documents are read at random online peers, "+
			"and then each mutable document is updated with a chance of 10%%, if the updating peer finds its latest value.\n\n"+
			"This suite counts no routing, and has a simulator of its own: a request reaches the responsible peer at once. "+
			"A message is a request or a reply between two peers; those of reads and updates are left out. "+
			"A read counts as available if it returns the last acknowledged value. "+
			"Storage is averaged over all peers, online or not.\n\n"+
			"The thesis expects 21 replicas where 20%% of peers end up online (scenarios 1, 4, 5 and 6) and 7 where 50%% do. "+
			"Peers store more than they aim for, since several may make the same replica while its holder is offline.",
			s.peers, s.documents, s.units, s.reads),
	}
	for i := range immutable {
		immutable[i].addSettled(&x, adaptive.Name, float64(i+1))
		mutable[i].addSettled(&x, adaptive.Name+"-mutable", float64(i+1))
	}
	return x
}

func scenarioExperiment(number int, c *thesisCase) results.Experiment {
	s, name, kind := c.scenario, fmt.Sprintf("scenario-%d", number), "immutable"
	if !c.protocol.Immutable {
		name, kind = name+"-mutable", "mutable"
	}
	online, ramp := fmt.Sprintf("%.0f%%", 100*s.from), ""
	if s.ramp > 0 {
		online += fmt.Sprintf(" to %.0f%%", 100*s.to)
		ramp = fmt.Sprintf("The share of peers online changes evenly from time unit %d to %d. ", thesisRampStart, thesisRampStart+s.ramp)
	}
	x := results.Experiment{
		Suite: "adaptive", Name: name, XLabel: "Time unit",
		Title:   fmt.Sprintf("Scenario %d: %s of peers online, %s documents", number, online, kind),
		Metrics: thesisMetrics(0, "availability", "replicas", "storage", "messages"),
		Method: fmt.Sprintf("Documents start with %d replicas. %sRequests reach the responsible peer at once, with no routing. "+
			"The experiment “settled” gives the rest of the method.", c.protocol.Replicas, ramp),
	}
	x.Metrics[3].Log = true
	c.addSeries(&x, adaptive.Name)
	return x
}

func estimatorsExperiment(regression, averaging *thesisCase) results.Experiment {
	x := results.Experiment{
		Suite: "adaptive", Name: "regression-vs-averaging", XLabel: "Time unit",
		Title:   "Regression against averaging while peers leave",
		Metrics: thesisMetrics(1, "error", "availability", "estimate"),
		Method: fmt.Sprintf("The thesis's figure 5.10: scenario 5, with no routing, once with each estimator. "+
			"Both meet the same sessions and keep the same length of history. "+
			"The share of peers online falls from 50%% to 20%% between time units %d and %d.",
			thesisRampStart, thesisRampStart+regression.scenario.ramp),
	}
	for _, trace := range slices.Concat(regression.traces, averaging.traces) {
		var distances []float64
		for _, value := range trace["availability"] {
			distances = append(distances, math.Abs(value-thesisTarget))
			trace["error"] = append(trace["error"], meanOfLast(thesisErrorWindow, distances))
		}
	}
	regression.addSeries(&x, adaptive.Name)
	averaging.addSeries(&x, adaptive.Name+"-averaging")
	return x
}

func probesExperiment(mended, printed []*thesisCase) results.Experiment {
	x := results.Experiment{
		Suite: "adaptive", Name: "probing", XLabel: "Time unit",
		Title:   "Probing as in all other experiments, and as the thesis prints it",
		Metrics: thesisMetrics(0, "estimate", "replicas", "availability", "storage"),
		Method: "Scenario 1, with no routing and 20% of peers online, always on the same sessions. " +
			"The thesis probes any replica key, and takes each to have one copy, but keys that were added later have several. " +
			"It also ignores a probe that meets an older version, though the holder of the latest is then offline. Both overestimate the peers. " +
			"All other experiments probe only the first two keys, and count an older version as a miss.",
	}
	for i, kind := range []string{"", "-mutable"} {
		mended[i].addSeries(&x, adaptive.Name+kind)
		printed[i].addSeries(&x, adaptive.Name+kind+"-printed")
	}
	return x
}

func refreshmentExperiment(cases []*thesisCase) results.Experiment {
	x := results.Experiment{
		Suite: "adaptive", Name: "refreshment", XLabel: "Weight of messages",
		Title:   "Refreshment rounds and the cost optimiser",
		Metrics: thesisMetrics(5, "availability", "replicas", "refresh-rate", "storage", "messages"),
		Method: fmt.Sprintf("Scenario 4, with no routing and %d documents, over the last %d of %d time units. "+
			"Each peer picks the number of replicas and the period of its refreshment rounds that the model in Knežević's paper "+
			"finds cheapest for 99%% availability. The cost gives messages the weight on the x axis, and storage the rest. "+
			"The model only guides the peers: the figures are counted.", cases[0].documents, thesisSettled, cases[0].units),
	}
	for _, c := range cases {
		c.addSettled(&x, adaptive.Name, c.protocol.MessageWeight)
	}
	return x
}

// addSeries adds each of the experiment's metrics in each time unit.
func (c *thesisCase) addSeries(x *results.Experiment, protocol string) {
	for unit := range c.units {
		c.add(x, protocol, float64(unit+1), func(values []float64) float64 { return values[unit] })
	}
}

// addSettled adds the outcome of each of the experiment's metrics.
func (c *thesisCase) addSettled(x *results.Experiment, protocol string, at float64) {
	c.add(x, protocol, at, func(values []float64) float64 { return meanOfLast(thesisSettled, values) })
}

func (c *thesisCase) add(x *results.Experiment, protocol string, at float64, pick func([]float64) float64) {
	for _, metric := range x.Metrics {
		var runs []float64
		for _, trace := range c.traces {
			runs = append(runs, pick(trace[metric.Name]))
		}
		x.Add(protocol, results.Simulated, at, metric.Name, runs...)
	}
}

func meanOfLast(n int, values []float64) float64 {
	values = values[max(len(values)-n, 0):]
	var sum float64
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}

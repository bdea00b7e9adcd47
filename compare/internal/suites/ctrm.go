package suites

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
	"github.com/ctrm-project/ctrm/internal/peer"
)

func init() { byName["ctrm"] = paperSuite }

// paper is the suite of the CTRM paper's figures.
type paper struct {
	*Env
	// base is the paper's section 7.1, but for what the user has set.
	base setting
	runs int
}

func paperSuite(ctx context.Context, e *Env) (all []results.Experiment, err error) {
	p := paper{Env: e, runs: sized(e, 3, 1), base: setting{
		Config:   sim.Config{Peers: or(e.Peers, 10_000), Latency: or(e.Latency, 100*time.Millisecond), Bandwidth: 56_000},
		replicas: or(e.Replicas, 10), churn: or(e.Churn, 1), failRate: or(e.FailRate, 0.05), onlyUsedGroups: true,
	}}
	for _, part := range []func(context.Context) ([]results.Experiment, error){
		p.byPeers, p.byReplicas, p.background, p.continuity, p.consistency, p.partition,
	} {
		some, err := part(ctx)
		if err != nil {
			return nil, err
		}
		all = append(all, some...)
	}
	return all, nil
}

func (s setting) with(seed uint64, documents int) setting {
	s.Seed, s.documents = seed, documentNames(documents)
	return s
}

func (s setting) describe(peers string) string {
	return fmt.Sprintf("%s peers, %d replicas, %v of latency and %g kbit/s between two peers, and departures at a rate of %g a second, each followed by a join. %g%% of them are failures.",
		peers, s.replicas, s.Latency, s.Bandwidth/1000, s.churn, 100*s.failRate)
}

// sizes returns shares of the largest network, as numbers of peers.
func (p paper) sizes(shares ...float64) (xs []float64) {
	for _, share := range shares {
		xs = append(xs, float64(max(int(share*float64(p.base.Peers)), min(p.base.Peers, 16))))
	}
	return slices.Compact(xs)
}

// costs creates the documents, lets churn work on them, and measures requests.
func (p paper) costs(ctx context.Context, s setting, name string) (f figures, err error) {
	err = s.simulate(ctx, name, func(net sim.Network) {
		c := costing{setting: s, bed: net, peers: s.replacePeers(net), together: true, quiet: 2 * time.Second}
		c.create()
		net.Sleep(sized(p.Env, time.Minute, 45*time.Second) - net.Now())
		f = c.measure()
	})
	return f, err
}

const costsMethod = "Each document exists before it is measured. A random peer with an empty location cache updates it (cold) and does so again (warm); " +
	"another reads it twice in the same way. A request is charged with every foreground message until the network is quiet, so also with those that follow its answer. " +
	"Times are those of the requests that succeed; a read that returns old data does not."

func (p paper) byPeers(ctx context.Context) ([]results.Experiment, error) {
	documents := sized(p.Env, 30, 12)
	cells, err := grid{
		step: "ctrm: costs by peers", protocols: append(slices.Clone(allProtocols), ctrmYoung), runs: p.runs,
		xs: p.sizes(sized(p.Env, []float64{0.1, 0.2, 0.4, 0.6, 0.8, 1}, []float64{0.1, 0.4, 1})...),
	}.measure(ctx, p.Env, func(ctx context.Context, name string, peers float64, seed uint64) (figures, error) {
		s := p.base.with(seed, documents)
		s.Peers = int(peers)
		return p.costs(ctx, s, name)
	})
	method := fmt.Sprintf("%s Each run has %d documents.\n\n%s\n\n"+
		"ctrm is a cluster whose groups split more than 48 hours ago. In ctrm-young the DHT still has the records of the groups that have split, "+
		"and a cold request whose first question goes unanswered for a second goes on to read them all. adaptive keeps its number of replicas fixed here.",
		p.base.describe(fmt.Sprint("Up to ", p.base.Peers)), documents, costsMethod)
	experiment := func(name, title, prefix string, metrics []results.Metric) results.Experiment {
		x := results.Experiment{Suite: "ctrm", Name: name, Title: title, Method: method, XLabel: "Peers", Metrics: metrics}
		fill(&x, results.Simulated, prefix, cells)
		method = "The same runs as for update-cost."
		return x
	}
	return []results.Experiment{
		experiment("update-cost", "Messages per update (the paper's figure 4)", ofUpdates, messageMetrics("update")),
		experiment("update-time", "Time of an update (figure 5)", ofUpdates, timeMetrics("update")),
		experiment("retrieval-cost", "Messages per read", ofReads, messageMetrics("read")),
		experiment("retrieval-time", "Time of a read (figure 6)", ofReads, timeMetrics("read")),
	}, err
}

func (p paper) byReplicas(ctx context.Context) ([]results.Experiment, error) {
	documents := sized(p.Env, 20, 8)
	cells, err := grid{
		step: "ctrm: costs by replicas", protocols: []string{ctrm, uctPaper, brk, ums}, runs: p.runs,
		xs: sized(p.Env, []float64{5, 10, 15, 20, 25, 30}, []float64{5, 15, 30}),
		skip: func(name string, replicas float64) bool {
			return name == ctrm && replicas > peer.MaxReplicas || name == uctPaper && replicas > protocol.Neighbourhood
		},
	}.measure(ctx, p.Env, func(ctx context.Context, name string, replicas float64, seed uint64) (figures, error) {
		s := p.base.with(seed, documents)
		s.replicas = int(replicas)
		return p.costs(ctx, s, name)
	})
	x := results.Experiment{
		Suite: "ctrm", Name: "retrieval-time-replicas", Title: "Time of a read, by the number of replicas (figure 7)", XLabel: "Replicas", Metrics: timeMetrics("read"),
		Method: fmt.Sprintf("As for figure 6, at %d peers and with %d documents. The product allows at most %d replicas, and a group of uct-paper is drawn from %d neighbours, so their lines end early. "+
			"BRK fetches its replicas all at once.", p.base.Peers, documents, peer.MaxReplicas, protocol.Neighbourhood),
	}
	fill(&x, results.Simulated, ofReads, cells)
	return []results.Experiment{x}, err
}

func (p paper) background(ctx context.Context) ([]results.Experiment, error) {
	const documents = 100
	window := sized(p.Env, 20*time.Second, 5*time.Second)
	cells, err := grid{
		step: "ctrm: background", protocols: []string{ctrm, uctPaper, brk, ums}, runs: p.runs, xs: p.sizes(0.05, 0.1, 0.2),
	}.measure(ctx, p.Env, func(ctx context.Context, name string, peers float64, seed uint64) (f figures, err error) {
		s := p.base.with(seed, documents)
		s.Peers, s.onlyUsedGroups = int(peers), false
		err = s.simulate(ctx, name, func(net sim.Network) {
			costing{setting: s, bed: net, peers: everyone(s.Peers), together: true, quiet: time.Second}.create()
			s.replacePeers(net)
			before := net.Traffic()
			net.Sleep(window)
			traffic := net.Traffic().Since(before)
			f = figures{"messages": ratio(traffic.Background, peers*window.Seconds()), "overlay-messages": ratio(traffic.Overlay, peers*window.Seconds())}
		})
		return f, err
	})
	x := results.Experiment{
		Suite: "ctrm", Name: "background", Title: "Traffic while nobody updates or reads", XLabel: "Peers",
		Metrics: []results.Metric{
			{Name: "messages", Label: "Background messages per peer and second"},
			{Name: "overlay-messages", Label: "Messages of joins per peer and second", Detail: true},
		},
		Method: fmt.Sprintf("%s The network holds %d documents and is watched for %v, with every group running. "+
			"CTRM's alive messages, heartbeats and check-ups do not depend on the number of documents. uct-paper's alive messages, one a second from each holder of each document, grow with it.",
			p.base.describe("So many"), documents, window),
	}
	fill(&x, results.Simulated, "", cells)
	return []results.Experiment{x}, err
}

var ledgerMetrics = []results.Metric{
	{Name: "rate", Label: "Share of updates with continuous timestamps"},
	{Name: "update-success", Label: "Share of updates that are acknowledged", Detail: true},
	{Name: "repeats", Label: "Updates whose timestamp another has too", Detail: true},
	{Name: "gaps", Label: "Updates that follow a gap", Detail: true},
	{Name: "updates", Label: "Committed updates", Detail: true},
}

const ledgerMethod = "An update counts as committed if its requester was told so, or if any holder stored it as committed. Sorted by timestamp, it is continuous if its timestamp is one above the one before."

func (p paper) continuity(ctx context.Context) (all []results.Experiment, err error) {
	documents, length := sized(p.Env, 10, 5), sized(p.Env, 2*time.Minute, time.Minute)
	for _, x := range []struct {
		name, title, why string
		peers            int
	}{
		{"continuity", "Continuity of timestamps (figure 8)", "Among so many peers, few failures hit a responsible one.", p.base.Peers},
		{"continuity-small", "Continuity of timestamps in a small network", "The same churn among fewer peers hits responsible ones far more often.", int(p.sizes(0.02)[0])},
	} {
		base := p.base
		base.Peers = x.peers
		cells, err := grid{
			step: "ctrm: " + x.name, protocols: []string{ctrm, uctPaper, ums}, runs: p.runs,
			xs: sized(p.Env, []float64{0.05, 0.1, 0.2, 0.5, 0.9}, []float64{0.05, 0.2, 0.5}),
		}.measure(ctx, p.Env, func(ctx context.Context, name string, failRate float64, seed uint64) (f figures, err error) {
			s, l := base.with(seed, documents), ledger{}
			s.failRate, s.witness = failRate, l.note
			err = s.simulate(ctx, name, func(net sim.Network) { f = s.continuity(net, l, length) })
			return f, err
		})
		if err != nil {
			return nil, err
		}
		experiment := results.Experiment{
			Suite: "ctrm", Name: x.name, Title: x.title, XLabel: "Share of departures that are failures", Metrics: ledgerMetrics,
			Method: fmt.Sprintf("%d peers, and departures at a rate of %g a second. Two writers update each of %d documents for %v. %s\n\n%s\n\n"+
				"After a failure, UMS restarts its counter at the highest timestamp among the replicas, which is the best case for its continuity.",
				x.peers, base.churn, documents, length, x.why, ledgerMethod),
		}
		fill(&experiment, results.Simulated, "", cells)
		all = append(all, experiment)
	}
	return all, nil
}

func (p paper) consistency(ctx context.Context) ([]results.Experiment, error) {
	trials, readers := sized(p.Env, 8, 5), sized(p.Env, 50, 20)
	cells, err := grid{
		step: "ctrm: consistency", protocols: []string{ctrm, uctPaper, brk, brkOrdered, ums}, runs: p.runs,
		xs: sized(p.Env, []float64{1, 2, 3, 4, 5, 6, 7, 8}, []float64{1, 2, 4, 8}),
	}.measure(ctx, p.Env, func(ctx context.Context, name string, updaters float64, seed uint64) (f figures, err error) {
		s := p.base.with(seed, trials)
		err = s.simulate(ctx, name, func(net sim.Network) { f = s.consistency(net, s.replacePeers(net), int(updaters), readers) })
		return f, err
	})
	x := results.Experiment{
		Suite: "ctrm", Name: "consistency", Title: "Consistency after concurrent updates (figure 9)", XLabel: "Concurrent updaters",
		Metrics: []results.Metric{{Name: "rate", Label: "Share of trials in which all readers agree"}, {Name: "read-success", Label: "Share of reads that get data", Detail: true}},
		Method: fmt.Sprintf("%s In each of a run's %d trials, random peers update one document at once, and when all have their answer %d random peers read it. "+
			"The trial is consistent if all that get data get the same, and that is one of the updates.\n\n"+
			"Of replicas with equal versions, a reader of brk takes the first to arrive. brk-ordered takes the one under the first key, a rule that the paper does not give it: "+
			"its readers then agree for as long as that replica is within reach, though the replicas still differ.",
			p.base.describe(fmt.Sprint(p.base.Peers)), trials, readers),
	}
	fill(&x, results.Simulated, "", cells)
	return []results.Experiment{x}, err
}

func (p paper) partition(ctx context.Context) ([]results.Experiment, error) {
	peers, documents := min(p.base.Peers, 100), sized(p.Env, 10, 5)
	cells, err := grid{
		step: "ctrm: partition", protocols: []string{ctrm, uctPaper}, runs: p.runs, xs: []float64{0.1, 0.3, 0.5},
	}.measure(ctx, p.Env, func(ctx context.Context, name string, share float64, seed uint64) (f figures, err error) {
		s, l := p.base.with(seed, documents), ledger{}
		s.Peers, s.witness = peers, l.note
		err = s.simulate(ctx, name, func(net sim.Network) { f = s.partition(net, l, share) })
		return f, err
	})
	x := results.Experiment{
		Suite: "ctrm", Name: "partition", Title: "Timestamps issued twice in a partition", XLabel: "Share of peers cut off",
		Metrics: []results.Metric{
			{Name: "repeats", Label: "Updates whose timestamp another has too"},
			{Name: "updates", Label: "Committed updates"},
		},
		Method: fmt.Sprintf("%d peers, none of which departs. Some are cut off from the rest for 60 of 90 seconds, and each of %d documents has a writer on either side. "+
			"An update counts as committed if its requester was told so, or if any holder stored it as committed.", peers, documents),
	}
	fill(&x, results.Simulated, "", cells)
	return []results.Experiment{x}, err
}

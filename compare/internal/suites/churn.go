package suites

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
)

func init() { byName["churn"] = churnSuite }

// maxChurnPeers bounds a network in which every group runs for many minutes.
const maxChurnPeers = 500

// sessions is a network whose peers go offline and return with their storage.
type sessions struct {
	setting
	// availability is the share of a cycle, on average, for which a peer is online.
	availability float64
	cycle        time.Duration
	// Requests are made from warmUp on, for length, and every period.
	warmUp, length, period time.Duration
}

func churnSuite(ctx context.Context, e *Env) ([]results.Experiment, error) {
	base := sessions{
		setting: setting{
			Config:   sim.Config{Peers: min(or(e.Peers, sized(e, 100, 60)), maxChurnPeers), Latency: or(e.Latency, 50*time.Millisecond)},
			replicas: or(e.Replicas, 10), failRate: or(e.FailRate, 1),
		},
		cycle: sized(e, 10*time.Minute, 5*time.Minute), period: 30 * time.Second,
	}
	base.warmUp, base.length = base.cycle/2, base.cycle/2
	if e.Churn != nil {
		base.cycle = seconds(float64(base.Peers) / *e.Churn)
	}
	documents := sized(e, 20, 10)
	cells, err := grid{
		step: "churn", protocols: allProtocols, runs: sized(e, 3, 1),
		xs: sized(e, []float64{0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99}, []float64{0.2, 0.5, 0.8, 0.99}),
	}.measure(ctx, e, func(ctx context.Context, name string, availability float64, seed uint64) (f figures, err error) {
		s := base
		s.setting, s.availability = s.with(seed, documents), availability
		s.unit = max(seconds(availability*s.cycle.Seconds()/3), time.Second)
		err = s.simulate(ctx, name, func(net sim.Network) { f = s.measure(net) })
		return f, err
	})
	x := results.Experiment{
		Suite: "churn", Name: "availability", Title: "All protocols, as peers come and go", XLabel: "Share of the time for which a peer is online",
		Metrics: []results.Metric{
			{Name: "update-success", Label: "Share of updates that are acknowledged"},
			{Name: "read-success", Label: "Share of reads that get data"},
			{Name: "stale-reads", Label: "Share of answered reads that are stale"},
			{Name: "lost-updates", Label: "Share of documents whose last update is lost"},
			{Name: "messages", Label: "Foreground messages per request", Detail: true},
			{Name: "background-messages", Label: "Background messages per online peer and second", Detail: true},
			{Name: "storage", Label: "Replicas stored per document, online or not", Detail: true},
		},
		Method: fmt.Sprintf("%d peers, %d replicas (at first, for adaptive) and %v of latency. A peer's times online and offline are exponential, and together last %v on average. "+
			"%g%% of departures are failures, and a peer returns with its storage. The %d documents are created while all peers are online. "+
			"After %v of churn, and for %v, each is updated and then read every %v, from random online peers that keep their location caches.\n\n"+
			"A read is stale if it returns something older than the last update acknowledged before it. At the end all peers return, and a minute later each document is read: "+
			"its last acknowledged update is lost if the read returns something older, or nothing. CTRM's reads are linearizable; its stale reads, which need no majority, are not measured.",
			base.Peers, base.replicas, base.Latency, base.cycle.Round(time.Second), 100*base.failRate, documents, base.warmUp, base.length, base.period),
	}
	fill(&x, results.Simulated, "", cells)
	return []results.Experiment{x}, err
}

// comeAndGo runs the peers' sessions until a time, when all return. Each peer
// keeps to its own timetable, however long a protocol takes to leave.
func (s sessions) comeAndGo(net sim.Network, until time.Duration) *population {
	p := everyone(s.Peers)
	for peer := range s.Peers {
		net.Go(func() {
			r := s.random("sessions", peer)
			draw := func(share float64) time.Duration {
				return min(exponential(r, seconds(share*s.cycle.Seconds())), until-net.Now())
			}
			for net.Sleep(draw(s.availability)); net.Now() < until; net.Sleep(draw(s.availability)) {
				p.away(net, peer, r.Float64() < s.failRate, draw(1-s.availability))
			}
		})
	}
	return p
}

// away takes a peer offline, and brings it back after a time.
func (p *population) away(net sim.Network, peer int, fails bool, length time.Duration) {
	p.staying = slices.DeleteFunc(p.staying, func(other int) bool { return other == peer })
	if fails {
		net.Fail(peer)
	} else {
		net.Go(func() { net.Leave(peer) })
	}
	net.Sleep(length)
	net.Fail(peer) // if it is still leaving
	net.Return(peer)
	p.staying = append(p.staying, peer)
}

// history is the updates of one document, which follow one another.
type history struct {
	attempts [][]byte
	// since is the place in attempts of the last that was acknowledged.
	since int
}

// current reports whether data is the last acknowledged update, or a later one
// whose outcome its requester did not learn.
func (h *history) current(data []byte) bool {
	return slices.ContainsFunc(h.attempts[h.since:], func(attempt []byte) bool { return bytes.Equal(attempt, data) })
}

// share counts how often something holds.
type share struct{ yes, all int }

func (c *share) count(yes bool) {
	if c.all++; yes {
		c.yes++
	}
}

func (c *share) value() float64 { return ratio(c.yes, c.all) }

func (s sessions) measure(net sim.Network) figures { return s.measureUnder(net, s.comeAndGo) }

// measureUnder runs the workload while churn moves the peers, up to the time it is given.
func (s sessions) measureUnder(net sim.Network, churn func(sim.Network, time.Duration) *population) figures {
	const creation = 30 * time.Second
	costing{setting: s.setting, bed: net, peers: everyone(s.Peers), together: true, quiet: time.Second}.create()
	net.Sleep(creation - net.Now())
	begin := creation + s.warmUp
	peers := churn(net, begin+s.length)
	net.Sleep(begin - net.Now())

	var updated, answered, stale, lost share
	var online, stored, samples int
	before, histories := net.Traffic(), make([]history, len(s.documents))
	net.Go(func() {
		for ; net.Now() < begin+s.length; net.Sleep(s.period) {
			samples, online = samples+1, online+len(peers.staying)
			for peer := range s.Peers {
				stored += net.Protocol(peer).Stored()
			}
		}
	})
	net.Parallel(len(s.documents), func(d int) {
		document, h := s.documents[d], &histories[d]
		h.attempts = [][]byte{payload(document)}
		// requester waits for a request's time, and returns an online peer.
		requester := func(at time.Duration) (int, bool) {
			if net.Sleep(at - net.Now()); len(peers.staying) == 0 {
				return 0, false
			}
			return peers.pick(s.random("requester", d, at)), true
		}
		offset := s.period / 2 * time.Duration(d) / time.Duration(len(s.documents))
		for at := begin + offset; at < begin+s.length; at += s.period {
			if peer, ok := requester(at); ok {
				h.attempts = append(h.attempts, payload(document, at))
				_, err := net.Update(peer, document, payload(document, at))
				if err == nil {
					h.since = len(h.attempts) - 1
				}
				if !void(err) {
					updated.count(err == nil)
				}
			}
			if peer, ok := requester(at + s.period/2); ok {
				v, err := net.Read(peer, document)
				if err == nil {
					stale.count(!h.current(v.Data))
				}
				if !void(err) {
					answered.count(err == nil)
				}
			}
		}
	})
	traffic, watched := net.Traffic().Since(before), net.Now()-begin

	net.Sleep(time.Minute)
	net.Parallel(len(s.documents), func(d int) {
		for try := range 3 {
			if v, err := net.Read(s.random("auditor", d, try).IntN(s.Peers), s.documents[d]); err == nil {
				lost.count(!histories[d].current(v.Data))
				return
			}
		}
		lost.count(true)
	})
	return figures{
		"update-success": updated.value(), "read-success": answered.value(), "stale-reads": stale.value(), "lost-updates": lost.value(),
		"messages":            ratio(traffic.Foreground, updated.all+answered.all),
		"background-messages": ratio(traffic.Background, ratio(max(online, 1), samples)*watched.Seconds()),
		"storage":             ratio(stored, samples*len(s.documents)),
	}
}

package suites

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/adaptive"
	"github.com/ctrm-project/ctrm/compare/internal/model"
	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// The population of the mixed experiment. Of six peers, one is a server, three are
// at work for some hours of the day, and two come and go at any hour. Together
// they are online half the time.
const (
	serverShare              = 0.95
	atWorkShare, atHomeShare = 0.9, 0.1
	workHours                = 10
	casualShare              = 0.375
	// cycleHours is the mean of a session and a downtime together.
	cycleHours = 4
	// pastDays is how long the peers have existed before the simulation.
	pastDays = 7
)

const (
	mixedTarget = 0.999
	// allOnline is for how long every peer is online at first, so that groups form.
	allOnline = 5 * time.Minute
)

// rhythms is a network whose peers keep hours of their own, on a shortened day.
type rhythms struct {
	sessions
	day time.Duration
}

func mixedExperiment(ctx context.Context, e *Env) ([]results.Experiment, error) {
	base := rhythms{day: sized(e, 48*time.Minute, 24*time.Minute)}
	base.Peers, base.Latency = min(or(e.Peers, sized(e, 60, 24)), maxChurnPeers), or(e.Latency, 50*time.Millisecond)
	base.replicas, base.period = or(e.Replicas, 3), time.Minute
	base.warmUp, base.length = allOnline+base.day/2, sized(e, base.day, base.day/2)
	base.unit = cycleHours * base.day / availability.Slots / 2 / 3
	documents := sized(e, 30, 12)
	cells, err := grid{
		step: "placement: mixed", protocols: []string{"majority", "awake", "closest", adaptive.Name, "closest-sized", "majority-fixed"},
		xs: []float64{0.5}, runs: sized(e, 3, 1),
		skip: func(name string, _ float64) bool { return e.Quick && strings.Contains(name, "-") },
	}.measure(ctx, e, func(ctx context.Context, name string, _ float64, seed uint64) (f figures, err error) {
		s, protocol := base, name
		s.setting = s.with(seed, documents)
		if name != adaptive.Name {
			policy, _, _ := strings.Cut(name, "-")
			protocol, s.placement = ctrm, model.Placement{Policy: policy, Day: s.day, Start: s.start(), Characters: s.character}
			if name == "majority" || name == "closest-sized" {
				s.replicas, s.placement.Target, s.placement.MaxReplicas = s.replicas|1, mixedTarget, 15
			}
		}
		f = figures{}
		err = s.simulate(ctx, protocol, func(net sim.Network) {
			for metric, value := range s.measureUnder(net, s.keepHours) {
				f[strings.ReplaceAll(metric, "-", "_")] = value
			}
		})
		return f, err
	})
	x := results.Experiment{
		Suite: "placement", Name: "mixed", Title: "Policies on peers with unequal uptimes and daily rhythms",
		XLabel: "Mean share of the time for which a peer is online", Discrete: true,
		Metrics: []results.Metric{
			{Name: "update_success", Label: "Share of updates that are acknowledged"},
			{Name: "stale_reads", Label: "Share of answered reads that are stale"},
			{Name: "lost_updates", Label: "Share of documents whose last update is lost"},
			{Name: "storage", Label: "Replicas stored per document, online or not"},
			{Name: "messages", Label: "Foreground messages per request"},
			{Name: "background_messages", Label: "Background messages per online peer and second"},
			{Name: "read_success", Label: "Share of reads that get data", Detail: true},
		},
		Method: fmt.Sprintf("%d peers and %v of latency. A sixth of them are online %g%% of the time. Half are online %g%% of %d working hours, which start within an hour of 0, 8 or 16 o'clock, "+
			"and %g%% of the other hours. A third are online %g%% of any hour. Sessions and downtimes are exponential and together last %d hours; every departure is a failure. "+
			"A day lasts %v and CTRM's timers are not shortened, so replacing a member takes a far larger part of a session than it would in real days.\n\n"+
			"Each peer starts with its own record of %d earlier days, and policies see only what peers tell each other. All are online for the first %v, and then take up their hours one by one. "+
			"From %v on, and for %v, each of %d documents is updated and read every %v from random online peers; the churn suite says what counts as stale and lost.\n\n"+
			"Groups have %d voters, but for majority and closest-sized, whose size adapts to a target of %v, up to 15.",
			base.Peers, base.Latency, 100*serverShare, 100*atWorkShare, workHours, 100*atHomeShare, 100*casualShare, cycleHours, base.day,
			pastDays, allOnline, base.warmUp, base.length, documents, base.period, base.replicas, mixedTarget),
	}
	fill(&x, results.Simulated, "", cells)
	return []results.Experiment{x}, err
}

// start is the peers' clock when the simulation begins. Their past begins at the
// first midnight after zero.
func (s rhythms) start() time.Duration { return (1 + pastDays) * s.day }

// timetable calls spell for each of a peer's spells, online or not, from the start
// of its past, until spell returns false. It depends on the seed alone.
func (s rhythms) timetable(peer int, spell func(end time.Duration, online bool) bool) {
	r, hour := s.random("rhythm", peer), s.day/availability.Slots
	shares := availability.Steady(casualShare)
	switch peer % 6 {
	case 0:
		shares = availability.Steady(serverShare)
	case 1, 2, 3:
		shares = availability.Steady(atHomeShare)
		first := 8*(peer%6) + r.IntN(3) - 1
		for i := range workHours {
			shares[(first+i)%availability.Slots] = atWorkShare
		}
	}
	online := r.Float64() < float64(shares[0])
	for at := s.day; ; {
		share := float64(shares[availability.Slot(at, s.day)])
		if !online {
			share = 1 - share
		}
		// An exponential spell can be drawn afresh at each hour.
		nextHour := at - at%hour + hour
		if at += exponential(r, seconds(share*cycleHours*hour.Seconds())); at >= nextHour {
			at = nextHour
			continue
		}
		if !spell(at, online) {
			return
		}
		online = !online
	}
}

func (s rhythms) character(peer int) (c model.Character) {
	c.Uptime.Until = s.day
	s.timetable(peer, func(end time.Duration, online bool) bool {
		c.Uptime.Extend(min(end, s.start()), s.day, online)
		return end < s.start()
	})
	return c
}

// keepHours runs the peers' timetables until a time, when all return.
func (s rhythms) keepHours(net sim.Network, until time.Duration) *population {
	p := everyone(s.Peers)
	for peer := range s.Peers {
		net.Go(func() {
			net.Sleep(allOnline + time.Duration(s.random("first", peer).Int64N(int64(s.day/4))) - net.Now())
			s.timetable(peer, func(end time.Duration, online bool) bool {
				if wait := min(end-s.start(), until) - net.Now(); wait > 0 && online {
					net.Sleep(wait)
				} else if wait > 0 {
					p.away(net, peer, true, wait)
				}
				return net.Now() < until
			})
		})
	}
	return p
}

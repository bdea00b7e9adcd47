// Package awake repeats the experiment of chapter 6 of Hassanzadeh-Nazarabadi's
// thesis (2017): one owner learns when peers are online, places replicas once,
// and they stay there. It owns the churn models and the rival policies. The
// vectors, their learning and Awake itself are the product's own.
//
// As in the thesis, time passes in hours and no message is simulated.
package awake

import (
	"math"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

const (
	day = 24 * time.Hour
	// learning is the hours before the owner places its replicas, and lifetime
	// those of the whole run.
	learning = 2 * 24
	lifetime = 90 * 24
)

// Weibull is a distribution of hours. With a shape of 1 it is exponential.
type Weibull struct{ Scale, Shape float64 }

func (w Weibull) draw(r *rand.Rand) float64 { return w.Scale * math.Pow(r.ExpFloat64(), 1/w.Shape) }

// Churn is a model of sessions and of the downtimes between them.
type Churn struct {
	Session, Downtime Weibull
	// Unequal gives each peer a factor of its own on its downtimes: e to the power
	// of a standard normal number.
	Unequal bool
}

// The models of the thesis's table 6.1. The scale of the moderate one's downtime
// is that which gives the table's mean; with the printed 0.65 the mean would be
// 3.6 hours, against the 1.01 that the thesis measured.
var (
	High     = Churn{Session: Weibull{0.35, 0.34}, Downtime: Weibull{0.179, 0.34}}
	Moderate = Churn{Session: Weibull{0.69, 0.59}, Downtime: Weibull{0.179, 0.34}}
	Low      = Churn{Session: Weibull{1 / 0.118, 1}, Downtime: Weibull{1 / 0.017, 1}}
)

// life is one peer's sessions.
type life struct {
	// changes has the hours at which it goes offline and online in turn.
	changes []float64
	// later is the share of the time after learning for which it is online.
	later float64
}

func (c Churn) live(r *rand.Rand) (l life) {
	factor := 1.0
	if c.Unequal {
		factor = math.Exp(r.NormFloat64())
	}
	for at := 0.0; at < lifetime; {
		left := at + c.Session.draw(r)
		back := left + factor*c.Downtime.draw(r)
		if at <= learning {
			l.changes = append(l.changes, left, back)
		}
		l.later += max(0, min(left, lifetime)-max(at, learning)) / (lifetime - learning)
		at = back
	}
	return l
}

// record brings a peer's own record up to the end of an hour. It reports whether
// the peer was online at any time in that hour, and whether it is at the end.
func (l *life) record(u *availability.Uptime, hour int) (during, atEnd bool) {
	clock := func(hours float64) time.Duration { return day + time.Duration(hours*float64(time.Hour)) }
	end := float64(hour + 1)
	u.Until = clock(float64(hour))
	for i, change := range l.changes {
		if change > float64(hour) {
			atEnd = i%2 == 0
			during = during || atEnd
			if u.Extend(clock(min(change, end)), day, atEnd); change > end {
				break
			}
		}
	}
	return during, atEnd
}

// Run is one network at the time of replication.
type Run struct {
	// table has the peers of which the owner has heard, and online those that
	// would answer it now. A peer's Point is its number.
	table, online []placement.Peer
	lives         []life
	random        *rand.Rand
}

// Learn draws a network, and lets a random one of the peers that are online after
// two days be the owner. In each hour for which it was online at all, it has heard
// the vector of every other peer that was.
func Learn(seed uint64, peers int, churn Churn) *Run {
	run := &Run{lives: make([]life, peers), random: rand.New(rand.NewPCG(seed, 0))}
	told := make([][learning]*availability.Hours, peers)
	for i := range peers {
		run.lives[i] = churn.live(run.random)
		var uptime availability.Uptime
		var during, online bool
		for hour := range learning {
			if during, online = run.lives[i].record(&uptime, hour); during {
				// As in the thesis. The product's guess would favour peers that have
				// not been heard since their first hours, which it never chooses.
				told[i][hour] = new(uptime.HoursFrom(0))
			}
		}
		if online {
			run.online = append(run.online, numbered(i, nil))
		}
	}
	owner := 0
	if len(run.online) > 0 {
		owner = int(run.online[run.random.IntN(len(run.online))].Point)
	}
	for i := range peers {
		var known *placement.Profile
		for hour, hours := range told[i] {
			if hours != nil && told[owner][hour] != nil {
				known = placement.Heard(known, placement.Profile{Hours: *hours})
			}
		}
		if known != nil {
			run.table = append(run.table, numbered(i, known))
		}
	}
	return run
}

func numbered(i int, profile *placement.Profile) placement.Peer {
	return placement.Peer{ID: strconv.Itoa(i), Point: keyspace.Point(i), Profile: profile}
}

// Policies names the ways to place replicas.
var Policies = []string{"awake", "random", "cluster", "correlation"}

// Available places replicas by a policy, and returns how many of them are online
// on average from then on.
func (r *Run) Available(policy string, replicas int) (mean float64) {
	var chosen []placement.Peer
	switch policy {
	case "awake":
		chosen = placement.Awake{}.Choose(placement.Group{}, r.table, replicas)
	case "cluster":
		chosen = byCluster(r.table, replicas)
	case "correlation":
		chosen = byCorrelation(r.table, replicas)
	default:
		chosen = r.atRandom(replicas)
	}
	for _, p := range chosen {
		mean += r.lives[p.Point].later
	}
	return mean
}

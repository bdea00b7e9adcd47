// Package network is a simulated overlay: reliable streams with latency, a plain
// DHT, and faults on each direction of each link. It knows how rpc frames its
// calls, and nothing of what they mean. It must run in a synctest bubble.
package network

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
)

// Config describes a network without faults.
type Config struct {
	// Each write takes Latency and a random part of Jitter to arrive.
	Latency, Jitter time.Duration
	Rand            *rand.Rand
	// Observe sees each call on a lane of groups or of the directory as it is
	// sent. The function that it returns, if any, sees the reply as that is sent.
	// No lock is held during either.
	Observe func(Call) (onReply func(body []byte))
}

// Call is one call on an rpc lane.
type Call struct {
	From, To, Service string
	Body              []byte
}

// Route is one direction between two peers.
type Route struct{ From, To string }

// Fault is what is wrong with a route.
type Fault struct {
	// Held keeps the traffic waiting, as when packets are dropped and sent again.
	Held bool
	// Swallowed is as Held, but ends with a reset, so the traffic never arrives.
	Swallowed bool
	// Broken resets the streams that From has opened, and refuses new ones.
	Broken bool
	// Delay adds up to that much to the latency of each write.
	Delay time.Duration
	// Loss is the chance that a write resets its stream, with all that is on its
	// way. Repeat is the chance that a call arrives a second time, maybe much later.
	Loss, Repeat float64
}

// Network connects Nodes.
type Network struct {
	cfg     Config
	changed notify.Signal
	replays sync.WaitGroup

	mu      sync.Mutex
	nodes   []*Node // the latest of each peer
	links   map[Route]*link
	streams []*end // the ends that dialled
}

// link is the state of a route. Its Fault is the sum of its faults.
type link struct {
	Fault
	faults []*Fault
}

// New returns a network with no nodes.
func New(cfg Config) *Network { return &Network{cfg: cfg, links: map[Route]*link{}} }

// Wait returns once the last repeated call has ended.
func (n *Network) Wait() { n.replays.Wait() }

func (n *Network) link(from, to string) *link {
	l := n.links[Route{from, to}]
	if l == nil {
		l = &link{}
		n.links[Route{from, to}] = l
	}
	return l
}

// Impair puts a fault on the routes until mend is called. Faults may overlap.
func (n *Network) Impair(routes []Route, f Fault) (mend func()) {
	n.change(routes, func(l *link) { l.faults = append(l.faults, &f) }, false)
	return func() {
		n.change(routes, func(l *link) {
			l.faults = slices.DeleteFunc(l.faults, func(other *Fault) bool { return other == &f })
		}, f.Swallowed)
	}
}

func (n *Network) change(routes []Route, edit func(*link), reset bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	changed := map[*link]bool{}
	for _, route := range routes {
		l := n.link(route.From, route.To)
		edit(l)
		l.Fault, changed[l] = Fault{}, true
		for _, f := range l.faults {
			l.Held, l.Broken = l.Held || f.Held || f.Swallowed, l.Broken || f.Broken
			l.Delay, l.Loss, l.Repeat = max(l.Delay, f.Delay), max(l.Loss, f.Loss), max(l.Repeat, f.Repeat)
		}
	}
	n.streams = slices.DeleteFunc(n.streams, (*end).finished)
	for _, e := range n.streams {
		switch {
		case !changed[e.out.link] && !changed[e.in.link]:
		case reset || e.out.link.Broken:
			e.reset()
		default:
			e.in.wake()
			e.out.wake()
		}
	}
	n.changed.Fire()
}

// Sound reports whether two peers reach each other in good time, both ways.
// Repetition does no harm to that.
func (n *Network) Sound(a, b string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	sound := func(l *link) bool { return l.Fault == Fault{Repeat: l.Repeat} }
	return sound(n.link(a, b)) && sound(n.link(b, a))
}

// open reports whether a new stream would get through. The caller holds mu.
func (n *Network) open(from, to string) bool {
	there, back := n.link(from, to), n.link(to, from)
	return !there.Broken && !there.Held && !back.Held
}

// transit draws the time that so many bytes take. The caller holds mu.
func (n *Network) transit(l *link, bytes int) time.Duration {
	const perByte = 10 * time.Nanosecond // 100 MB/s
	return n.cfg.Latency + time.Duration(n.cfg.Rand.Int64N(int64(n.cfg.Jitter+l.Delay)+1)) + time.Duration(bytes)*perByte
}

// chance draws nothing for a fault that is off. The caller holds mu.
func (n *Network) chance(p float64) bool { return p > 0 && n.cfg.Rand.Float64() < p }

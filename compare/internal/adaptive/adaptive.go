// Package adaptive is the hash-key replication protocol of Knežević's thesis
// (2007, chapter 4), with the refreshment rounds and the cost optimiser of
// Knežević's earlier paper. A document's replicas lie under keys that anyone can
// derive from its name, and each peer decides for itself how many there should
// be, from the share of replicas that it and others find online.
//
// A peer knows only what its DHT has told it. The package does not know whether
// that DHT is simulated or live, or how available the peers really are.
package adaptive

import (
	"math/rand/v2"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// Name is the protocol's name in results.
const Name = "adaptive"

// The settings of the thesis's table 5.1. Lengths are in time units.
const (
	target        = 0.99
	probes        = availability.Probes
	historyLength = availability.HistoryLength
	clusterLength = availability.ClusterLength
)

// Bounds that the sources lack.
const (
	// A lone replica has no sibling to probe, so its holder could never learn
	// that it needs one.
	minReplicas = 2
	// An estimate of zero asks for infinitely many. These serve down to 7%.
	maxReplicas = 64
	// A longer period could not be corrected within one history.
	maxPeriod = historyLength
	// Updates can void any number of probes, and a small storage runs out of keys.
	maxProbeDraws = 4 * probes
	// How many replicas a peer sends at once.
	lanes = 8
)

// Estimator is a way to turn measurements into the peers' availability.
type Estimator int

const (
	// Regression is algorithm 8.
	Regression Estimator = iota
	// Averaging is algorithm 7.
	Averaging
	// Fixed sends no probe and keeps the first number of replicas.
	Fixed
)

// Config holds what all peers agree on. The target is always that 99% of reads
// find the latest value.
type Config struct {
	// Replicas is the number of replicas until a peer has measured; at least 1.
	Replicas int
	// Unit is the thesis's time unit, a third of its mean session; a minute if 0.
	// A peer measures when it comes online, and then every 15 units.
	Unit time.Duration
	// Estimator decides the number of replicas.
	Estimator Estimator
	// AsPrinted probes every replica key, and ignores a probe that meets an older
	// version, as the thesis does. Both overestimate the peers.
	AsPrinted bool
	// Immutable lets a read stop at the first replica, and refuses to overwrite.
	Immutable bool
	// Refresh lets the optimiser trade replicas for refreshment rounds. Its cost
	// gives messages the weight MessageWeight, from 0 to 1, and storage the rest.
	Refresh       bool
	MessageWeight float64
}

// DHT is the part of protocol.Node that a Peer uses, under the same rules.
type DHT interface {
	Self() protocol.Peer
	Now() time.Duration
	Rand() *rand.Rand
	CallKey(key protocol.Key, request any) (reply any, from protocol.Peer, err error)
	Nearest(key protocol.Key) protocol.Peer
	Parallel(n int, task func(i int))
}

// Peer is one peer's part of the protocol, and its storage.
type Peer struct {
	dht     DHT
	cfg     Config
	storage storage
	history *availability.History

	plan        plan
	estimate    float64
	measured    bool // ever
	nextMeasure time.Duration
	lastRefresh time.Duration
}

// New returns a peer with empty storage. Its owner calls Join and Tick.
func New(dht DHT, cfg Config) *Peer {
	if cfg.Unit <= 0 {
		cfg.Unit = time.Minute
	}
	return &Peer{
		dht:     dht,
		cfg:     cfg,
		storage: storage{index: map[protocol.Key]int32{}},
		history: availability.NewHistory(historyLength*cfg.Unit, availability.HistoryCapacity),
		plan:    plan{replicas: max(cfg.Replicas, 1)},
	}
}

// Join does what is due when the peer has come online.
func (p *Peer) Join() {
	p.nextMeasure = 0
	p.Tick()
	p.move(func(protocol.Key) bool { return true })
}

// Tick does what is due in each further time unit online.
func (p *Peer) Tick() {
	now := p.dht.Now()
	if p.refreshDue(now) || now >= p.nextMeasure {
		p.adapt()
	}
	if p.refreshDue(now) {
		p.lastRefresh = now
		p.refresh()
	}
}

// NeighbourChanged hands a newcomer the replicas that are now its own. A
// departure needs nothing: the protocol counts on replicas being away.
func (p *Peer) NeighbourChanged(c protocol.Change) {
	if self := p.dht.Self(); c.Online {
		p.move(func(key protocol.Key) bool { return key^c.Peer < key^self })
	}
}

// Stored returns how many replicas the peer holds.
func (p *Peer) Stored() int { return len(p.storage.keys) }

// Replicas returns how many replicas this peer believes that a document needs.
func (p *Peer) Replicas() int { return p.plan.replicas }

// Period returns the time units between this peer's refreshment rounds, or 0.
func (p *Peer) Period() int { return p.plan.period }

// Estimate returns the availability of peers as this one last estimated it, or
// false if it never has.
func (p *Peer) Estimate() (float64, bool) { return p.estimate, p.measured }

// Definition describes the protocol to a simulated or a live network.
func Definition(cfg Config) protocol.Definition {
	return protocol.Definition{
		Name:     Name,
		Messages: []any{storeRequest{}, storeReply{}, lookupRequest{}, lookupReply{}, probeRequest{}, probeReply{}},
		New:      func(node protocol.Node) protocol.Protocol { return timed{New(node, cfg), node} },
	}
}

// timed is a Peer that keeps its own time.
type timed struct {
	*Peer
	node protocol.Node
}

func (t timed) Start() {
	t.Join()
	for {
		t.node.Sleep(t.cfg.Unit)
		t.Tick()
	}
}

// Leave hands nothing over: a peer takes its replicas with it, and brings them back.
func (timed) Leave() {}

package model

import (
	"cmp"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
)

// The product's timers, from package group.
const (
	beat            = 200 * time.Millisecond
	suspectAfter    = 4 * beat
	replaceAfter    = 30 * time.Second
	electionTimeout = 2 * time.Second
	electionGrace   = 400 * time.Millisecond
	electionPoll    = 15 * time.Millisecond
	maxQuiet        = 3 * electionTimeout / 5
	commitTimeout   = time.Second
	confirmTimeout  = time.Second
	catchUpWait     = 250 * time.Millisecond
	watchedFor      = 2 * time.Second
	checkUpEvery    = 25 * beat
	stepTimeout     = 5 * time.Second
	learnerSilence  = 3 * time.Second
	recordRenewal   = 5 * time.Minute
)

// leavePatience is how long a leaving peer waits to be replaced before its
// operator stops it.
const leavePatience = time.Minute

// host is one peer.
type host struct {
	cluster *Cluster
	node    sim.Node
	self    protocol.Peer

	replicas []*replica
	// ballots outlast the replicas that were dropped.
	ballots   map[keyspace.Point]ballot
	directory directory
	records   map[keyspace.Prefix]*descriptor
	observer

	started, leaving, monitoring bool
	beats                        int
	watched                      map[protocol.Peer]*health
}

// health is the failure detector's knowledge of a peer.
type health struct {
	heard              time.Duration
	beat               int // the last at which the peer mattered
	known              bool
	suspected, leaving bool
	// profile is what has been learnt from those that the peer told, of which told is the last.
	profile, told *placement.Profile
}

func (h *host) Start() {
	h.cluster.settle()
	returning := h.started
	h.started, h.leaving, h.monitoring, h.watched = true, false, false, nil
	if returning {
		h.directory = directory{}
	}
	h.observe()
	for _, r := range h.replicas {
		r.start()
	}
	// A settled peer has asked already. Where no group runs, none would answer.
	if h.node.Now() > 0 && h.cluster.Documents == nil {
		_, _ = h.route(task{point: h.self}) // only what it teaches the directory matters
	}
}

func (h *host) NeighbourChanged(protocol.Change) {}

// Leave is "ctrm leave": the groups replace the peer, and then it goes.
func (h *host) Leave() {
	h.leaving = true
	for end := h.node.Now() + leavePatience; len(h.replicas) > 0 && h.node.Now() < end; {
		h.node.Sleep(beat)
	}
}

func (h *host) Stored() (n int) {
	for _, r := range h.replicas {
		n += r.documents.count(r.applied.prefix)
	}
	return n
}

func (h *host) Handle(from protocol.Peer, request any) any {
	switch m := request.(type) {
	case task:
		a := h.serve(m, h.node.Now()+time.Minute)
		if !a.final {
			a.hint = h.directory.find(m.point)
		}
		return a
	case where:
		return h.directory.find(m.point)
	case introduction:
		h.directory.learn(m.descriptor)
	case censusProbe:
		return h.census.Answer(h.clock(), h.Uptime.Hours(), h.leaving)
	case putRecord:
		h.keepRecord(m.descriptor)
	case envelope:
		if r := h.replica(m.anchor); r != nil {
			return r.handle(from, m.body)
		}
		if a, ok := m.body.(appendEntries); ok && a.prev == nil && a.last != nil && a.term >= h.ballots[m.anchor].term {
			r := h.found(a.last)
			r.start()
			return r.handle(from, appendEntries{term: a.term, prev: a.last, last: a.last})
		}
	}
	return nil
}

func (h *host) replica(anchor keyspace.Point) *replica {
	for _, r := range h.replicas {
		if r.anchor == anchor {
			return r
		}
	}
	return nil
}

func (h *host) replicaOf(p keyspace.Point) (deepest *replica) {
	for _, r := range h.replicas {
		if r.applied.prefix.Contains(p) && (deepest == nil || r.applied.prefix.Len > deepest.applied.prefix.Len) {
			deepest = r
		}
	}
	return deepest
}

// found makes a replica from a snapshot: a log that is committed throughout.
func (h *host) found(log *entry) *replica {
	d := h.cluster.newDocuments()
	for _, e := range log.since(0) {
		if e.command != nil && log.prefix.Contains(protocol.KeyOf(e.command.document)) {
			d.apply(e)
		}
	}
	return h.add(log, d)
}

func (h *host) add(log *entry, d *documents) *replica {
	anchor := log.prefix.Anchor
	r := &replica{host: h, node: h.node, anchor: anchor, ballot: h.ballots[anchor], log: log, applied: log, documents: d}
	r.term = max(r.term, log.term)
	h.replicas = append(h.replicas, r)
	return r
}

func (h *host) drop(r *replica) {
	r.stepDown()
	r.dropped = true
	h.replicas = slices.DeleteFunc(slices.Clone(h.replicas), func(other *replica) bool { return other == r })
	if h.ballots == nil {
		h.ballots = map[keyspace.Point]ballot{}
	}
	h.ballots[r.anchor] = r.ballot
}

// monitor takes an alive message at every beat from each peer that matters to a
// local group, for as long as there is one.
func (h *host) monitor() {
	if h.monitoring {
		return
	}
	h.monitoring = true
	h.node.Background(func() {
		h.watched = map[protocol.Peer]*health{}
		for ; len(h.replicas) > 0; h.node.Sleep(h.untilBeat()) {
			h.beats++
			for _, r := range h.replicas {
				for _, m := range r.log.members {
					h.hear(m.peer)
				}
				if r.tenure != nil {
					for _, p := range r.tenure.candidates {
						h.hear(p)
					}
				}
			}
		}
		h.monitoring, h.watched = false, nil
	})
}

func (h *host) hear(p protocol.Peer) {
	known, now := h.watched[p], h.node.Now()
	if p == h.self || known != nil && known.beat == h.beats {
		return
	}
	if known == nil || known.beat < h.beats-1 {
		known = &health{heard: now}
		h.watched[p] = known
	}
	known.beat = h.beats
	heard, broken := h.node.Hear(p)
	if heard {
		other := h.cluster.hosts[p]
		known.heard, known.known, known.leaving = now, true, other.leaving
		if other.profile != known.told {
			known.profile, known.told = placement.Heard(known.profile, *other.profile), other.profile
		}
	}
	known.suspected = !heard && (known.suspected || broken || now-known.heard >= suspectAfter)
}

func (h *host) health(p protocol.Peer) health {
	if p == h.self {
		return health{known: true, leaving: h.leaving, profile: h.profile}
	}
	if known := h.watched[p]; known != nil && known.beat == h.beats {
		return *known
	}
	return health{}
}

func (h *host) suspects(p protocol.Peer) bool { return h.health(p).suspected }

// untilBeat returns the time to the next beat. Peers' clocks are not in step.
func (h *host) untilBeat() time.Duration {
	return beat - (h.node.Now()+time.Duration(uint64(h.self)%uint64(beat)))%beat
}

// jitter returns a time from d to twice d, as Raft draws its timers.
func (h *host) jitter(d time.Duration) time.Duration {
	return d + time.Duration(h.node.Rand().Int64N(int64(d)))
}

// callWithin is a call that gives up after a time, and then returns nil.
func (h *host) callWithin(limit time.Duration, to protocol.Peer, request any) (reply any) {
	done := h.node.NewSignal()
	h.node.Go(func() {
		reply, _ = h.node.Call(to, request)
		done.Fire()
	})
	done.Wait(limit)
	return reply
}

// news wakes the tasks that wait for something to change.
type news struct{ next protocol.Signal }

func (c *news) fire() {
	if c.next != nil {
		c.next.Fire()
		c.next = nil
	}
}

func (c *news) wait(n protocol.Node, limit time.Duration) {
	if c.next == nil {
		c.next = n.NewSignal()
	}
	c.next.Wait(limit)
}

// until waits for a condition up to a deadline, and reports whether it holds.
func (c *news) until(n protocol.Node, deadline time.Duration, holds func() bool) bool {
	for !holds() {
		if n.Now() >= deadline {
			return false
		}
		c.wait(n, deadline-n.Now())
	}
	return true
}

// closest sorts the peers by their distance from a key, and returns up to n.
func closest(peers []protocol.Peer, key protocol.Key, n int) []protocol.Peer {
	slices.SortFunc(peers, func(a, b protocol.Peer) int { return cmp.Compare(a^key, b^key) })
	peers = slices.Compact(peers)
	return peers[:min(n, len(peers))]
}

package model

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

type ballot struct {
	term     uint64
	votedFor protocol.Peer
}

// replica is a member of one Raft instance. It applies an entry as soon as it
// knows it to be committed.
type replica struct {
	host   *host
	node   sim.Node
	anchor keyspace.Point

	ballot
	log, applied *entry
	documents    *documents
	// settled says that it starts in the middle of its leader's term.
	settled, dropped bool

	// The rest does not survive a restart.
	leader      protocol.Peer
	tenure      *tenure
	campaigning bool
	// contact is when it last heard from a leader, termSince when it learnt of
	// its term, and proved when it last began a successful proof of freshness.
	contact, termSince, proved time.Duration
	// watchedUntil is how long its last reader makes it want commits at once.
	watchedUntil time.Duration
	changed      news
}

func (r *replica) start() {
	now := r.node.Now()
	r.tenure, r.campaigning, r.changed, r.contact, r.termSince = nil, false, news{}, now, now-electionGrace
	switch {
	case !r.settled:
		r.leader = nobody
	case r.leader == r.host.self:
		r.lead()
	}
	r.host.monitor()
	r.node.Background(r.run)
	r.node.Background(r.checkUp)
	r.node.Background(r.watchForRemoval)
	r.settled = false
}

// call sends a message to another member. It returns nil if that fails.
func (r *replica) call(to protocol.Peer, body any) any {
	reply, _ := r.node.Call(to, envelope{r.anchor, body})
	return reply
}

func (r *replica) handle(from protocol.Peer, body any) any {
	switch m := body.(type) {
	case appendEntries:
		return r.onAppend(from, m)
	case requestVote:
		return r.onVote(from, m)
	case probe:
		return r.standing()
	case takeOver:
		if m.term == r.term && r.able() {
			r.node.Background(func() { r.campaign(true) })
		}
	case readIndex:
		if t := r.tenure; t != nil {
			if index, ok := t.confirm(r.node.Now() + confirmTimeout); ok {
				t.remind(from, m.applied)
				return confirmed{index}
			}
		}
	case amRemoved:
		if r.tenure != nil && r.catchUp(r.node.Now()+confirmTimeout) && !r.applied.has(from) && !r.log.has(from) {
			return confirmed{r.applied.index}
		}
	}
	return nil
}

// observe moves to a later term, if that is one.
func (r *replica) observe(term uint64) {
	if term > r.term {
		r.stepDown()
		r.ballot, r.termSince = ballot{term: term}, r.node.Now()
	}
}

func (r *replica) stepDown() {
	r.leader, r.tenure, r.campaigning = nobody, nil, false
	r.changed.fire()
}

func (r *replica) onAppend(from protocol.Peer, m appendEntries) appended {
	if r.observe(m.term); m.term < r.term {
		return appended{term: r.term}
	}
	r.contact, r.campaigning = r.node.Now(), false
	if r.leader != from {
		r.leader = from
		r.publishLocally()
	}
	if m.last != nil {
		// The log of a snapshot is whole, so it needs no entry to follow.
		if m.prev != nil && !r.log.holds(m.prev) {
			return appended{term: r.term, lastIndex: r.log.index}
		}
		if !r.log.holds(m.last) {
			r.log = m.last
		}
		r.commit(min(m.commit, m.last.index))
	}
	return appended{term: r.term, lastIndex: r.log.index, success: true, watched: r.node.Now() < r.watchedUntil}
}

func (r *replica) commit(index uint64) {
	if index <= r.applied.index {
		return
	}
	for _, e := range r.log.at(index).since(r.applied.index) {
		r.applied = e
		switch {
		case e.command != nil:
			result := r.documents.apply(e)
			if r.tenure != nil && r.tenure.outcomes[e] != nil {
				*r.tenure.outcomes[e] = result
			}
		case e.sibling != nil:
			r.bear(e.sibling)
		}
	}
	r.publishLocally()
	r.changed.fire()
}

// bear starts the 1 half of a split.
func (r *replica) bear(first *entry) {
	h := r.host
	h.directory.learn(first.describe(0, nobody))
	_, wasDropped := h.ballots[first.prefix.Anchor]
	if first.has(h.self) && h.replica(first.prefix.Anchor) == nil && !wasDropped && h.cluster.runs(first.prefix) {
		h.add(first, &documents{cluster: h.cluster, space: r.documents.space, points: slices.Clone(r.documents.points)}).start()
	}
}

func (r *replica) publishLocally() { r.host.directory.learn(r.applied.describe(r.term, r.leader)) }

// catchUp returns true once the replica has applied all that was committed when
// it was called.
func (r *replica) catchUp(deadline time.Duration) bool {
	began := r.node.Now()
	var index uint64
	switch leader := r.leader; {
	case r.tenure != nil:
		var ok bool
		if index, ok = r.tenure.confirm(deadline); !ok {
			return false
		}
	case leader == nobody || r.host.suspects(leader):
		return false
	default:
		reply, ok := r.host.callWithin(confirmTimeout, leader, envelope{r.anchor, readIndex{r.applied.index}}).(confirmed)
		if !ok {
			return false
		}
		index = reply.index
	}
	if !r.changed.until(r.node, r.node.Now()+catchUpWait, func() bool { return r.applied.index >= index }) {
		return false
	}
	r.proved = began
	return true
}

func (r *replica) checkUp() {
	// Settled replicas did not all start at the same moment.
	for pause := r.host.jitter(checkUpEvery) - checkUpEvery; !r.dropped; pause = checkUpEvery {
		r.node.Sleep(pause)
		if r.tenure == nil && !r.dropped && (r.proved == 0 || r.node.Now()-r.proved >= checkUpEvery) {
			r.catchUp(r.node.Now() + checkUpEvery)
		}
	}
}

func (r *replica) watchForRemoval() {
	h := r.host
	for !r.dropped {
		if r.log.has(h.self) {
			if r.node.Sleep(5 * beat); r.log.has(h.self) && !r.leaderless() {
				continue
			}
		} else {
			r.node.Sleep(beat)
		}
		desc := h.directory.find(r.anchor)
		if desc == nil || desc.responsible == nobody || desc.responsible == h.self {
			h.question(r.anchor, true)
			continue
		}
		reply, err := r.node.Call(desc.responsible, envelope{r.anchor, amRemoved{}})
		if removal, ok := reply.(confirmed); ok && r.log.index <= removal.index {
			h.drop(r)
		} else if err != nil || !ok {
			h.question(r.anchor, true)
		}
	}
}

package sim

import (
	"cmp"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// The settings of go-libp2p-kad-dht as package dht uses it.
const (
	// alpha queries are in flight, until the beta nearest peers have answered.
	alpha, beta = 10, 3
	// queryTimeout is how long a lookup waits for one peer.
	queryTimeout = time.Second
	// contactSize is the bytes of a peer's ID and address in an answer.
	contactSize = 54
)

type queryState uint8

const (
	heard queryState = iota
	waiting
	queried
	unreachable
)

type candidate struct {
	contact
	state queryState
}

// walk is one lookup. As in kad-dht it has two phases: the search, which then
// waits for its queries in flight, and a follow-up that asks those of the
// nearest twenty that the search had not heard from when it ended.
type walk struct {
	*peer
	key        protocol.Key
	class      class
	caller     waker
	candidates []candidate // nearest first
	inFlight   int
	answered   []protocol.Peer

	searched, followedUp bool
}

func (p *peer) Lookup(key protocol.Key) []protocol.Peer {
	return ranked(key, append(p.LookupWithin(key, 0), p.id))
}

func (p *peer) LookupWithin(key protocol.Key, limit time.Duration) []protocol.Peer {
	if p.current.class != overlay {
		p.lookups++
	}
	if p.cfg.DirectLookups {
		return nearest(make([]protocol.Peer, 0, protocol.Neighbourhood), p.present, key, 63, func(q *peer) bool { return q != p && p.reaches(q) })
	}
	k := &walk{peer: p, key: key, class: p.current.class, caller: p.waker()}
	k.learn(p.closest(key, nil))
	k.advance()
	if limit > 0 {
		p.wakeAfter(limit, k.caller)
	}
	p.block()
	return ranked(key, k.answered)
}

func ranked(key protocol.Key, peers []protocol.Peer) []protocol.Peer {
	slices.SortFunc(peers, func(a, b protocol.Peer) int { return cmp.Compare(a^key, b^key) })
	peers = slices.Compact(peers)
	return peers[:min(len(peers), protocol.Neighbourhood)]
}

// over reports whether the caller has stopped waiting.
func (k *walk) over() bool { return k.caller.task.waits != k.caller.wait }

func (k *walk) find(distance protocol.Key) (int, bool) {
	low, high := 0, len(k.candidates)
	for low < high {
		if mid := (low + high) / 2; k.candidates[mid].distance < distance {
			low = mid + 1
		} else {
			high = mid
		}
	}
	return low, low < len(k.candidates) && k.candidates[low].distance == distance
}

func (k *walk) learn(contacts []contact) {
	for _, c := range contacts {
		if i, known := k.find(c.distance); !known {
			k.candidates = slices.Insert(k.candidates, i, candidate{contact: c})
		}
	}
}

// unanswered returns those of the n nearest reachable candidates that have not
// answered.
func (k *walk) unanswered(n int) (peers []*peer) {
	for _, c := range k.candidates {
		if c.state == unreachable {
			continue
		}
		if n--; n < 0 {
			break
		}
		if c.state != queried {
			peers = append(peers, c.peer)
		}
	}
	return peers
}

func (k *walk) advance() {
	k.searched = k.searched || len(k.unanswered(beta)) == 0
	for i := 0; !k.searched && i < len(k.candidates) && k.inFlight < alpha; i++ {
		if c := &k.candidates[i]; c.state == heard {
			c.state = waiting
			k.query(c.peer)
		}
	}
	if k.searched && k.inFlight == 0 && !k.followedUp {
		k.followedUp = true
		for _, q := range k.unanswered(protocol.Neighbourhood) {
			k.query(q)
		}
	}
	if k.inFlight == 0 {
		k.wakeAfter(0, k.caller)
	}
}

func (k *walk) query(q *peer) {
	p, deadline := k.peer, k.now+queryTimeout
	k.inFlight++
	p.send(q, k.class, headerSize, func() {
		wait := deadline - k.now
		switch {
		case p.refuses(q):
			wait = k.delay(q, p, 0)
		case p.reaches(q):
			q.meet(p)
			contacts := q.closest(k.key, p)
			k.sent[k.class]++
			if back := k.delay(q, p, headerSize+contactSize*len(contacts)); back <= wait {
				var answer []contact
				if !k.searched {
					answer = slices.Clone(contacts)
				}
				k.after(back, func() { k.conclude(q, queried, answer) })
				return
			}
		}
		k.after(wait, func() { k.conclude(q, unreachable, nil) })
	})
}

func (k *walk) conclude(q *peer, state queryState, answer []contact) {
	if k.over() {
		return
	}
	k.inFlight--
	if state == queried {
		k.answered = append(k.answered, q.id)
		k.meet(q)
	} else {
		k.evict(q)
	}
	if !k.searched {
		i, _ := k.find(q.id ^ k.key)
		k.candidates[i].state = state
		k.learn(answer)
	}
	k.advance()
}

package sim

import (
	"cmp"
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// keepAlive is how long a connection to a silent peer lasts, and with it that
// peer's place in the tables of those who do not query it: yamux's interval
// and its timeout.
const keepAlive = 40 * time.Second

// table returns the buckets. A founder's are filled at their first use, with a
// sample of the founders that depends on nothing that has happened since.
func (p *peer) table() [][]*peer {
	if p.buckets != nil || !p.founder {
		return p.buckets
	}
	p.buckets = [][]*peer{}
	sample := rand.New(rand.NewPCG(uint64(p.id), p.cfg.Seed))
	for near, bit := p.founders, 63; len(near) > 1; bit-- {
		var far []*peer
		near, far = halve(near, p.id, bit)
		bucket := make([]*peer, 0, min(len(far), protocol.Neighbourhood))
		// Floyd's way to draw without repeats.
		for i := len(far) - cap(bucket); i < len(far); i++ {
			q := far[sample.IntN(i+1)]
			if slices.Contains(bucket, q) {
				q = far[i]
			}
			bucket = append(bucket, q)
		}
		p.buckets = append(p.buckets, bucket)
	}
	return p.buckets
}

// connected reports whether others still list the peer. The overlay drops a peer
// whose connection has closed, and dials it again until it is back.
func (p *peer) connected() bool { return p.online || p.silent && p.now-p.departed < keepAlive }

func (p *peer) bucketOf(key protocol.Key) int { return bits.LeadingZeros64(uint64(p.id ^ key)) }

// meet offers a peer to the table. A full bucket declines.
func (p *peer) meet(q *peer) {
	i := p.bucketOf(q.id)
	for len(p.table()) <= i {
		p.buckets = append(p.buckets, nil)
	}
	switch bucket := p.buckets[i]; {
	case slices.Contains(bucket, q):
	case len(bucket) < protocol.Neighbourhood:
		p.buckets[i] = append(bucket, q)
	default:
		if gone := slices.IndexFunc(bucket, func(q *peer) bool { return !q.connected() }); gone >= 0 {
			bucket[gone] = q
		}
	}
}

func (p *peer) evict(q *peer) {
	if i := p.bucketOf(q.id); i < len(p.table()) {
		p.buckets[i] = slices.DeleteFunc(p.buckets[i], func(other *peer) bool { return other == q })
	}
}

func (p *peer) Known() []protocol.Peer {
	var known []protocol.Peer
	for _, bucket := range p.table() {
		for _, q := range bucket {
			if q.connected() {
				known = append(known, q.id)
			}
		}
	}
	return known
}

// contact is a peer and its distance from a key.
type contact struct {
	distance protocol.Key
	peer     *peer
}

// closest returns the table's peers nearest to a key, but for the one who asks.
// The result lasts until the next call.
func (p *peer) closest(key protocol.Key, asker *peer) []contact {
	found, table := p.scratch[:0], p.table()
	take := func(buckets [][]*peer) {
		if len(found) >= protocol.Neighbourhood {
			return
		}
		for _, bucket := range buckets {
			for _, q := range bucket {
				if q != asker && q.connected() {
					found = append(found, contact{q.id ^ key, q})
				}
			}
		}
	}
	// The key's own bucket is nearest, then all deeper ones, then each shallower.
	own := min(p.bucketOf(key), len(table))
	if own < len(table) {
		take(table[own : own+1])
		take(table[own+1:])
	}
	for i := own; i > 0; i-- {
		take(table[i-1 : i])
	}
	p.scratch = found
	if len(found) > protocol.Neighbourhood {
		slices.SortFunc(found, func(a, b contact) int { return cmp.Compare(a.distance, b.distance) })
		found = found[:protocol.Neighbourhood]
	}
	return found
}

// bootstrap enters the overlay through some peer, and looks up its own place.
func (p *peer) bootstrap() {
	somewhere := protocol.Key(mix(uint64(p.id) + p.life))
	for _, id := range nearest(make([]protocol.Peer, 0, 1), p.present, somewhere, 63, func(q *peer) bool { return q != p && p.reaches(q) }) {
		p.meet(p.byID[id])
	}
	p.Lookup(p.id)
}

// refresh looks up a key in each bucket, as kad-dht does after a join.
func (p *peer) refresh() {
	const deepest = 15
	for i := range min(len(p.table()), deepest+1) {
		flip := protocol.Key(1) << (63 - i)
		p.Lookup(p.id ^ flip ^ protocol.Key(mix(uint64(p.id)+uint64(i)))&(flip-1))
	}
}

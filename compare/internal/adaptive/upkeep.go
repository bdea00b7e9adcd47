package adaptive

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// adapt measures, and changes the plan to suit.
func (p *Peer) adapt() {
	if p.cfg.Estimator == Fixed {
		return
	}
	online, ok := p.measure()
	if !ok {
		return
	}
	p.nextMeasure = p.dht.Now() + historyLength*p.cfg.Unit
	p.estimate, p.measured = p.plan.peerAvailability(online), true
	next := plan{replicas: availability.Replicas(p.estimate, target, maxReplicas)}
	if p.cfg.Refresh {
		next = optimise(p.estimate, target, p.cfg.MessageWeight, maxReplicas, maxPeriod)
	}
	next.replicas = max(next.replicas, minReplicas)
	p.adjust(next)
}

// adjust is algorithm 9: it drops the replicas beyond the new number, and makes
// those between the old number and the new.
func (p *Peer) adjust(next plan) {
	for i := p.Stored() - 1; i >= 0; i-- {
		if t := &p.storage.tuples[i]; t.Ordinal > next.replicas {
			p.storage.remove(p.storage.keys[i], t.Version)
		}
	}
	if known := p.plan.replicas; next.replicas > known {
		p.each(slices.Clone(p.storage.keys), func(key protocol.Key) {
			for ordinal := known + 1; ordinal <= next.replicas; ordinal++ {
				p.copy(key, ordinal, Adjusting)
			}
		})
	}
	// Only now, so that a peer that goes offline halfway makes the copies later.
	p.plan = next
}

// copy stores the replica under key, if it is still here, as another ordinal of
// its document. A lost copy is one more replica that is offline, so none is retried.
func (p *Peer) copy(key protocol.Key, ordinal int, purpose Purpose) {
	if t, ok := p.storage.get(key, p.dht.Now()); ok && t.Ordinal != ordinal {
		t.Ordinal = ordinal
		to := replicaKey(t.Document, ordinal)
		_, _, _ = p.dht.CallKey(to, storeRequest{Key: to, Tuple: t, Purpose: purpose})
	}
}

// move hands over the replicas, among those under suspect keys, for which another
// peer is responsible. It drops each only once that peer has answered.
func (p *Peer) move(suspect func(protocol.Key) bool) {
	self := p.dht.Self()
	var keys []protocol.Key
	for _, key := range p.storage.keys {
		if suspect(key) && p.dht.Nearest(key) != self {
			keys = append(keys, key)
		}
	}
	p.each(keys, func(key protocol.Key) {
		t, ok := p.storage.get(key, p.dht.Now())
		if !ok {
			return
		}
		_, holder, err := p.dht.CallKey(key, storeRequest{Key: key, Tuple: t, Purpose: Moving})
		if err == nil && holder != self {
			p.storage.remove(key, t.Version)
		}
	})
}

func (p *Peer) refreshDue(now time.Duration) bool {
	return p.plan.period > 0 && now-p.lastRefresh >= time.Duration(p.plan.period)*p.cfg.Unit
}

// refresh is a refreshment round. It looks at the siblings of each replica here,
// takes a later version from them, and recreates those that are missing or behind.
func (p *Peer) refresh() {
	p.each(slices.Clone(p.storage.keys), func(key protocol.Key) {
		own, ok := p.storage.get(key, p.dht.Now())
		if !ok {
			return
		}
		versions, latest := make([]uint64, p.plan.replicas), own.Version
		for i := range versions {
			if i+1 == own.Ordinal {
				continue
			}
			sibling, _ := p.lookup(replicaKey(own.Document, i+1), Refreshing)
			versions[i] = sibling.Version
			if sibling.Version > latest {
				latest, sibling.Ordinal = sibling.Version, own.Ordinal
				p.accept(storeRequest{Key: key, Tuple: sibling, Purpose: Refreshing})
			}
		}
		for i, version := range versions {
			if version < latest {
				p.copy(key, i+1, Refreshing)
			}
		}
	})
}

// each calls f for every key, a few at once.
func (p *Peer) each(keys []protocol.Key, f func(protocol.Key)) {
	if len(keys) == 0 {
		return
	}
	p.dht.Parallel(min(lanes, len(keys)), func(lane int) {
		for i := lane; i < len(keys); i += lanes {
			f(keys[i])
		}
	})
}

package adaptive

import "math"

// plan is how much redundancy a peer keeps, and how often it renews it.
type plan struct {
	replicas int
	period   int // time units between refreshment rounds; 0 for none
}

// rate is the paper's q: the chance that a document is refreshed in a time unit.
func (p plan) rate() float64 {
	if p.period == 0 {
		return 0
	}
	return 1 / float64(p.period)
}

// cost is the paper's formula 7. A weight of 1 counts only messages, and 0 only storage.
func (p plan) cost(weight float64) float64 {
	return float64(p.replicas) * (weight*p.rate() + 1 - weight)
}

// replicaAvailability is the paper's formula 6: the chance of finding a given
// replica when each peer is online with probability peer.
func (p plan) replicaAvailability(peer float64) float64 {
	return p.rate()*anyOf(p.replicas, peer) + (1-p.rate())*peer
}

// peerAvailability inverts replicaAvailability. Probes see replicas, which
// refreshment makes more available than peers, but the optimiser needs peers.
func (p plan) peerAvailability(replica float64) float64 {
	if p.period == 0 {
		return replica
	}
	low, high := 0.0, replica
	for range 40 {
		if mid := (low + high) / 2; p.replicaAvailability(mid) < replica {
			low = mid
		} else {
			high = mid
		}
	}
	return high
}

// meets reports whether the paper's model expects the plan to reach the target.
func (p plan) meets(peer, target float64) bool {
	return anyOf(p.replicas, p.replicaAvailability(peer)) >= target
}

// anyOf is the chance that at least one of n independent tries succeeds.
func anyOf(n int, each float64) float64 { return 1 - math.Pow(1-each, float64(n)) }

// optimise returns the cheapest plan that meets the target, or the strongest if
// none does. Among plans of one cost it prefers few replicas, then few rounds.
func optimise(peer, target, weight float64, maxReplicas, maxPeriod int) plan {
	best, bestCost := plan{replicas: maxReplicas, period: 1}, math.Inf(1)
	for replicas := 1; replicas <= maxReplicas; replicas++ {
		// A longer period never costs more, so only the longest that is enough matters.
		p := plan{replicas: replicas}
		if !p.meets(peer, target) {
			for p.period < maxPeriod && (plan{replicas, p.period + 1}).meets(peer, target) {
				p.period++
			}
			if p.period == 0 {
				continue
			}
		}
		if cost := p.cost(weight); cost < bestCost {
			best, bestCost = p, cost
		}
		if p.period == 0 {
			break // more replicas could only add storage
		}
	}
	return best
}

package adaptive

import (
	"slices"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// measure estimates the share of replicas that are online (algorithms 7 and 8).
// It reports false if the peer had nothing to probe.
//
// A replica stands for a peer only if its key has one copy, as the thesis
// assumes. Every holder that raises the number of replicas makes the new ones,
// and cannot see those of the others that are offline. So only the first keys,
// which are never dropped and made again, are probed.
func (p *Peer) measure() (float64, bool) {
	ordinals := p.plan.replicas
	if !p.cfg.AsPrinted {
		ordinals = min(ordinals, minReplicas)
	}
	var asked []protocol.Key
	valid, online := 0, 0
	for draw := 0; draw < maxProbeDraws && valid < probes && p.Stored() > 0; draw++ {
		i := p.dht.Rand().IntN(p.Stored())
		ownKey, own := p.storage.keys[i], p.storage.tuples[i]
		key := replicaKey(own.Document, 1+p.dht.Rand().IntN(ordinals))
		// The replica in hand is online for certain, and would flatter the estimate.
		if key == ownKey || slices.Contains(asked, key) {
			continue
		}
		asked = append(asked, key)
		reply, _, err := p.dht.CallKey(key, probeRequest{Key: key, Version: own.Version})
		r, ok := reply.(probeReply)
		if err != nil || !ok {
			continue
		}
		p.history.Add(p.dht.Now(), r.Measurements...)
		// Each version under a key may lie at another peer. An older one answers only
		// while the holder of this one is offline, and a later one says nothing.
		switch {
		case r.Version == 0, r.Version < own.Version && !p.cfg.AsPrinted:
			valid++
		case r.Version == own.Version:
			valid++
			online++
		case r.Version > own.Version:
			p.storage.remove(ownKey, own.Version)
		}
	}
	if valid == 0 {
		return 0, false
	}
	now := p.dht.Now()
	p.history.Add(now, availability.Measurement{ID: p.dht.Rand().Uint64(), Value: float64(online) / float64(valid)})
	if p.cfg.Estimator == Averaging {
		return availability.Average(p.history.All(now))
	}
	return availability.Regression(p.history.All(now), clusterLength*p.cfg.Unit)
}

// answerProbe also drops a replica that the probe shows to be obsolete.
func (p *Peer) answerProbe(r probeRequest) probeReply {
	now := p.dht.Now()
	held, ok := p.storage.get(r.Key, now)
	if ok && held.Version < r.Version {
		p.storage.remove(r.Key, held.Version)
	}
	return probeReply{Version: held.Version, Measurements: p.history.Sample(now, availability.GossipLimit)}
}

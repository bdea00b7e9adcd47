package adaptive

import (
	"fmt"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

var (
	errConflict = fmt.Errorf("%w: a holder has this version or a later one", protocol.ErrFailed)
	errSilent   = fmt.Errorf("%w: a holder did not answer", protocol.ErrFailed)
)

// Update writes the next version of a document, or the only one of an immutable
// document (algorithms 1 and 3). It writes the replicas in order and stops at
// the first refusal, so that of two rivals that meet the same holders one wins.
// An update that fails may have written some replicas.
func (p *Peer) Update(name string, data []byte) (uint64, error) {
	t := tuple{Document: protocol.KeyOf(name), Version: 1, Data: data}
	if !p.cfg.Immutable {
		t.Version += p.find(t.Document).Version
	}
	for t.Ordinal = 1; t.Ordinal <= p.plan.replicas; t.Ordinal++ {
		key := replicaKey(t.Document, t.Ordinal)
		reply, _, err := p.dht.CallKey(key, storeRequest{Key: key, Tuple: t})
		switch r, ok := reply.(storeReply); {
		case err != nil || !ok:
			return 0, errSilent
		case r.Conflict:
			return 0, errConflict
		}
	}
	return t.Version, nil
}

// accept is the holder's side of a store (algorithm 4). An update must raise the
// version. Upkeep may also bring a younger value of the same version, so that
// holders come to agree with readers.
func (p *Peer) accept(r storeRequest) bool {
	now := p.dht.Now()
	held, ok := p.storage.get(r.Key, now)
	if ok && (!r.Tuple.supersedes(held) || r.Purpose == Serving && r.Tuple.Version == held.Version) {
		return false
	}
	p.storage.put(r.Key, r.Tuple, now)
	return true
}

// Read returns the latest value among the replicas that are online.
func (p *Peer) Read(name string) (protocol.Value, error) {
	t := p.find(protocol.KeyOf(name))
	if t.Version == 0 {
		return protocol.Value{}, protocol.ErrNotFound
	}
	return protocol.Value{Data: t.Data, Version: t.Version}, nil
}

// find is algorithms 2 and 5. It returns version 0 if it finds nothing.
func (p *Peer) find(document protocol.Key) tuple {
	var best tuple
	for ordinal := 1; ordinal <= p.plan.replicas; ordinal++ {
		t, ok := p.lookup(replicaKey(document, ordinal), Serving)
		if !ok {
			continue
		}
		if p.cfg.Immutable {
			return t
		}
		// Replies come at different times, so compare the ages at one: time zero.
		t.Age -= p.dht.Now()
		if t.supersedes(best) {
			best = t
		}
	}
	return best
}

// lookup takes a holder that does not answer for one that is offline.
func (p *Peer) lookup(key protocol.Key, purpose Purpose) (tuple, bool) {
	reply, _, err := p.dht.CallKey(key, lookupRequest{Key: key, Purpose: purpose})
	r, ok := reply.(lookupReply)
	return r.Tuple, ok && err == nil
}

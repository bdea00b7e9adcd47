package adaptive

import (
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// Purpose is the reason for a request.
type Purpose uint8

// The purposes. All but Serving are upkeep.
const (
	Serving Purpose = iota
	Probing
	Adjusting
	Moving
	Refreshing
	// Purposes is the number of purposes.
	Purposes
)

// PurposeOf returns the reason for a request that a Peer has sent.
func PurposeOf(request any) Purpose {
	switch r := request.(type) {
	case storeRequest:
		return r.Purpose
	case lookupRequest:
		return r.Purpose
	default:
		return Probing
	}
}

// tuple is a replica on its way. It carries an age where a stored one has a
// time, so that no two clocks have to agree.
type tuple struct {
	Document protocol.Key
	Ordinal  int
	Version  uint64
	Age      time.Duration
	Data     []byte
}

// supersedes orders replicas: by version, and then the younger first.
func (t tuple) supersedes(other tuple) bool {
	return t.Version > other.Version || t.Version == other.Version && t.Age < other.Age
}

type storeRequest struct {
	Key     protocol.Key
	Tuple   tuple
	Purpose Purpose
}

type storeReply struct{ Conflict bool }

type lookupRequest struct {
	Key     protocol.Key
	Purpose Purpose
}

// lookupReply answers for a replica that exists. The reply for a missing one is nil.
type lookupReply struct{ Tuple tuple }

// probeRequest names the version that the prober holds.
type probeRequest struct {
	Key     protocol.Key
	Version uint64
}

// probeReply has Version 0 for a missing replica.
type probeReply struct {
	Version      uint64
	Measurements []availability.Measurement
}

// Handle serves another peer's request. It never blocks.
func (p *Peer) Handle(_ protocol.Peer, request any) any {
	switch r := request.(type) {
	case storeRequest:
		return storeReply{Conflict: !p.accept(r)}
	case lookupRequest:
		if t, ok := p.storage.get(r.Key, p.dht.Now()); ok {
			return lookupReply{t}
		}
	case probeRequest:
		return p.answerProbe(r)
	}
	return nil
}

// Package testbed is what an experiment sees of a network of peers that run one
// protocol. It does not know which protocol, or whether the network is
// simulated or live.
package testbed

import (
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// Traffic counts what peers have sent. Package protocol defines a message.
type Traffic struct {
	// Foreground is the messages that updates and reads caused, with those of
	// their lookups.
	Foreground int64
	// Background is the protocol's other messages, with those of its lookups:
	// alive messages, heartbeats, probes, repair.
	Background int64
	// Overlay is the messages of the DHT's own upkeep, such as joins.
	Overlay int64
	// Lookups is the number of lookups that the protocol began.
	Lookups int64
}

// Since returns the traffic that followed an earlier count.
func (t Traffic) Since(earlier Traffic) Traffic {
	return Traffic{
		Foreground: t.Foreground - earlier.Foreground,
		Background: t.Background - earlier.Background,
		Overlay:    t.Overlay - earlier.Overlay,
		Lookups:    t.Lookups - earlier.Lookups,
	}
}

// Bed is a network under an experiment's control. Peers are numbered from 0 in
// the order of their creation.
type Bed interface {
	// Now returns the time since the network began.
	Now() time.Duration
	// Sleep lets d pass.
	Sleep(d time.Duration)
	// Parallel runs task(0) … task(n-1) at once, and waits for all of them.
	Parallel(n int, task func(i int))

	// Update and Read make a request at a peer, and wait for its outcome. They
	// return protocol.ErrUnreachable if that peer is, or goes, offline.
	Update(peer int, document string, data []byte) (version uint64, err error)
	Read(peer int, document string) (protocol.Value, error)
	// Forget empties a peer's location cache, so its next request is cold.
	Forget(peer int)

	// Traffic returns the counts so far.
	Traffic() Traffic
}

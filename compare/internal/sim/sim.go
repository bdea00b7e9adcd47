// Package sim is a seeded discrete-event simulator of a Kademlia network. It
// owns time, links, routing tables, lookups and the count of messages, and
// knows nothing of any protocol.
package sim

import (
	"context"
	"errors"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/testbed"
)

// Config describes a simulated network.
type Config struct {
	// Seed decides the peers' places, their tables and every delay.
	Seed uint64
	// Peers is the number of peers at first.
	Peers int
	// Offline, if set, tells which of them begin offline. The others begin
	// online, with settled routing tables.
	Offline func(peer int) bool
	// Latency is the mean one-way delay. That of each pair of peers is drawn
	// once, from a normal distribution with a deviation of a fifth of the mean.
	Latency time.Duration
	// EvenLatency gives every pair the mean, as live peers have.
	EvenLatency bool
	// Bandwidth is the mean bits per second between two peers, drawn likewise.
	// With 0 the size of a message costs no time.
	Bandwidth float64
	// DirectLookups makes every lookup find the truth at once and without a
	// message, for experiments whose source counts no routing. A lookup
	// otherwise costs some 50 messages and 100 µs of real time. An experiment
	// that sets it must say so in its method.
	DirectLookups bool
}

// Network is a testbed.Bed with control over its peers. Its methods may be
// called only from the experiment given to Run and from the tasks that this
// starts, which take turns as a peer's do.
type Network interface {
	testbed.Bed
	// Go starts a task of the experiment. It is unwound when the run ends.
	Go(task func())
	// Peers returns the number of peers so far, online or not.
	Peers() int
	// Online reports whether a peer is online.
	Online(peer int) bool
	// ID returns a peer's place in the hash space.
	ID(peer int) protocol.Peer
	// Protocol returns a peer's part of the protocol, to inspect its storage.
	Protocol(peer int) protocol.Protocol
	// Do runs f as a foreground task of a peer, and waits. It reports false if
	// the peer was, or went, offline.
	Do(peer int, f func()) bool

	// Fail takes a peer offline at once and silently. It keeps its storage.
	Fail(peer int)
	// Leave waits for the protocol's Leave, and then takes the peer offline.
	// Others learn of it as they would from closed connections.
	Leave(peer int)
	// Return brings an offline peer back with its storage. It does not block:
	// the peer rejoins the overlay, and then the protocol's Start is called.
	Return(peer int)
	// Join adds a new peer in the same way, and returns its number.
	Join() int
	// Partition lets messages pass only between peers on the same side. Nil
	// heals the network.
	Partition(side func(peer int) bool)
}

// Node is what a simulated peer offers beyond protocol.Node, for a model of
// software that uses more of its overlay than the baselines do.
type Node interface {
	protocol.Node
	// Known returns the peers in the routing table.
	Known() []protocol.Peer
	// LookupWithin is Lookup without this peer, cut short after a time.
	LookupWithin(key protocol.Key, limit time.Duration) []protocol.Peer
	// Hear has another peer send this one a background message, if it is
	// online, and reports whether that arrives. It takes no time, which makes
	// a steady stream of alive messages cheap enough to count one by one. A
	// link is broken if the peer has closed it, and not if it is only silent.
	Hear(from protocol.Peer) (heard, broken bool)
	// Foreground reports how the running task's messages are counted, and GoAs
	// is Go with a choice of that.
	Foreground() bool
	GoAs(foreground bool, task func())
}

// Run builds a network of peers that run a protocol, and runs an experiment on
// it. It returns when the experiment does, or with an error when ctx ends.
func Run(ctx context.Context, cfg Config, def protocol.Definition, experiment func(Network)) error {
	w := newWorld(cfg, def)
	defer w.close()
	over := false
	w.spawn(&w.outside, background, func() {
		experiment(w)
		over = true
	})
	for n := 0; !over; n++ {
		if n%4096 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if !w.step() {
			return errors.New("the simulation is stuck: the experiment waits for something that cannot happen")
		}
	}
	return nil
}

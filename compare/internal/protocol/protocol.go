// Package protocol is the small DHT interface that the compared protocols are
// written against, once, and the interface that they offer in return. It does
// not know whether the network behind it is simulated or live.
//
// # Tasks
//
// Protocol code is written in blocking style and runs in tasks. The tasks of
// one peer take turns, and switch only inside the methods of [Node] that say
// they block. So a protocol needs no lock, but must expect its state to have
// changed after such a call. It must start no goroutine, use no clock or
// randomness but the Node's, share no memory between peers, and never let the
// order of a map decide anything: a simulation repeats byte for byte.
//
// When a peer goes offline its tasks are unwound at the point where they block,
// and their deferred functions run. The Protocol value is the peer's storage:
// it is kept, and Start is called on it again when the peer returns.
//
// # Messages
//
// A message is one request, reply or one-way notice that one peer sends to
// another, delivered or not. What a peer sends to itself is free. A message is
// foreground if Update or Read caused it, through any chain of calls and
// tasks, and background otherwise.
//
// In code a message is a struct value with exported fields, of a type listed
// in [Definition.Messages]. Neither side may change it, or what it points to,
// once it is sent.
package protocol

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// Key is a place in the hash space. The distance between two is their XOR.
type Key = keyspace.Point

// KeyOf hashes a name to its key.
func KeyOf(name string) Key { return keyspace.HashOf(name).Point() }

// Peer names a peer by its place in the hash space. The peer responsible for
// a key is the online one that is nearest to it.
type Peer = keyspace.Point

// Neighbourhood is Kademlia's k: the size of a bucket, of a lookup's result
// and of a peer's list of neighbours.
const Neighbourhood = 20

// CallTimeout is how long a call waits for a peer that has failed silently.
const CallTimeout = time.Second

var (
	// ErrUnreachable says that a call got no reply. It may have been handled.
	ErrUnreachable = errors.New("the peer does not answer")
	// ErrNotFound says that a read found no replica of the document.
	ErrNotFound = errors.New("no replica of the document was found")
	// ErrFailed says that an operation could not be completed.
	ErrFailed = errors.New("the operation failed")
)

// Node is one peer's view of the DHT. Only that peer's tasks may use it.
type Node interface {
	// Self returns this peer.
	Self() Peer
	// Now returns the time since the network began. All peers agree on it.
	Now() time.Duration
	// Rand returns this peer's seeded source of randomness.
	Rand() *rand.Rand

	// Lookup blocks for a Kademlia lookup, never cached. It returns up to
	// Neighbourhood peers that answered, and this one if it is among the
	// nearest, nearest first. So the first is the responsible peer.
	Lookup(key Key) []Peer
	// Call blocks until the peer's Handle has returned, and returns its reply,
	// or ErrUnreachable if the peer is offline or goes offline meanwhile.
	Call(to Peer, request any) (reply any, err error)
	// CallKey is Call to the peer responsible for a key, which it also returns.
	// It goes through the location cache that every protocol gets: a key that
	// this peer has used before needs no lookup, unless the remembered peer is
	// gone or knows of a nearer one.
	CallKey(key Key, request any) (reply any, from Peer, err error)
	// Locate returns the peer that the location cache has for a key. If there
	// is none, or afresh is set, it blocks for a lookup and notes the result.
	Locate(key Key, afresh bool) Peer
	// Send sends a one-way message, and does not block.
	Send(to Peer, notice any)

	// Neighbours returns up to Neighbourhood other peers that this one believes
	// online, nearest to itself first. It sends nothing.
	Neighbours() []Peer
	// Nearest returns the one of Self and Neighbours that is nearest to a key:
	// Self if this peer believes that it is responsible. It sends nothing.
	Nearest(key Key) Peer

	// Sleep blocks for d.
	Sleep(d time.Duration)
	// Go starts a task, which runs once the caller blocks or returns.
	Go(task func())
	// Background is Go for work that no request should be charged with.
	Background(task func())
	// Parallel runs task(0) … task(n-1) as tasks, and blocks until all return.
	Parallel(n int, task func(i int))
	// NewSignal returns a signal for this peer's tasks to wait on.
	NewSignal() Signal
}

// Signal lets tasks of one peer wait for something that happens once.
type Signal interface {
	// Fire releases all waiters, present and future. It does not block.
	Fire()
	// Wait blocks until Fire or the timeout, and reports whether it was fired.
	Wait(timeout time.Duration) bool
}

// Value is what a read returns.
type Value struct {
	// Data is that of the update that the protocol takes for the latest.
	Data []byte
	// Version is that update's timestamp or version number.
	Version uint64
}

// Witness is told of each update that a holder stores as committed, so that an
// experiment also learns of those whose requester never heard the outcome.
type Witness func(document string, v Value)

// Saw tells the witness, if there is one.
func (w Witness) Saw(document string, v Value) {
	if w != nil {
		w(document, v)
	}
}

// Change tells a peer that a neighbour has come or gone. Neighbours and
// Nearest already reflect it.
type Change struct {
	Peer   Peer
	Online bool
}

// Protocol is one peer's part of a replication protocol, and its storage. Each
// method but Stored is called in a task of its own, and may block.
type Protocol interface {
	// Update makes data the document's latest value, creating the document if
	// need be. It returns the timestamp or version that the update got.
	Update(document string, data []byte) (version uint64, err error)
	// Read returns the latest value that the protocol can find.
	Read(document string) (Value, error)

	// Handle serves a request or a notice. A notice's reply is dropped. A reply
	// may be nil.
	Handle(from Peer, request any) (reply any)
	// Start does the background work. It is called each time that the peer has
	// come online, and may run for ever.
	Start()
	// NeighbourChanged is called when a neighbour has joined, returned or left,
	// and about CallTimeout after one has failed.
	NeighbourChanged(Change)
	// Leave is called before a normal departure, and not before a failure. The
	// peer goes offline when it returns. By then Nearest and Lookup, at this
	// peer and at others, still count this peer in.
	Leave()

	// Stored returns how many replicas of documents the peer holds, online or
	// not. It is called from outside any task, and must not use the Node.
	Stored() int
}

// Definition describes a protocol to a network.
type Definition struct {
	// Name is the protocol's name in results.
	Name string
	// Messages has one value of each type of request, reply and notice.
	Messages []any
	// New returns the part of a new peer, with empty storage. It is called from
	// outside any task, and may only keep the Node.
	New func(Node) Protocol
}

package member

import (
	"context"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// Verb says what a message asks. The numbers are sent between releases, and a
// release that does not know one answers it with an error.
type Verb uint8

// The verbs, each with the part that answers it.
const (
	Append    Verb = iota + 1 // consensus
	Vote                      // consensus
	Probe                     // consensus
	Campaign                  // consensus
	ReadIndex                 // consensus
	Removed                   // the replica
	Snapshot                  // transfer, on a stream of its own
	Checksums                 // audit
	Diverged                  // audit
	Resigned                  // consensus
	Lineage                   // the host
	Reach                     // consensus
)

// Envelope starts every message; the body follows it. The overlay admits only
// this cluster's peers and authenticates each, so it needs no cluster ID.
type Envelope struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Verb     Verb
	Group    keyspace.Point
	Era      uint64
	From, To ID
}

// Message is a message that has arrived.
type Message struct {
	Envelope
	Body []byte
}

// Open checks that a message is from the peer that sent it, and for self.
func Open(self ID, from string, data []byte) (m Message, err error) {
	switch m.Body, err = wire.Next(data, &m.Envelope); {
	case err != nil:
	case m.From.Peer() != from:
		err = fmt.Errorf("peer %s sent a message as %s", from, m.From)
	// A question about a removal goes to a peer, whatever its life.
	case m.To != self && m.Verb != Removed:
		err = fmt.Errorf("the message is for %s, and this is %s", m.To, self)
	}
	return m, err
}

// Serve decodes a message for its handler, and encodes the reply.
func Serve[Q, A any](ctx context.Context, m Message, handle func(context.Context, ID, *Q) (A, error)) ([]byte, error) {
	var request Q
	if err := wire.Unmarshal(m.Body, &request); err != nil {
		return nil, err
	}
	reply, err := handle(ctx, m.From, &request)
	if err != nil {
		return nil, err
	}
	return wire.Marshal(&reply), nil
}

// Line sends one member's messages within one era of one group.
type Line struct {
	// Control carries heartbeats and votes, which must not queue behind the
	// entries on Bulk.
	Control, Bulk *rpc.Lane
	Self          ID
	Group         keyspace.Point
	Era           uint64
}

// Seal returns a message whose body has about size bytes.
func (l Line) Seal(v Verb, to ID, body any, size int) []byte {
	message := wire.Append(make([]byte, 0, 256+size), &Envelope{Verb: v, Group: l.Group, Era: l.Era, From: l.Self, To: to})
	return wire.Append(message, body)
}

// Notify sends a small message that needs no reply.
func (l Line) Notify(v Verb, to ID, body any) { l.Control.Notify(to.Peer(), l.Seal(v, to, body, 0)) }

// Call sends a small message, and returns the reply.
func Call[T any](ctx context.Context, l Line, v Verb, to ID, body any) (T, error) {
	return Exchange[T](ctx, l.Control, to, l.Seal(v, to, body, 0))
}

// Exchange sends a sealed message, and returns the reply.
func Exchange[T any](ctx context.Context, lane *rpc.Lane, to ID, message []byte) (reply T, err error) {
	data, err := lane.Call(ctx, to.Peer(), message)
	if err == nil {
		err = wire.Unmarshal(data, &reply)
	}
	return reply, err
}

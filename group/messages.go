package group

import (
	"context"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// verb says what a message between members asks.
type verb uint8

const (
	verbAppend verb = iota + 1
	verbVote
	verbProbe
	verbCampaign
	verbReadIndex
	verbRemoved
	verbSnapshot
	verbChecksums
	verbDiverged
)

// envelope starts every message; the body follows it. The overlay admits only
// this cluster's peers and authenticates each, so it needs no cluster ID.
type envelope struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Verb     verb
	Group    keyspace.Point
	Era      uint64
	From, To memberID
}

type appendRequest struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term, PrevIndex, PrevTerm, Commit uint64
	// Acked is an index that the member has acknowledged in this term.
	Acked   uint64
	Entries []logEntry
}

type appendReply struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term, LastIndex uint64
	Success         bool
	// Watched says that the member has watchers, and wants commits at once.
	Watched bool
}

type voteRequest struct {
	Term uint64
	Last position
	// Pre asks whether a vote would be granted. Urgent asks a member to vote
	// even though it still has a responsible peer.
	Pre, Urgent bool
}

type voteReply struct {
	Term    uint64
	Granted bool
}

func raftHeader(from memberID) raft.RPCHeader {
	return raft.RPCHeader{ProtocolVersion: 3, ID: []byte(from), Addr: []byte(from)}
}

func (r *replica) seal(v verb, to memberID, body any, size int) []byte {
	message := wire.Append(make([]byte, 0, 256+size), &envelope{Verb: v, Group: r.anchor, Era: r.era, From: r.host.self, To: to})
	return wire.Append(message, body)
}

// call sends a small message on the lane that bulk data never delays.
func call[T any](ctx context.Context, r *replica, v verb, to memberID, body any) (T, error) {
	return exchange[T](ctx, r.host.control, to, r.seal(v, to, body, 0))
}

func exchange[T any](ctx context.Context, lane *rpc.Lane, to memberID, message []byte) (reply T, err error) {
	data, err := lane.Call(ctx, to.peer(), message)
	if err == nil {
		err = wire.Unmarshal(data, &reply)
	}
	return reply, err
}

// open checks a message's envelope and returns its body.
func (h *Host) open(from string, message []byte) (envelope, []byte, error) {
	var env envelope
	body, err := wire.Next(message, &env)
	switch {
	case err != nil:
	case env.From.peer() != from:
		err = fmt.Errorf("peer %s sent a message as %s", from, env.From)
	// A question about a removal goes to a peer, whatever its life.
	case env.To != h.self && env.Verb != verbRemoved:
		err = fmt.Errorf("the message is for %s, and this is %s", env.To, h.self)
	case h.ctx.Err() != nil:
		err = errStopped
	}
	return env, body, err
}

// receive serves both lanes.
func (h *Host) receive(ctx context.Context, from string, message []byte) ([]byte, error) {
	env, body, err := h.open(from, message)
	if err != nil {
		return nil, err
	}
	r := h.replica(env.Group)
	if r == nil {
		return h.receiveWithoutReplica(ctx, env, body)
	}
	if err := r.checkEra(env); err != nil {
		return nil, err
	}
	if r.ctx.Err() != nil {
		return nil, errStopped
	}
	switch env.Verb {
	case verbChecksums:
		return serve(ctx, env, body, r.onChecksums)
	case verbDiverged:
		return serve(ctx, env, body, r.onDiverged)
	case verbAppend:
		return serve(ctx, env, body, r.onAppend)
	case verbVote:
		return serve(ctx, env, body, r.onVote)
	case verbProbe:
		return serve(ctx, env, body, r.onProbe)
	case verbCampaign:
		return serve(ctx, env, body, r.onCampaign)
	case verbReadIndex:
		return serve(ctx, env, body, r.onReadIndex)
	case verbRemoved:
		return serve(ctx, env, body, r.onRemoved)
	default:
		return nil, fmt.Errorf("this version knows no message %d", env.Verb)
	}
}

func serve[Q, A any](ctx context.Context, env envelope, body []byte, handle func(context.Context, envelope, *Q) (A, error)) ([]byte, error) {
	var request Q
	if err := wire.Unmarshal(body, &request); err != nil {
		return nil, err
	}
	reply, err := handle(ctx, env, &request)
	if err != nil {
		return nil, err
	}
	return wire.Marshal(&reply), nil
}

package network

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/rpc"
)

// observed are the lanes whose calls are shown to Observe, and repeated.
//
// "requests" is not among them. A peer that is refused there tells its client that
// the write was not applied, and may do so because a stream delivers a call at most
// once. Clients repeat their writes instead, under their keys.
var observed = []string{"control", "entries", "directory", "introductions"}

// The layout of internal/rpc/frame.go.
const (
	headerSize = 16

	kindCall   = 1
	kindNotify = 2
	kindReply  = 5
)

type frame struct {
	kind byte
	id   uint64
	body []byte
}

// lane is what both ends of an observed stream share.
type lane struct {
	service string
	onReply map[uint64]func([]byte)
}

func newLane(service string) *lane {
	if !slices.Contains(observed, service) {
		return nil
	}
	return &lane{service: service, onReply: map[uint64]func([]byte){}}
}

// frames returns those that the data completes.
func (e *end) frames(data []byte) (whole []frame) {
	if e.lane == nil {
		return nil
	}
	if len(e.partial) > 0 {
		data = append(e.partial, data...)
	}
	for len(data) >= headerSize {
		size := headerSize + int(binary.BigEndian.Uint32(data[12:]))
		if len(data) < size {
			break
		}
		whole = append(whole, frame{kind: data[1], id: binary.BigEndian.Uint64(data[3:]), body: data[headerSize:size]})
		data = data[size:]
	}
	e.partial = slices.Clip(data)
	return whole
}

func (e *end) observe(f frame) {
	n := e.net
	switch f.kind {
	case kindCall, kindNotify:
		call := Call{From: e.node.id, To: e.other.node.id, Service: e.lane.service, Body: f.body}
		onReply := n.cfg.Observe(call)
		n.mu.Lock()
		defer n.mu.Unlock()
		if onReply != nil {
			e.lane.onReply[f.id] = onReply
		}
		if !e.node.standIn && n.chance(e.out.link.Repeat) {
			// From 1 ms to 16 s, so that some come after an election or a restart.
			delay := time.Millisecond << n.cfg.Rand.IntN(15)
			n.replays.Go(func() {
				time.Sleep(delay)
				_, _ = n.Send(call) // a copy may be lost too
			})
		}
	case kindReply:
		n.mu.Lock()
		onReply := e.lane.onReply[f.id]
		delete(e.lane.onReply, f.id)
		n.mu.Unlock()
		if onReply != nil {
			onReply(f.body)
		}
	}
}

// Send makes a call in the name of its sender, which need not be up and never
// sees the reply.
func (n *Network) Send(call Call) (reply []byte, err error) {
	standIn := &Node{net: n, id: call.From, standIn: true, handlers: map[string]func(string, rpc.Stream){}}
	lane := rpc.NewLane(standIn, call.Service, func(context.Context, string, []byte) ([]byte, error) {
		return nil, errors.New("a stand-in takes no calls")
	})
	defer lane.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	return lane.Call(ctx, call.To, call.Body)
}

// Package transfer moves a group's part of the store between peers, and deletes what
// belongs to no replica. It decides nothing: not who needs a snapshot, nor whether
// one may be installed.
//
// A snapshot is read from a frozen view, and streamed to a member that the log no
// longer reaches:
//
//	sender                          receiver
//	envelope, Offer          →
//	                         ←      verdict: send, have it, or refused
//	chunk … chunk, last one  →
//	                         ←      verdict: have it, or refused
package transfer

import (
	"bytes"
	"context"
	"errors"

	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// Service names the streams that carry snapshots.
const Service = "snapshot"

const chunkBytes = 256 << 10

// chunk is a run of keys in one space, in order.
type chunk struct {
	Space        store.Space
	Keys, Values [][]byte
	Last         bool
}

type verdict struct {
	// Term is the receiver's.
	Term    uint64
	Have    bool
	Refusal string
}

// Sender sends the snapshots of one replica.
type Sender struct {
	Store   *store.Store
	Network rpc.Network
	Line    member.Line
	Group   func() placement.Group
	Metrics *metrics.Metrics
}

// Send is a consensus.Config's SendSnapshot.
func (s Sender) Send(ctx context.Context, to member.ID, proceed func() error) (sent consensus.Position, theirTerm uint64, err error) {
	defer func() { s.Store.NoteDamage(err) }()
	stream, err := rpc.DialFrames(ctx, s.Network, to.Peer(), Service)
	if err != nil {
		return sent, 0, err
	}
	defer stream.Close()
	view := s.Store.Freeze()
	defer view.Close()
	offer := Offer{Bytes: s.Group().Bytes}
	if _, err := view.Load(store.Replicas.Group(s.Line.Group), &offer.Record); err != nil {
		return sent, 0, err
	}
	v, err := ask(stream, s.Line.Seal(member.Snapshot, to, &offer, 0))
	if err != nil || v.Have {
		return offer.Applied, v.Term, err
	}
	err = scanChunks(view, offer.Prefix(), func(c *chunk) error {
		if err := proceed(); err != nil {
			return err
		}
		frame := wire.Marshal(c)
		s.Metrics.TransferBytes.WithLabelValues("sent").Add(float64(len(frame)))
		return stream.Write(frame)
	})
	if err == nil {
		v, err = ask(stream, wire.Marshal(&chunk{Last: true}))
	}
	if err == nil {
		s.Metrics.Transfers.WithLabelValues("sent").Inc()
	}
	return offer.Applied, v.Term, err
}

// ask sends a frame and reads the verdict on it.
func ask(stream *rpc.Frames, frame []byte) (v verdict, err error) {
	if err = stream.Write(frame); err == nil {
		err = stream.Decode(&v)
	}
	if err == nil && v.Refusal != "" {
		err = errors.New(v.Refusal)
	}
	return v, err
}

// scanChunks emits at least one chunk for each space, in the order of spaces.
func scanChunks(view store.View, prefix keyspace.Prefix, emit func(*chunk) error) error {
	for _, space := range snapshotSpaces {
		c, size := &chunk{Space: space}, 0
		err := view.Scan(spanOf(space, prefix), func(key, value []byte) error {
			if space == store.Names && !prefix.Contains(nameAt(key)) {
				return nil
			}
			c.Keys, c.Values = append(c.Keys, bytes.Clone(key)), append(c.Values, bytes.Clone(value))
			if size += len(key) + len(value); size < chunkBytes {
				return nil
			}
			full := c
			c, size = &chunk{Space: space}, 0
			return emit(full)
		})
		if err == nil {
			err = emit(c)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var snapshotSpaces = append(append([]store.Space(nil), store.DocumentSpaces...), store.Names)

func spanOf(space store.Space, prefix keyspace.Prefix) store.Span {
	if space == store.Names {
		return store.Under(space.Text(""))
	}
	return space.Of(prefix)
}

func nameAt(key []byte) keyspace.Point { return keyspace.HashOf(string(key[1:])).Point() }

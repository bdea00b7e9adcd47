package group

import (
	"bytes"
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// A snapshot is the group's part of the store, read from a frozen view and
// streamed to a member that the log no longer reaches:
//
//	sender                          receiver
//	envelope, preface        →
//	                         ←      verdict: send, have it, or refused
//	chunk … chunk, last one  →
//	                         ←      verdict: have it, or refused
//
// Raft is only told that it happened. Its own snapshots would copy all data at
// every cut of the log, block the receiver's main loop for the whole transfer,
// and leave its cached last index stale.
const (
	snapshotService = "snapshot"
	chunkBytes      = 256 << 10
)

// preface is a record, with about the bytes of the documents that go with it.
type preface struct {
	record
	Bytes uint64 `codec:"bytes"`
}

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

// snapshotStore is a replica's raft.SnapshotStore. Its one snapshot is the
// stored record, from which Raft starts without replaying anything.
type snapshotStore struct{ *replica }

func (s snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	rec := s.applier.record()
	return []*raft.SnapshotMeta{{
		Version: 1, Index: rec.Applied.Index, Term: rec.Applied.Term,
		Configuration: rec.Members.configuration(), ConfigurationIndex: rec.MembersIndex,
	}}, nil
}

func (s snapshotStore) Open(string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	list, err := s.List()
	return list[0], &snapshotHandle{list[0]}, err
}

func (snapshotStore) Create(raft.SnapshotVersion, uint64, uint64, raft.Configuration, uint64, raft.Transport) (raft.SnapshotSink, error) {
	return nil, errNoCopies
}

// snapshotHandle passes through Raft to the transport, which notes in meta the
// index that it really sent. Raft goes on from there.
type snapshotHandle struct{ meta *raft.SnapshotMeta }

func (*snapshotHandle) Read([]byte) (int, error) { return 0, errNoCopies }
func (*snapshotHandle) Close() error             { return nil }

func (t transport) InstallSnapshot(id raft.ServerID, _ raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, data io.Reader) error {
	<-t.started
	to := memberID(id)
	return t.persist(args.Term, to, func() error {
		sent, term, err := t.sendSnapshot(args.Term, to)
		if err != nil {
			t.host.store.NoteDamage(err)
			t.logger.Debug("could not send a snapshot", zap.String("to", to.peer()), zap.Error(err))
			return err
		}
		data.(*snapshotHandle).meta.Index = sent.Index
		resp.Term, resp.Success = term, true
		t.followers.matched(args.Term, to, sent, sent.Index, false)
		return nil
	})
}

func (r *replica) sendSnapshot(term uint64, to memberID) (sent position, theirTerm uint64, err error) {
	stream, err := dialFrames(r.ctx, r.host.overlay, to.peer(), snapshotService)
	if err != nil {
		return sent, 0, err
	}
	defer stream.close()
	floor := r.applier.stored.Load()
	r.followers.update(term, to, func(f *follower) { f.needs = floor })
	view := r.host.store.Freeze()
	defer view.Close()
	var rec record
	if _, err := view.Load(store.Replicas.Group(r.anchor), &rec); err != nil {
		return sent, 0, err
	}
	// Raft takes the index as matched, which holds only for this term's log.
	if !r.leads(term) {
		return sent, 0, errDeposed
	}
	v, err := offer(stream, r.seal(verbSnapshot, to, &preface{rec, r.group(&rec).Bytes}, 0))
	if err != nil || v.Have {
		return rec.Applied, v.Term, err
	}
	err = scanChunks(view, rec.prefix(), func(c *chunk) error {
		if !r.leads(term) || !r.members().has(to) {
			return errDeposed
		}
		r.followers.update(term, to, func(f *follower) { f.active = time.Now() })
		frame := wire.Marshal(c)
		r.host.metrics.TransferBytes.WithLabelValues("sent").Add(float64(len(frame)))
		return stream.write(frame)
	})
	if err == nil {
		v, err = offer(stream, wire.Marshal(&chunk{Last: true}))
	}
	if err == nil {
		r.host.metrics.Transfers.WithLabelValues("sent").Inc()
	}
	return rec.Applied, v.Term, err
}

// offer sends a frame and reads the verdict on it.
func offer(stream *frames, frame []byte) (v verdict, err error) {
	if err = stream.write(frame); err == nil {
		err = stream.decode(&v)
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

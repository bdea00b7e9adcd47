package group

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/rpc/rpctest"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
	"github.com/ctrm-project/ctrm/uct"
)

// These tests play other members themselves, message by message, against real hosts.
const (
	me     member.ID = "me/1"
	leader member.ID = "leader/1"
	other  member.ID = "other/1"

	upperHalf keyspace.Point = 1 << 63
	// upperDoc is in the 1 half of the hash space, and lowerDoc in the 0 half.
	upperDoc, lowerDoc = "abc", "b"
)

type position = consensus.Position

func at(term, index uint64) position { return position{Term: term, Index: index} }

// The messages, as the first release sends them.
type (
	logEntry struct {
		_struct bool `codec:",toarray"` //nolint:unused // read by the codec
		Term    uint64
		Type    uint8
		Data    []byte
	}
	appendRequest struct {
		_struct                                  bool `codec:",toarray"` //nolint:unused // read by the codec
		Term, PrevIndex, PrevTerm, Commit, Acked uint64
		Entries                                  []logEntry
	}
	appendReply struct {
		_struct          bool `codec:",toarray"` //nolint:unused // read by the codec
		Term, LastIndex  uint64
		Success, Watched bool
	}
	voteRequest struct {
		Term        uint64
		Last        position
		Pre, Urgent bool
	}
	voteReply struct {
		Term    uint64
		Granted bool
	}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// simulated runs a test on a simulated clock.
func simulated(t *testing.T, test func(*testing.T)) {
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(time.Minute) }) // for the timers that Raft leaves behind
		test(t)
	})
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > 10*time.Second {
			t.Fatal("it never came to this: " + what)
		}
	}
}

type overlay struct {
	*rpctest.Node
	id string
}

func (o overlay) ID() string                                              { return o.id }
func (overlay) Closest(context.Context, keyspace.Point) ([]string, error) { return nil, nil }
func (overlay) Put(context.Context, string, []byte) error                 { return nil }
func (overlay) Get(context.Context, string) ([]byte, error)               { return nil, nil }

type subject struct {
	*Host
	t      *testing.T
	faults chan error
}

func voters(ids ...member.ID) (list member.List) {
	for _, id := range ids {
		list = append(list, member.Seat{ID: id, Voter: true})
	}
	return list
}

func birth() *apply.Record {
	return &apply.Record{Applied: at(1, 2), Settings: state.Settings{Replicas: 3}, MembersIndex: 2, Members: voters(me, leader, other)}
}

// newSubject starts a host, alone, that holds the given replicas.
func newSubject(t *testing.T, records ...*apply.Record) *subject {
	return startHost(t, rpctest.New(), me, placement.Limits{}, records...)
}

func startHost(t *testing.T, net *rpctest.Net, id member.ID, limits placement.Limits, records ...*apply.Record) *subject {
	s := &subject{t: t, faults: make(chan error, 16)}
	db, err := store.Open(vfs.NewMem(), "/store", zap.NewNop())
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	must(t, db.Write(store.Synced, func(b *store.Batch) error {
		for _, rec := range records {
			rec.Found(b)
		}
		return nil
	}))
	o := overlay{net.Join(id.Peer()), id.Peer()}
	dir := directory.New(o)
	t.Cleanup(dir.Close)
	s.Host, err = Open(Config{
		Life: "1", Store: db, Overlay: o, Directory: dir, Logger: zap.NewNop(), Metrics: metrics.New(), Limits: limits,
		ReplaceAfter: time.Hour, AuditEvery: time.Hour, LogTail: DefaultLogTail, OnFault: func(err error) { s.faults <- err },
	})
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func send[T any](s *subject, env member.Envelope, body any) (reply T, err error) {
	data, err := s.receive(s.t.Context(), env.From.Peer(), wire.Append(wire.Marshal(&env), body))
	if err == nil {
		err = wire.Unmarshal(data, &reply)
	}
	return reply, err
}

func (s *subject) replica(anchor keyspace.Point) *replica { return s.running()[anchor] }

// appends sends entries of term 2 after the birth.
func (s *subject) appends(commit uint64, entries ...logEntry) {
	s.t.Helper()
	reply, err := send[appendReply](s, member.Envelope{Verb: member.Append, Era: s.replica(0).line.Era, From: leader, To: s.self},
		&appendRequest{Term: 2, PrevIndex: 2, PrevTerm: 1, Commit: commit, Entries: entries})
	if err != nil || !reply.Success {
		s.t.Fatalf("the append gave %+v, %v", reply, err)
	}
}

// applies is appends for entries that are committed, and waits for their effects.
func (s *subject) applies(entries ...logEntry) {
	s.t.Helper()
	last := uint64(2 + len(entries))
	s.appends(last, entries...)
	s.replica(0).node.AwaitApplied(s.t.Context(), last)
	must(s.t, s.reshape(func() error { return nil }))
}

func (s *subject) votes(group keyspace.Point, from member.ID, term uint64) bool {
	reply, _ := send[voteReply](s, member.Envelope{Verb: member.Vote, Group: group, From: from, To: me},
		&voteRequest{Term: term, Last: at(2, 100), Urgent: true})
	return reply.Granted
}

// installs gives the host a snapshot that holds no document.
func (s *subject) installs(rec *apply.Record) error {
	staging := s.cfg.Store.Stage()
	defer staging.Discard()
	for _, space := range store.DocumentSpaces {
		must(s.t, staging.Replace(space.Of(rec.Prefix())))
	}
	must(s.t, staging.Replace(store.Under(rec.Key())))
	must(s.t, staging.Set(rec.Key(), wire.Marshal(rec)))
	must(s.t, consensus.Stage(staging, rec.Anchor(), rec.Applied))
	return s.install(staging, rec)
}

func (s *subject) do(req api.Request) (*api.Response, error) {
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Second)
	defer cancel()
	answer, err := s.Serve(ctx, state.Task{Point: keyspace.HashOf(req.Name).Point(), Request: &req})
	return answer.Response, err
}

// timestamp returns what the host's own replica holds of a document.
func (s *subject) timestamp(name string) (uint64, error) {
	resp, err := s.do(api.Request{Op: api.OpGet, Name: name, Stale: true})
	if err != nil {
		return 0, err
	}
	return resp.Timestamp, nil
}

func update(name, key string) api.Request {
	return api.Request{Op: api.OpUpdate, Name: name, Key: key, Patches: [][]byte{{1}}}
}

func proposed(term uint64, kind apply.Kind, payload []byte) logEntry {
	return logEntry{Term: 2, Data: apply.Header{Kind: kind, Term: term}.Entries(payload)[0]}
}

func updateEntry(name, key string) logEntry {
	return proposed(2, apply.Commands, uct.Encode(new(update(name, key))))
}

func splitEntry() logEntry { return proposed(2, apply.Split, wire.Marshal(keyspace.Prefix{})) }

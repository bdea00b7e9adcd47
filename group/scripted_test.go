package group

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/rpc/rpctest"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
	"github.com/ctrm-project/ctrm/uct"
)

// These tests play the other members themselves, message by message, against
// one real host.
const (
	me     memberID = "me/1"
	leader memberID = "leader/1"
	other  memberID = "other/1"

	upperHalf keyspace.Point = 1 << 63
)

type loneOverlay struct{ *rpctest.Node }

func (loneOverlay) ID() string                                                { return me.peer() }
func (loneOverlay) Closest(context.Context, keyspace.Point) ([]string, error) { return nil, nil }
func (loneOverlay) Put(context.Context, string, []byte) error                 { return nil }
func (loneOverlay) Get(context.Context, string) ([]byte, error)               { return nil, nil }

type subject struct {
	*Host
	t      *testing.T
	faults chan error
}

func birth() *record {
	return &record{
		Applied: position{Term: 1, Index: 2}, Settings: state.Settings{Replicas: 3}, MembersIndex: 2,
		Members: members{{me, true}, {leader, true}, {other, true}},
	}
}

// newSubject starts a host that holds the given replica, if any.
func newSubject(t *testing.T, rec *record) *subject {
	s := &subject{t: t, faults: make(chan error, 16)}
	db := openStore(t, vfs.NewMem())
	if rec != nil {
		must(t, db.Write(store.Synced, func(b *store.Batch) error {
			rec.found(b)
			return nil
		}))
	}
	overlay := loneOverlay{rpctest.New().Join(me.peer())}
	dir := directory.New(overlay)
	t.Cleanup(dir.Close)
	var err error
	s.Host, err = Open(Config{
		Life: "1", Store: db, Overlay: overlay, Directory: dir, Logger: zap.NewNop(), Metrics: metrics.New(),
		ReplaceAfter: time.Hour, AuditEvery: time.Hour, LogTail: DefaultLogTail, OnFault: func(err error) { s.faults <- err },
	})
	must(t, err)
	t.Cleanup(s.Close)
	return s
}

func send[T any](s *subject, env envelope, body any) (reply T, err error) {
	data, err := s.receive(s.t.Context(), env.From.peer(), wire.Append(wire.Marshal(&env), body))
	if err == nil {
		err = wire.Unmarshal(data, &reply)
	}
	return reply, err
}

// appends sends entries of term 2 after the given position.
func (s *subject) appends(prev position, commit uint64, entries ...logEntry) {
	s.t.Helper()
	reply, err := send[appendReply](s, envelope{Verb: verbAppend, From: leader, To: me},
		&appendRequest{Term: 2, PrevIndex: prev.Index, PrevTerm: prev.Term, Commit: commit, Entries: entries})
	if err != nil || !reply.Success {
		s.t.Fatalf("the append gave %+v, %v", reply, err)
	}
}

func (s *subject) votes(group keyspace.Point, from memberID, term uint64) bool {
	reply, _ := send[voteReply](s, envelope{Verb: verbVote, Group: group, From: from, To: me},
		&voteRequest{Term: term, Last: position{Term: 2, Index: 100}, Urgent: true})
	return reply.Granted
}

func (s *subject) awaitApplied(index uint64) {
	a := &s.replica(0).applier
	a.advanced.Until(s.t.Context(), nil, func() bool { return a.index() >= index })
}

// installs gives the host a snapshot that holds no document.
func (s *subject) installs(rec *record) error {
	staging := s.store.Stage()
	defer staging.Discard()
	for _, space := range store.DocumentSpaces {
		must(s.t, staging.Replace(space.Of(rec.prefix())))
	}
	return s.install(staging, rec)
}

// timestamp returns what the host's own replica holds of a document.
func (s *subject) timestamp(name string) (uint64, error) {
	answer, err := s.Serve(s.t.Context(), state.Task{
		Point: keyspace.HashOf(name).Point(), Request: &api.Request{Op: api.OpGet, Name: name, Stale: true},
	})
	if err != nil {
		return 0, err
	}
	return answer.Response.Timestamp, nil
}

func proposed(term uint64, kind entryKind, payload []byte) logEntry {
	return logEntry{Term: 2, Type: raft.LogCommand, Data: entryHeader{Kind: kind, Term: term}.entries(payload)[0]}
}

// upperDoc is in the 1 half of the hash space.
const upperDoc = "abc"

func updateEntry(term uint64, key string) logEntry {
	return proposed(term, kindCommands, uct.Encode(&api.Request{Op: api.OpUpdate, Name: upperDoc, Key: key, Patches: [][]byte{{1}}}))
}

func splitEntry() logEntry { return proposed(2, kindSplit, wire.Marshal(keyspace.Prefix{})) }

func TestAnEntryThatCannotBeInterpretedHaltsTheReplica(t *testing.T) {
	s := newSubject(t, birth())
	s.appends(birth().Applied, 5, updateEntry(2, "a"), proposed(2, 99, nil), updateEntry(2, "b"))
	t.Log(<-s.faults)
	s.Close()
	if held, err := loadRecords(s.store.View); err != nil || held[0].Applied.Index > 3 {
		t.Fatalf("it went on to %+v, %v", held, err)
	}
}

func TestAProposalThatLandsInALaterTermIsVoid(t *testing.T) {
	s := newSubject(t, birth())
	s.appends(birth().Applied, 4, updateEntry(1, "late"), updateEntry(2, "timely"))
	s.awaitApplied(4)
	if got, err := s.timestamp(upperDoc); got != 1 {
		t.Fatalf("got timestamp %d, %v", got, err)
	}
}

func TestAMessageForAnotherLifeOrUnderAnotherNameIsRefused(t *testing.T) {
	s := newSubject(t, birth())
	if _, err := send[probeReply](s, envelope{Verb: verbProbe, From: leader, To: "me/0"}, struct{}{}); err == nil {
		t.Error("it answered for an earlier life")
	}
	message := wire.Append(wire.Marshal(&envelope{Verb: verbProbe, From: leader, To: me}), struct{}{})
	if _, err := s.receive(t.Context(), other.peer(), message); err == nil {
		t.Error("it answered a peer that spoke for another")
	}
}

func TestAnOrderToCampaignIsCheckedForTermAndMembership(t *testing.T) {
	learner := birth()
	learner.Members[0].Voter = false
	for _, c := range []struct {
		rec    *record
		term   uint64
		obeyed bool
	}{{birth(), 1, true}, {birth(), 0, false}, {learner, 1, false}} {
		_, err := send[struct{}](newSubject(t, c.rec), envelope{Verb: verbCampaign, From: leader, To: me}, c.term)
		if (err == nil) != c.obeyed {
			t.Errorf("term %d, members %v: got %v", c.term, c.rec.Members, err)
		}
	}
}

func TestALateSnapshotDoesNotDiscardAcknowledgedEntries(t *testing.T) {
	s := newSubject(t, birth())
	s.appends(birth().Applied, 0, updateEntry(2, "a"), updateEntry(2, "b"))
	late := birth()
	late.Applied = position{Term: 2, Index: 3}
	must(t, s.installs(late))
	if end := s.replica(0).log.end(); end.Index != 4 {
		t.Fatalf("the log now ends at %+v", end)
	}
}

func TestASnapshotReplacesAConflictingLongerLog(t *testing.T) {
	s := newSubject(t, birth())
	s.appends(birth().Applied, 0, updateEntry(2, "a"), updateEntry(2, "b"), updateEntry(2, "c"))
	newer := birth()
	newer.Applied = position{Term: 3, Index: 4}
	must(t, s.installs(newer))
	if r := s.replica(0); r.log.end() != newer.Applied || r.raft.LastIndex() != 4 || r.raft.CurrentTerm() != 3 {
		t.Fatalf("the log ends at %+v, and Raft is at index %d of term %d", r.log.end(), r.raft.LastIndex(), r.raft.CurrentTerm())
	}
}

func TestALogThatHoldsASplitIsNotThrownAwayBeforeTheNewHalfIsBorn(t *testing.T) {
	after := birth()
	after.Applied, after.Splits, after.Documents.Prefix.Len = position{Term: 2, Index: 50}, []position{{Term: 2, Index: 4}}, 1
	for name, discard := range map[string]func(*subject){
		"for a snapshot": func(s *subject) { must(t, s.installs(after)) },
		"on removal":     func(s *subject) { s.drop(s.replica(0), removal{At: after.Applied, Splits: after.Splits}) },
	} {
		s := newSubject(t, birth())
		s.appends(birth().Applied, 0, updateEntry(2, "a"), splitEntry())
		discard(s)
		if got, err := s.timestamp(upperDoc); got != 1 {
			t.Errorf("%s: the new half has timestamp %d, %v", name, got, err)
		}
	}
}

func TestASnapshotThatOverlapsAnotherReplicaWaitsForTheSplit(t *testing.T) {
	s := newSubject(t, birth())
	half := birth()
	half.Applied, half.Documents.Prefix = position{Term: 3, Index: 9}, keyspace.Prefix{Anchor: upperHalf, Len: 1}
	if s.installs(half) == nil {
		t.Fatal("it was installed over the parent")
	}
	s.appends(birth().Applied, 3, splitEntry())
	s.awaitApplied(3)
	must(t, s.installs(half))
	if got := s.replica(upperHalf).applier.index(); got != 9 {
		t.Fatalf("the half is at index %d", got)
	}
}

func TestAVoteCastBeforeTheReplicaWasBornStillBinds(t *testing.T) {
	s := newSubject(t, birth())
	if !s.votes(upperHalf, leader, 7) || s.votes(upperHalf, other, 7) {
		t.Fatal("a member without a replica must vote once per term")
	}
	s.appends(birth().Applied, 3, splitEntry())
	s.awaitApplied(3)
	must(t, s.reshape(func() error { return nil }))
	if s.votes(upperHalf, other, 7) || !s.votes(upperHalf, other, 8) {
		t.Fatal("the newborn replica does not know of that vote")
	}
}

func TestARemovedMemberDeletesItsDataAndNeitherVotesNorTakesAnOldSnapshot(t *testing.T) {
	s := newSubject(t, birth())
	s.appends(birth().Applied, 4, updateEntry(2, "a"), updateEntry(2, "b"))
	s.awaitApplied(4)

	s.drop(s.replica(0), removal{At: position{Term: 2, Index: 3}})
	if got, err := s.timestamp(upperDoc); got != 2 {
		t.Fatalf("a confirmation older than its log made it drop the replica: %v", err)
	}
	s.drop(s.replica(0), removal{At: position{Term: 2, Index: 9}})
	var left []string
	must(t, s.store.Scan(store.Span{}, func(key, _ []byte) error {
		left = append(left, string(key[:1]))
		return nil
	}))
	if fmt.Sprint(left) != "[M V]" {
		t.Errorf("the store still has keys in the spaces %v", left)
	}
	if _, err := s.timestamp(upperDoc); !errors.Is(err, errNotHere) || s.votes(0, other, 9) || s.installs(birth()) == nil {
		t.Errorf("it served (%v), voted, or took an old snapshot", err)
	}
}

func TestAStoppingReplicaAppliesNothingMore(t *testing.T) {
	s := newSubject(t, birth())
	r := s.replica(0)
	r.cancel()
	if r.applier.Apply(new(updateEntry(2, "after a gap").at(40))); r.applier.index() != 2 {
		t.Fatalf("it went on to index %d", r.applier.index())
	}
}

func TestAMemberThatMissedAPromotionVotesForTheNewVoter(t *testing.T) {
	s := newSubject(t, birth())
	for _, pre := range []bool{true, false} {
		reply, err := send[voteReply](s, envelope{Verb: verbVote, From: "newcomer/1", To: me},
			&voteRequest{Term: 5, Last: position{Term: 2, Index: 100}, Pre: pre})
		if !reply.Granted {
			t.Errorf("pre-vote %v: got %+v, %v", pre, reply, err)
		}
	}
}

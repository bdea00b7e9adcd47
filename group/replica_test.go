package group

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/group/internal/transfer"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/rpc/rpctest"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
	"github.com/ctrm-project/ctrm/uct"
)

func TestAnEntryThatCannotBeInterpretedHaltsTheReplica(t *testing.T) {
	s := newSubject(t, birth())
	// The halt may come before the reply.
	_, _ = send[appendReply](s, member.Envelope{Verb: member.Append, From: leader, To: me}, &appendRequest{
		Term: 2, PrevIndex: 2, PrevTerm: 1, Commit: 5,
		Entries: []logEntry{updateEntry(upperDoc, "a"), proposed(2, 99, nil), updateEntry(upperDoc, "b")},
	})
	t.Log(<-s.faults)
	s.Close()
	if held, err := apply.LoadRecords(s.cfg.Store.View); err != nil || held[0].Applied.Index > 3 {
		t.Fatalf("it went on to %+v, %v", held, err)
	}
}

func TestAProposalThatLandsInALaterTermIsVoid(t *testing.T) {
	s := newSubject(t, birth())
	s.applies(proposed(1, apply.Commands, uct.Encode(new(update(upperDoc, "late")))), updateEntry(upperDoc, "timely"))
	if got, err := s.timestamp(upperDoc); got != 1 {
		t.Fatalf("got timestamp %d, %v", got, err)
	}
}

func TestAMessageForAnotherLifeOrUnderAnotherNameIsRefused(t *testing.T) {
	s := newSubject(t, birth())
	for _, c := range []struct {
		sender, to member.ID
		answered   bool
	}{{leader, me, true}, {leader, "me/0", false}, {other, me, false}} {
		message := wire.Append(wire.Marshal(&member.Envelope{Verb: member.Probe, From: leader, To: c.to}), struct{}{})
		if _, err := s.receive(t.Context(), c.sender.Peer(), message); (err == nil) != c.answered {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestALateSnapshotDoesNotDiscardAcknowledgedEntries(t *testing.T) {
	s := newSubject(t, birth())
	s.appends(0, updateEntry(upperDoc, "a"), updateEntry(upperDoc, "b"))
	late := birth()
	late.Applied = at(2, 3)
	must(t, s.installs(late))
	if end := s.replica(0).node.End(); end.Index != 4 {
		t.Fatalf("the log now ends at %+v", end)
	}
}

func TestASnapshotReplacesAConflictingLongerLog(t *testing.T) {
	s := newSubject(t, birth())
	s.appends(0, updateEntry(upperDoc, "a"), updateEntry(upperDoc, "b"), updateEntry(upperDoc, "c"))
	newer := birth()
	newer.Applied = at(3, 4)
	must(t, s.installs(newer))
	term := s.replica(0).node.Term()
	reply, err := send[appendReply](s, member.Envelope{Verb: member.Append, From: other, To: me}, &appendRequest{Term: 3, PrevIndex: 4, PrevTerm: 3})
	if end := s.replica(0).node.End(); end != newer.Applied || term != 3 || !reply.Success || reply.LastIndex != 4 {
		t.Fatalf("the log ends at %+v in term %d, and Raft says %+v, %v", end, term, reply, err)
	}
}

func TestARemovedMemberDeletesItsDataAndNeitherVotesNorTakesAnOldSnapshot(t *testing.T) {
	s := newSubject(t, birth())
	s.applies(updateEntry(upperDoc, "a"), updateEntry(upperDoc, "b"))

	s.drop(s.replica(0), removal{At: at(2, 3)})
	if got, err := s.timestamp(upperDoc); got != 2 {
		t.Fatalf("a confirmation older than its log made it drop the replica: %v", err)
	}
	s.drop(s.replica(0), removal{At: at(2, 9)})
	var left []string
	must(t, s.cfg.Store.Scan(store.Span{}, func(key, _ []byte) error {
		left = append(left, string(key[:1]))
		return nil
	}))
	if fmt.Sprint(slices.Compact(left)) != "[M V]" {
		t.Errorf("the store still has keys in the spaces %v", left)
	}
	if _, err := s.timestamp(upperDoc); !errors.Is(err, errNotHere) || s.votes(0, other, 9) || s.installs(birth()) == nil {
		t.Errorf("it served (%v), voted, or took an old snapshot", err)
	}
}

func TestGroupsThatArriveAtOnceAreAdmittedOnlyAsFarAsThereIsRoom(t *testing.T) {
	quarter := func(i int) placement.Group {
		return placement.Group{Prefix: keyspace.Prefix{Anchor: keyspace.Point(i) << 62, Len: 2}, Bytes: 600}
	}
	for _, limits := range []placement.Limits{{Capacity: 1000}, {MaxGroups: 1}} {
		net := rpctest.New()
		s := startHost(t, net, me, limits)
		release, err := s.observer.Admit(quarter(0))
		must(t, err)
		if _, err := s.observer.Admit(quarter(1)); err == nil || !slices.Equal(s.monitor.Own().Profile.Shed, []keyspace.Point{1 << 62}) {
			t.Errorf("%+v: the second group got %v, and the profile is %+v", limits, err, s.monitor.Own().Profile)
		}
		release()
		if _, err := s.observer.Admit(quarter(1)); err != nil || len(s.monitor.Own().Profile.Shed) > 0 {
			t.Errorf("%+v: once the first transfer has failed, the second gets %v", limits, err)
		}
		for i, voter := range []bool{false, true} {
			rec := birth()
			rec.Documents.Prefix, rec.Members[0].Voter = quarter(2+i).Prefix, voter
			rec.Members[1].ID = "third/1" // so that the sender does not lead, and send its own
			from := startHost(t, net, leader, placement.Limits{}, rec)
			sender := transfer.Sender{
				Store: from.cfg.Store, Network: from.cfg.Overlay, Line: from.line(rec.Anchor(), 0), Metrics: from.cfg.Metrics,
				Group: func() placement.Group { return quarter(2 + i) },
			}
			if _, _, err := sender.Send(t.Context(), me, func() error { return nil }); (err == nil) != voter {
				t.Errorf("%+v: with no room left, a snapshot for a member whose vote is %v gave %v", limits, voter, err)
			}
			from.Close()
		}
	}
}

func TestASnapshotWhoseSenderHasGoneSilentGivesWayToTheNext(t *testing.T) {
	simulated(t, func(t *testing.T) {
		net := rpctest.New()
		s := startHost(t, net, me, placement.Limits{})
		silent, err := rpc.DialFrames(t.Context(), net.Join(leader.Peer()), me.Peer(), transfer.Service)
		must(t, err)
		must(t, silent.Write(member.Line{Self: leader}.Seal(member.Snapshot, me, birth(), 0)))
		_, err = silent.Read() // it is asked for the documents
		must(t, err)
		commits(t, upperDoc, s, startHost(t, net, other, placement.Limits{}, birth()))
	})
}

func TestAMemberAnswersHeartbeatsWhileASnapshotReplacesItsReplica(t *testing.T) {
	simulated(t, func(t *testing.T) {
		s := newSubject(t, birth())
		s.receiving.Store(keyspace.Point(0), &transfer.Offer{})
		must(t, s.rework(s.replica(0), func() error {
			_, err := send[appendReply](s, member.Envelope{Verb: member.Append, From: leader, To: me}, &appendRequest{Term: 2})
			return err
		}))
	})
}

func TestASnapshotThatKeepsArrivingIsNotDisplaced(t *testing.T) {
	simulated(t, func(t *testing.T) {
		net := rpctest.New()
		startHost(t, net, me, placement.Limits{})
		rec := birth()
		rec.Members[1].ID = "third/1" // so that the sender does not lead, and send its own
		from := startHost(t, net, leader, placement.Limits{}, rec)
		sender := transfer.Sender{Store: from.cfg.Store, Network: from.cfg.Overlay, Line: from.line(0, 0), Metrics: from.cfg.Metrics, Group: from.replica(0).applier.Group}
		_, _, err := sender.Send(t.Context(), me, func() error {
			time.Sleep(500 * time.Millisecond)
			if _, _, err := sender.Send(t.Context(), me, func() error { return nil }); err == nil {
				t.Error("a second transfer ran beside it")
			}
			return nil
		})
		must(t, err)
	})
}

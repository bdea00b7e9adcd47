package group

import (
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/wire"
)

func TestGroupsThatArriveAtOnceAreAdmittedOnlyAsFarAsThereIsRoom(t *testing.T) {
	quarter := func(i int, voter bool) *record {
		rec := birth()
		rec.Documents.Prefix, rec.Members[0].Voter = keyspace.Prefix{Anchor: keyspace.Point(i) << 62, Len: 2}, voter
		return rec
	}
	for _, limits := range []placement.Limits{{Capacity: 1000}, {MaxGroups: 1}} {
		s := newSubject(t, nil)
		s.observer.mu.Lock()
		s.limits = limits
		s.observer.mu.Unlock()
		release, err := s.admit(quarter(0, false), 600)
		must(t, err)
		if _, err := s.admit(quarter(1, false), 600); !errors.Is(err, errNoRoom) || !slices.Equal(s.monitor.profile.Load().Shed, []keyspace.Point{1 << 62}) {
			t.Errorf("%+v: the second group got %v, and the profile is %+v", limits, err, s.monitor.profile.Load())
		}
		if _, err := s.admit(quarter(2, true), 600); err != nil {
			t.Errorf("%+v: a voter got %v", limits, err)
		}
		release()
		if _, err := s.admit(quarter(1, false), 600); err != nil || len(s.monitor.profile.Load().Shed) > 0 {
			t.Errorf("%+v: once the first transfer has failed, the second gets %v", limits, err)
		}
	}
}

func TestPeersOfTheFirstReleaseUnderstandTheLongerMessages(t *testing.T) {
	type firstAlive struct {
		_struct                          bool `codec:",toarray"` //nolint:unused // read by the codec
		Life                             string
		Leaving, Stopping, Full, Damaged bool
	}
	var first firstAlive
	must(t, wire.Unmarshal(wire.Marshal(&alive{Life: "x", Damaged: true, Profile: &placement.Profile{Zone: "z"}}), &first))
	var now alive
	if must(t, wire.Unmarshal(wire.Marshal(&first), &now)); now != (alive{Life: "x", Damaged: true}) {
		t.Errorf("an alive message came back as %+v", now)
	}

	var rec record
	must(t, wire.Unmarshal(wire.Marshal(&preface{*birth(), 7}), &rec))
	var back preface
	if must(t, wire.Unmarshal(wire.Marshal(&rec), &back)); !reflect.DeepEqual(back, preface{record: *birth()}) {
		t.Errorf("a snapshot's preface came back as %+v", back)
	}
}

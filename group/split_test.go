package group

import (
	"fmt"
	"slices"
	"testing"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/rpc/rpctest"
)

// halves returns the records of the halves of birth, split at the given entry.
func halves(split position) (low, high *apply.Record) {
	low = birth()
	low.Applied, low.Splits, low.Lineage, low.Documents.Prefix.Len = split, []position{split}, []position{split}, 1
	return low, low.Sibling()
}

func (s *subject) held() string {
	var prefixes []string
	for _, desc := range s.Report().Held {
		prefixes = append(prefixes, desc.Prefix.String())
	}
	return fmt.Sprintf("%q", prefixes)
}

// commits waits until one of the hosts takes an update, and returns its timestamp.
func commits(t *testing.T, name string, hosts ...*subject) (timestamp uint64) {
	t.Helper()
	await(t, "an update to "+name+" commits", func() bool {
		for _, s := range hosts {
			if resp, err := s.do(update(name, "new")); err == nil {
				timestamp = resp.Last
			}
		}
		return timestamp > 0
	})
	return timestamp
}

func TestALogThatHoldsASplitIsNotThrownAwayBeforeTheNewHalfIsBorn(t *testing.T) {
	after, _ := halves(at(2, 4))
	after.Applied.Index = 50
	for name, discard := range map[string]func(*subject){
		"for a snapshot": func(s *subject) { must(t, s.installs(after)) },
		"on removal":     func(s *subject) { s.drop(s.replica(0), removal{At: after.Applied, Splits: after.Splits}) },
	} {
		s := newSubject(t, birth())
		s.appends(0, updateEntry(upperDoc, "a"), splitEntry())
		discard(s)
		if got, err := s.timestamp(upperDoc); got != 1 {
			t.Errorf("%s: the new half has timestamp %d, %v", name, got, err)
		}
	}
}

func TestASnapshotIsNeverInstalledOverAnotherReplica(t *testing.T) {
	s := newSubject(t, birth())
	_, half := halves(at(2, 3))
	half.Applied = at(3, 9)
	if s.installs(half) == nil {
		t.Fatal("it was installed over the parent")
	}
	s.applies(splitEntry())
	must(t, s.installs(half))
	if got := s.replica(upperHalf).node.Applied(); got != 9 {
		t.Fatalf("the half is at index %d", got)
	}
}

func TestAVoteCastBeforeTheReplicaWasBornStillBinds(t *testing.T) {
	s := newSubject(t, birth())
	if !s.votes(upperHalf, leader, 7) || s.votes(upperHalf, other, 7) {
		t.Fatal("a member without a replica must vote once per term")
	}
	s.applies(splitEntry())
	if s.votes(upperHalf, other, 7) || !s.votes(upperHalf, other, 8) {
		t.Fatal("the newborn replica does not know of that vote")
	}
}

func TestASplitBearsAHalfUnlessThePeerGaveThatUpInTheSameEra(t *testing.T) {
	for _, c := range []struct {
		dropped removal
		era     uint64
		want    string
	}{
		{removal{At: at(0, consensus.Retired), Era: 7}, 7, `["0" "1"]`},
		{removal{At: at(2, 9)}, 7, `["0" "1"]`},
		{removal{At: at(2, 9)}, 0, `["0"]`},
	} {
		_, high := halves(at(2, 3))
		s := newSubject(t, high)
		s.drop(s.replica(upperHalf), c.dropped)
		whole := birth()
		whole.Era = c.era
		must(t, s.installs(whole))
		if s.applies(splitEntry()); s.held() != c.want {
			t.Errorf("%+v: it holds %s", c, s.held())
		}
	}
}

func TestAVoterThatMissedASplitServesOneHalfWhileTheOtherHasNoMajority(t *testing.T) {
	simulated(t, func(t *testing.T) {
		low, high := halves(at(2, 5))
		low.Applied.Index, low.MembersIndex, low.Members = 8, 8, voters(leader, other, "fourth/1")
		net := rpctest.New()
		late := startHost(t, net, me, placement.Limits{}, birth())
		late.appends(0, updateEntry(lowerDoc, "old"))
		commits(t, upperDoc, late, startHost(t, net, other, placement.Limits{}, low, high))
		if got, err := late.timestamp(lowerDoc); got != 1 {
			t.Errorf("its copy of the other half, which may be the last, has timestamp %d, %v", got, err)
		}
	})
}

func TestAReplicaIsNotHalvedWhileAMemberOfTheFirstReleaseMayNeedIt(t *testing.T) {
	simulated(t, func(t *testing.T) {
		net := rpctest.New()
		s, old := startHost(t, net, me, placement.Limits{}, birth()), startHost(t, net, other, placement.Limits{})
		_, high := halves(at(2, 5))
		for release, want := range []string{`[""]`, `["0" "1"]`} {
			old.monitor.Announce(func(f *failure.Fitness) { f.Release = uint8(release) })
			await(t, "it is heard", func() bool {
				known := s.monitor.Health(other.Peer())
				return known.Life != "" && int(known.Release) == release
			})
			if must(t, s.makeWay(high)); s.held() != want {
				t.Errorf("beside release %d it holds %s", release, s.held())
			}
		}
	})
}

func TestAVoterThatMissedTwoSplitsKeepsEveryPartAndTakesNoEntryForThem(t *testing.T) {
	s := newSubject(t, birth())
	s.applies(updateEntry(lowerDoc, "old"), updateEntry(upperDoc, "old"))
	deep := birth()
	deep.Applied, deep.Documents.Prefix = at(3, 20), keyspace.PrefixOf(0b11<<62, 2)
	deep.Lineage = []position{at(2, 10), at(3, 15)}
	must(t, s.makeWay(deep))
	must(t, s.installs(deep))
	lower, _ := s.timestamp(lowerDoc)
	upper, _ := s.timestamp(upperDoc)
	if s.held() != `["0" "10" "11"]` || lower != 1 || upper != 1 || !slices.Equal(s.Report().Missed, []uint8{1, 2, 0}) {
		t.Errorf("it holds %s with timestamps %d and %d, having missed %v", s.held(), lower, upper, s.Report().Missed)
	}
	reply, err := send[appendReply](s, member.Envelope{Verb: member.Append, From: leader, To: me}, &appendRequest{Term: 2, PrevIndex: 4, PrevTerm: 2})
	if err != nil || reply.Success || reply.LastIndex != 0 {
		t.Errorf("an append gave %+v, %v, and not a call for a snapshot", reply, err)
	}
}

func TestALogWithASplitIsHalvedOnlyIfThatIsKnownNotToBeTheCommittedOne(t *testing.T) {
	for split, want := range map[position]string{at(2, 3): `["0" "1"] [0 0]`, at(3, 3): `["0" "1"] [1 1]`, {}: `[""] [0]`} {
		s := newSubject(t, birth())
		s.appends(0, splitEntry())
		_, high := halves(split)
		must(t, s.makeWay(high))
		if got := fmt.Sprintf("%s %d", s.held(), s.Report().Missed); got != want {
			t.Errorf("split at %v: got %s", split, got)
		}
	}
}

func TestAHalfIsBornFromALogWhoseGroupCanCommitNothing(t *testing.T) {
	simulated(t, func(t *testing.T) {
		// The other voter skipped the split by a snapshot of the 0 half, which has
		// since moved on and lost its majority. Neither has a replica of the 1 half.
		low, _ := halves(at(2, 4))
		low.Applied.Index, low.MembersIndex, low.Members = 9, 9, voters(other, "fourth/1", "fifth/1")
		net := rpctest.New()
		s := startHost(t, net, me, placement.Limits{}, birth())
		s.appends(0, updateEntry(upperDoc, "old"), splitEntry())
		if got := commits(t, upperDoc, s, startHost(t, net, other, placement.Limits{}, low)); got != 2 {
			t.Errorf("the update got timestamp %d", got)
		}
	})
}

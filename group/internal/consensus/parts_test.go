package consensus

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/internal/store"
)

func TestACrashBetweenTheWritesOfAVoteLeavesTheOldVote(t *testing.T) {
	fs := vfs.NewCrashableMem()
	votes, err := openVotes(openStore(t, fs), 0, func(err error) { t.Error(err) })
	must(t, err)
	afterCrash := func(want Ballot) {
		t.Helper()
		got, err := LoadBallot(openStore(t, fs.CrashClone(vfs.CrashCloneCfg{})).View, 0)
		if must(t, err); got != want {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	}
	must(t, errors.Join(votes.SetUint64([]byte(keyTerm), 4), votes.SetUint64([]byte(keyVoteTerm), 4), votes.Set([]byte(keyVotedFor), []byte("a/1"))))
	afterCrash(Ballot{Term: 4, VoteTerm: 4, VotedFor: "a/1"})
	must(t, errors.Join(votes.SetUint64([]byte(keyTerm), 5), votes.SetUint64([]byte(keyVoteTerm), 5), votes.settle()))
	afterCrash(Ballot{Term: 5, VoteTerm: 4, VotedFor: "a/1"})
}

func TestOnlyALogOfTheSameOrALaterEraCountsAsForgotten(t *testing.T) {
	for _, c := range []struct {
		ballot Ballot
		era    uint64
		forgot bool
	}{
		{Ballot{}, 0, false},
		{Ballot{DroppedAt: 9}, 0, true},
		{Ballot{DroppedAt: Retired}, 0, true}, // as the first release marks the keeper of a recovery
		{Ballot{DroppedAt: 9}, 7, false},
		{Ballot{DroppedAt: Retired, Era: 7}, 7, false},
		{Ballot{DroppedAt: Retired, Era: 7}, 0, true},
		{Ballot{DroppedAt: 9, Era: 7}, 7, true},
	} {
		if got := c.ballot.Forgot(c.era); got != c.forgot {
			t.Errorf("%+v in era %d: got %v", c.ballot, c.era, got)
		}
	}
}

func TestTheLogReplacesASuffixAndLosesAPrefix(t *testing.T) {
	s := openStore(t, vfs.NewMem())
	must(t, s.Write(store.Synced, func(b *store.Batch) error {
		Found(b, 0, birth)
		return nil
	}))
	var fault error
	log, err := openLog(s, 0, func(err error) { fault = err })
	must(t, err)
	add := func(index, term uint64) error {
		return log.StoreLog(&raft.Log{Index: index, Term: term, Data: fmt.Append(nil, index, term)})
	}
	must(t, errors.Join(add(3, 2), add(4, 2), add(5, 2), log.DeleteRange(4, 5), add(4, 3), log.cut(3)))
	reopened, err := openLog(s, 0, nil)
	must(t, err)
	for _, l := range []*logStore{log, reopened} {
		var entry raft.Log
		first, last, _ := l.extent()
		if first != 3 || last != (Position{3, 4}) || l.holds(Position{2, 4}) || !l.holds(Position{2, 3}) ||
			!errors.Is(l.GetLog(2, &entry), raft.ErrLogNotFound) || !errors.Is(l.GetLog(5, &entry), raft.ErrLogNotFound) {
			t.Errorf("the log runs from %d to %+v", first, last)
		}
	}
	if add(6, 3) == nil || fault == nil {
		t.Error("a gap was stored, or did not halt the peer")
	}
}

func TestAReaderNeverSharesARoundThatBeganBeforeIt(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	var rs rounds
	began, results := make(chan struct{}), make(chan uint64)
	rs.init(ctx)
	confirm := func() (uint64, error) {
		began <- struct{}{}
		return <-results, nil
	}
	wg.Go(func() { rs.run(confirm) })
	read := func(want uint64) {
		wg.Go(func() {
			if got, err := rs.join(t.Context()); got != want && err == nil {
				t.Errorf("got round %d, want %d", got, want)
			}
		})
	}
	read(1)
	<-began
	read(2)
	results <- 1
	<-began
	results <- 2
}

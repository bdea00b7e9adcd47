package group

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openStore(t *testing.T, fs vfs.FS) *store.Store {
	t.Helper()
	s, err := store.Open(fs, "/store", zap.NewNop())
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func TestACrashBetweenTheTwoWritesOfAVoteLeavesTheOldVote(t *testing.T) {
	fs := vfs.NewCrashableMem()
	votes, err := openVotes(openStore(t, fs), 0)
	must(t, err)
	must(t, errors.Join(
		votes.SetUint64([]byte(keyVoteTerm), 4), votes.Set([]byte(keyVotedFor), []byte("a/1")),
		votes.SetUint64([]byte(keyTerm), 5), votes.SetUint64([]byte(keyVoteTerm), 5),
	))
	after, err := openVotes(openStore(t, fs.CrashClone(vfs.CrashCloneCfg{})), 0)
	if must(t, err); after.ballot != (ballot{Term: 5, VoteTerm: 4, VotedFor: "a/1"}) {
		t.Fatalf("got %+v", after.ballot)
	}
}

func TestTheLogReplacesASuffixAndLosesAPrefix(t *testing.T) {
	s := openStore(t, vfs.NewMem())
	must(t, s.Write(store.Synced, func(b *store.Batch) error {
		Create(b, "a", "1", state.Settings{})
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
		if first != 3 || last != (position{3, 4}) || l.holds(position{2, 4}) || !l.holds(position{2, 3}) ||
			!errors.Is(l.GetLog(2, &entry), raft.ErrLogNotFound) || !errors.Is(l.GetLog(5, &entry), raft.ErrLogNotFound) {
			t.Errorf("the log runs from %d to %+v", first, last)
		}
	}
	if add(6, 3) == nil || fault == nil {
		t.Error("a gap was stored, or did not halt the peer")
	}
}

func TestALargeProposalTakesEffectOnlyIfAllItsPartsComeInOrder(t *testing.T) {
	payload := bytes.Repeat([]byte("0123456"), maxEntry/3)
	a, b := entryHeader{Term: 2, Serial: 1}.entries(payload), entryHeader{Term: 3, Serial: 1}.entries(payload)
	for name, c := range map[string]struct {
		entries [][]byte
		whole   int
	}{
		"in order":                {a, 1},
		"one lost":                {[][]byte{a[0], a[2]}, 0},
		"mixed with another term": {[][]byte{a[0], b[1], b[2]}, 0},
		"cut off, then sent anew": {append([][]byte{a[0], a[1]}, b...), 1},
	} {
		var parts assembly
		whole := 0
		for _, entry := range c.entries {
			var header entryHeader
			part, err := wire.Next(entry, &header)
			must(t, err)
			if got, done := parts.add(header, part); done && bytes.Equal(got, payload) {
				whole++
			} else if done || len(part) > maxEntry {
				t.Errorf("%s: a part of %d bytes gave a wrong payload", name, len(part))
			}
		}
		if whole != c.whole || parts.open() {
			t.Errorf("%s: %d payloads, and open is %v", name, whole, parts.open())
		}
	}
}

func TestAReaderNeverSharesARoundThatBeganBeforeIt(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	var rs rounds
	began, results := make(chan struct{}), make(chan uint64)
	rs.start(ctx, &wg, func() (uint64, error) {
		began <- struct{}{}
		return <-results, nil
	})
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

func TestTheSweepFindsWhatNoReplicaCovers(t *testing.T) {
	held := []record{
		{Documents: state.Documents{Prefix: keyspace.PrefixOf(0b001<<61, 3)}},
		{Documents: state.Documents{Prefix: keyspace.PrefixOf(0b11<<62, 2)}},
	}
	if got := fmt.Sprint(uncovered(keyspace.Prefix{}, held)); got != "[000 01 10]" {
		t.Fatalf("got %s", got)
	}
}

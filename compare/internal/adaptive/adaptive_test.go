package adaptive

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// world is a DHT in which every key has a peer of its own, named by that key,
// so that a test can arrange each replica. Any other name gives a bystander.
type world struct {
	cfg    Config
	now    time.Duration
	rand   *rand.Rand
	peers  map[protocol.Peer]*Peer
	silent map[protocol.Peer]bool
	calls  [Purposes]int
	// before, if set, runs before each request is handled.
	before func(request any)
}

func newWorld(cfg Config) *world {
	cfg.Unit = time.Second
	return &world{cfg: cfg, rand: rand.New(rand.NewPCG(1, 1)), peers: map[protocol.Peer]*Peer{}, silent: map[protocol.Peer]bool{}}
}

func (w *world) peer(id protocol.Peer) *Peer {
	if w.peers[id] == nil {
		w.peers[id] = New(view{w, id}, w.cfg)
	}
	return w.peers[id]
}

type view struct {
	*world
	id protocol.Peer
}

func (v view) Self() protocol.Peer                    { return v.id }
func (v view) Now() time.Duration                     { return v.now }
func (v view) Rand() *rand.Rand                       { return v.rand }
func (v view) Nearest(key protocol.Key) protocol.Peer { return key }

func (v view) Parallel(n int, task func(int)) {
	for i := range n {
		task(i)
	}
}

func (v view) CallKey(key protocol.Key, request any) (any, protocol.Peer, error) {
	v.calls[PurposeOf(request)]++
	if v.before != nil {
		v.before(request)
	}
	if v.silent[key] {
		return nil, 0, protocol.ErrUnreachable
	}
	return v.peer(key).Handle(v.id, request), key, nil
}

const doc = "doc"

func keyOf(ordinal int) protocol.Key { return replicaKey(protocol.KeyOf(doc), ordinal) }

// give puts a replica of doc at a peer, and returns the peer.
func (w *world) give(at protocol.Peer, ordinal int, version uint64, data string) *Peer {
	t := tuple{Document: protocol.KeyOf(doc), Ordinal: ordinal, Version: version, Data: []byte(data)}
	w.peer(at).storage.put(keyOf(ordinal), t, w.now)
	return w.peer(at)
}

// arrange gives the first holders of doc these versions; 0 is none.
func (w *world) arrange(versions ...uint64) {
	for i, version := range versions {
		if version > 0 {
			w.give(keyOf(i+1), i+1, version, "v"+strconv.FormatUint(version, 10))
		}
	}
}

func (w *world) expect(t *testing.T, want ...uint64) {
	t.Helper()
	var got []uint64
	for i := range want {
		held, _ := w.peer(keyOf(i+1)).storage.get(keyOf(i+1), w.now)
		if held.Version > 0 && held.Ordinal != i+1 {
			t.Errorf("replica %d has the ordinal %d", i+1, held.Ordinal)
		}
		got = append(got, held.Version)
	}
	if !slices.Equal(got, want) {
		t.Errorf("the holders have the versions %v, want %v", got, want)
	}
}

func (w *world) expectRead(t *testing.T, want string) {
	t.Helper()
	if got, err := w.peer(0).Read(doc); err != nil || string(got.Data) != want {
		t.Errorf("read %q, %v; want %q", got.Data, err, want)
	}
}

func TestReplicaKeysStartWithTheDocumentsAndNeverRepeat(t *testing.T) {
	seen := map[protocol.Key]bool{}
	for document := range protocol.Key(100) {
		if replicaKey(document, 1) != document {
			t.Fatalf("the first key of %d is another", document)
		}
		for ordinal := range maxReplicas {
			seen[replicaKey(document, ordinal+1)] = true
		}
	}
	if len(seen) != 100*maxReplicas {
		t.Fatalf("only %d keys", len(seen))
	}
}

func TestAnImmutableDocumentIsWrittenOnceAndReadFromTheFirstHolder(t *testing.T) {
	w := newWorld(Config{Replicas: 4, Immutable: true})
	if _, err := w.peer(0).Read(doc); !errors.Is(err, protocol.ErrNotFound) {
		t.Fatalf("read of nothing: %v", err)
	}
	if _, err := w.peer(0).Update(doc, []byte("a")); err != nil {
		t.Fatal(err)
	}
	w.expect(t, 1, 1, 1, 1, 0)
	if _, err := w.peer(0).Update(doc, []byte("b")); !errors.Is(err, protocol.ErrFailed) {
		t.Fatalf("overwrite: %v", err)
	}
	w.silent[keyOf(1)], w.calls[Serving] = true, 0
	w.expectRead(t, "a")
	if w.calls[Serving] != 2 {
		t.Errorf("the read asked %d holders, want 2", w.calls[Serving])
	}
}

func TestAnUpdateFollowsTheHighestVersionAndFillsGaps(t *testing.T) {
	w := newWorld(Config{Replicas: 4})
	w.arrange(2, 0, 5, 4)
	w.expectRead(t, "v5")
	if version, err := w.peer(0).Update(doc, []byte("new")); version != 6 || err != nil {
		t.Fatal(version, err)
	}
	w.expect(t, 6, 6, 6, 6, 0)
}

func TestOfTwoRivalUpdatesOneWinsEveryReplica(t *testing.T) {
	w := newWorld(Config{Replicas: 3})
	w.arrange(1, 1, 1)
	w.before = func(request any) {
		if _, stores := request.(storeRequest); stores {
			w.before = nil
			if _, err := w.peer(1).Update(doc, []byte("winner")); err != nil {
				t.Error(err)
			}
			w.now++
		}
	}
	if _, err := w.peer(2).Update(doc, []byte("loser")); !errors.Is(err, errConflict) {
		t.Fatalf("got %v", err)
	}
	w.expectRead(t, "winner")
}

func TestAnUpdateStopsAtAHolderThatDoesNotAnswer(t *testing.T) {
	w := newWorld(Config{Replicas: 3})
	w.silent[keyOf(2)] = true
	if _, err := w.peer(0).Update(doc, nil); !errors.Is(err, protocol.ErrFailed) {
		t.Fatalf("got %v", err)
	}
	w.expect(t, 1, 0, 0)
}

func TestTheYoungerOfEqualVersionsWinsThoughRepliesTakeTime(t *testing.T) {
	w := newWorld(Config{Replicas: 3})
	w.give(keyOf(1), 1, 7, "old")
	w.give(keyOf(3), 3, 7, "old")
	w.now++
	w.give(keyOf(2), 2, 7, "young")
	w.before = func(any) { w.now += time.Second }
	w.expectRead(t, "young")
}

func TestAMovedReplicaKeepsItsAge(t *testing.T) {
	w := newWorld(Config{Replicas: 2, Estimator: Fixed})
	stray := w.give(0, 1, 7, "old")
	w.now++
	w.give(keyOf(2), 2, 7, "young")
	w.now++
	stray.Join()
	w.expect(t, 7, 7)
	w.expectRead(t, "young")
}

func TestAReplicaLeavesOnlyOnceItsNewHolderHasAnswered(t *testing.T) {
	w := newWorld(Config{Replicas: 2})
	w.arrange(3)
	stray, change := w.give(0, 1, 4, "v4"), protocol.Change{Peer: keyOf(1), Online: true}
	w.silent[keyOf(1)] = true
	if stray.NeighbourChanged(change); stray.Stored() != 1 {
		t.Fatal("the replica was dropped with no answer")
	}
	clear(w.silent)
	if stray.NeighbourChanged(change); stray.Stored() != 0 {
		t.Fatal("the replica stayed")
	}
	w.expect(t, 4)
}

func TestAMoveNeitherOverwritesNorDropsALaterVersion(t *testing.T) {
	w := newWorld(Config{Replicas: 2, Estimator: Fixed})
	w.arrange(5)
	stray := w.give(0, 1, 4, "v4")
	w.before = func(any) { w.give(0, 1, 6, "v6") }
	stray.Join()
	w.expect(t, 5)
	if stray.Stored() != 1 {
		t.Fatal("the version that arrived during the move was dropped")
	}
}

func TestProbesCountOnlyTheSameVersionAndDropObsoleteReplicas(t *testing.T) {
	w := newWorld(Config{Replicas: 6, AsPrinted: true})
	w.arrange(2, 2, 0, 0, 0, 1)
	if got, ok := w.peer(keyOf(1)).measure(); !ok || got != 0.25 {
		t.Errorf("measured %v, %v; want one of four", got, ok)
	}
	w.expect(t, 2, 2, 0, 0, 0, 0)

	w = newWorld(Config{Replicas: 2})
	w.arrange(1, 2)
	if _, ok := w.peer(keyOf(1)).measure(); ok {
		t.Error("a void probe gave a measurement")
	}
	w.expect(t, 0, 2)
}

func TestProbesGoOnlyToTheKeysThatHaveOneCopy(t *testing.T) {
	w := newWorld(Config{Replicas: 6})
	w.arrange(1, 0, 1, 1, 1, 1)
	if got, ok := w.peer(keyOf(6)).measure(); !ok || got != 0.5 || w.calls[Probing] != 2 {
		t.Errorf("measured %v, %v with %d probes; want one of two", got, ok, w.calls[Probing])
	}
}

func TestAnOlderVersionShowsThatTheHolderOfTheLatestIsOffline(t *testing.T) {
	w := newWorld(Config{Replicas: 3})
	w.arrange(2, 1, 2)
	if got, ok := w.peer(keyOf(3)).measure(); !ok || got != 0.5 {
		t.Errorf("measured %v, %v; want one of two", got, ok)
	}
	w.expect(t, 2, 0, 2)
}

func TestAPeerMakesThirtyProbesOnJoiningAndOncePerHistory(t *testing.T) {
	w := newWorld(Config{Replicas: maxReplicas, AsPrinted: true})
	w.arrange(1)
	p := w.peer(keyOf(1))
	p.Join()
	for range historyLength {
		if w.calls[Probing] != probes {
			t.Fatalf("%d probes at %v", w.calls[Probing], w.now)
		}
		w.now += time.Second
		p.Tick()
	}
	if w.calls[Probing] != 2*probes {
		t.Fatalf("%d probes after a history", w.calls[Probing])
	}
}

func TestEstimatorsUseWhatProbedPeersHaveMeasured(t *testing.T) {
	for estimator, want := range map[Estimator]float64{Regression: 0.5, Averaging: 0.7} {
		w := newWorld(Config{Replicas: 3, Estimator: estimator, AsPrinted: true})
		w.arrange(1, 1, 0)
		for _, ordinal := range []int{2, 3} {
			w.peer(keyOf(ordinal)).history.Add(0,
				availability.Measurement{ID: 1, Age: 4 * time.Second, Value: 0.7},
				availability.Measurement{ID: 2, Age: 8 * time.Second, Value: 0.9})
		}
		if got, _ := w.peer(keyOf(1)).measure(); math.Abs(got-want) > 1e-9 {
			t.Errorf("estimator %d: got %v, want %v", estimator, got, want)
		}
	}
}

func TestAPeerThatFindsTooFewReplicasAddsOnlyTheNewOrdinals(t *testing.T) {
	w := newWorld(Config{Replicas: 3, AsPrinted: true})
	w.arrange(1, 1, 0)
	w.peer(keyOf(1)).Join()
	w.expect(t, 1, 1, 0, 1, 1, 1, 1, 0)
}

func TestAPeerThatFindsAllReplicasDropsItsSurplusButKeepsTwo(t *testing.T) {
	w := newWorld(Config{Replicas: 4})
	w.arrange(1, 1, 1, 1)
	w.peer(keyOf(2)).Join()
	w.peer(keyOf(3)).Join()
	w.expect(t, 1, 1, 0, 1)
}

func TestRefreshmentRecreatesAndUpdatesReplicasOncePerPeriod(t *testing.T) {
	w := newWorld(Config{Estimator: Fixed})
	w.arrange(2, 0, 3, 1)
	p := w.peer(keyOf(1))
	p.plan = plan{replicas: 4, period: 2}
	w.now = time.Second
	p.Tick()
	w.expect(t, 2, 0, 3, 1, 0)
	w.now = 2 * time.Second
	p.Tick()
	w.expect(t, 3, 3, 3, 3, 0)
	w.now = 3 * time.Second
	if p.Tick(); w.calls[Refreshing] != 5 {
		t.Errorf("%d requests, want 3 lookups and 2 stores", w.calls[Refreshing])
	}
}

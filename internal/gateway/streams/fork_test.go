package streams_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

// interruptedFork makes a fork at a node that stops after so many writes.
func interruptedFork(t *testing.T, writes int64) (n *node, source, fork string) {
	n, source, fork = newNode(t, 0), nameIn(t, "source"), nameIn(t, "fork")
	n.create(source, streams.Spec{Body: []byte("old ")})
	dying := newNode(t, 1)
	dying.stopAfter(writes)
	_, _, err := dying.Create(t.Context(), fork, streams.Spec{Source: source, Body: []byte("own")})
	wantCode(t, err, api.OutcomeUnknown)
	return n, source, fork
}

func TestAForkThatStopsBeforeItsHoldDoesNotExist(t *testing.T) {
	t.Run("and is swept", func(t *testing.T) {
		n, source, fork := interruptedFork(t, 1)
		wantCode(t, n.head(fork), api.NotFound)
		_, err := n.Append(t.Context(), fork, text("x"))
		wantCode(t, err, api.NotFound)
		must(t, n.Delete(t.Context(), source))
		wantCode(t, n.head(source), api.NotFound)
		sweep(t, 0)
		awaitDropped(t, fork)
	})
	t.Run("and can be made again", func(t *testing.T) {
		n, source, fork := interruptedFork(t, 1)
		n.create(fork, streams.Spec{Source: source, Body: []byte("again")})
		n.wantContent(fork, "old again")
	})
}

func TestAForkThatStopsAfterItsHoldExists(t *testing.T) {
	n, source, fork := interruptedFork(t, 2)
	n.append(source, "later")
	must(t, n.Delete(t.Context(), source))
	n.append(fork, "!")
	n.wantContent(fork, "old own!")
	if _, created, err := n.Create(t.Context(), fork, streams.Spec{Source: source}); err != nil || created {
		t.Errorf("the request again gives %v, %v", created, err)
	}
	must(t, n.Delete(t.Context(), fork))
	awaitDropped(t, fork, source)
}

func TestAForkThatIsOvertakenLeavesNoHold(t *testing.T) {
	slow, other := newNode(t, 0), newNode(t, 1)
	source, fork := nameIn(t, "source"), nameIn(t, "fork")
	other.create(source, streams.Spec{})
	var overtake sync.Once
	slow.hook(func(req *api.Request, write func() error) error {
		if req.Name == source {
			overtake.Do(func() { other.create(fork, streams.Spec{Body: []byte("other")}) })
		}
		return write()
	})
	_, _, err := slow.Create(t.Context(), fork, streams.Spec{Source: source})
	wantCode(t, err, api.OutcomeUnknown)
	other.wantContent(fork, "other")
	must(t, other.Delete(t.Context(), source))
	wantCode(t, other.head(source), api.NotFound)
}

func TestAForkFailsIfItsSourceIsReplacedMeanwhile(t *testing.T) {
	n, other := newNode(t, 0), newNode(t, 1)
	source, fork := nameIn(t, "source"), nameIn(t, "fork")
	other.create(source, streams.Spec{Body: []byte("first")})
	var replace sync.Once
	n.hook(func(_ *api.Request, write func() error) error {
		replace.Do(func() {
			must(t, other.Delete(t.Context(), source))
			other.create(source, streams.Spec{Body: []byte("second")})
		})
		return write()
	})
	_, _, err := n.Create(t.Context(), fork, streams.Spec{Source: source})
	wantCode(t, err, api.NotFound)
	awaitDropped(t, fork)
}

func TestTheSameForkThroughAllPeersIsCreatedOnce(t *testing.T) {
	source, fork := nameIn(t, "source"), nameIn(t, "fork")
	newNode(t, 0).create(source, streams.Spec{})
	var creating sync.WaitGroup
	var creations atomic.Int64
	for i := range 9 {
		n := newNode(t, i%len(peers))
		creating.Go(func() {
			if _, created, err := n.Create(t.Context(), fork, streams.Spec{Source: source}); err != nil {
				t.Error(err)
			} else if created {
				creations.Add(1)
			}
		})
	}
	if creating.Wait(); creations.Load() != 1 {
		t.Errorf("it was created %d times", creations.Load())
	}
}

func TestADeleteThatStopsAtAnyStepIsFinishedBySweepers(t *testing.T) {
	// The leaf is ended and dropped, and each source releases and is dropped.
	for writes := int64(1); writes < 6; writes++ {
		t.Run(fmt.Sprint(writes), func(t *testing.T) {
			n, dying := newNode(t, 0), newNode(t, 1)
			root, middle, leaf := nameIn(t, "root"), nameIn(t, "middle"), nameIn(t, "leaf")
			n.create(root, streams.Spec{Body: []byte("a")})
			n.create(middle, streams.Spec{Source: root, Body: []byte("b")})
			n.create(leaf, streams.Spec{Source: middle, Body: []byte("c")})
			must(t, n.Delete(t.Context(), root))
			must(t, n.Delete(t.Context(), middle))
			newNode(t, 2).wantContent(leaf, "abc")

			dying.stopAfter(writes)
			must(t, dying.Delete(t.Context(), leaf))
			_, err := document(t, root)
			must(t, err)
			sweep(t, 0)
			awaitDropped(t, leaf, middle, root)
			n.create(root, streams.Spec{})
		})
	}
}

func writeDocument(t *testing.T, name string, patches [][]byte) {
	_, err := peers[0].Do(t.Context(), &api.Request{Op: api.OpUpdate, Name: name, Patches: patches})
	must(t, err)
}

func TestSweepersKeepASourceWhoseForkHasYetToBeRestored(t *testing.T) {
	// The fork's document is set aside in place of being written.
	n, source, fork := newNode(t, 0), nameIn(t, "source"), nameIn(t, "fork")
	n.create(source, streams.Spec{Body: []byte("kept")})
	var saved [][]byte
	n.hook(func(req *api.Request, write func() error) error {
		if req.Name == fork {
			saved = req.Patches
			return nil
		}
		must(t, write())
		return api.Errorf(api.OutcomeUnknown, "the peer has stopped")
	})
	_, _, err := n.Create(t.Context(), fork, streams.Spec{Source: source})
	wantCode(t, err, api.OutcomeUnknown)
	n = newNode(t, 0)
	must(t, n.Delete(t.Context(), source))

	last := nameIn(t, "z")
	n.create(last, streams.Spec{Expiry: streams.ExpireAfter(1)})
	sweep(t, time.Hour)
	awaitDropped(t, last)
	writeDocument(t, fork, saved)
	newNode(t, 1).wantContent(fork, "kept")
}

func TestAForgedForkCannotReadItsSource(t *testing.T) {
	n, source, forged := newNode(t, 0), nameIn(t, "secret"), nameIn(t, "forged")
	n.create(source, streams.Spec{Body: []byte("secret")})
	writeDocument(t, forged, streams.ForgedFork(source, 1, 6))
	_, err := n.read(forged)
	wantCode(t, err, api.Trimmed)
}

func TestAChainOfForksIsBounded(t *testing.T) {
	n, name := newNode(t, 0), nameIn(t, "0")
	n.create(name, streams.Spec{Body: []byte(".")})
	for depth := 1; depth <= streams.MaxDepth; depth++ {
		next := nameIn(t, fmt.Sprint(depth))
		n.create(next, streams.Spec{Source: name, Body: []byte(".")})
		name = next
	}
	newNode(t, 1).wantContent(name, strings.Repeat(".", streams.MaxDepth+1))
	_, _, err := n.Create(t.Context(), nameIn(t, "deeper"), streams.Spec{Source: name})
	wantCode(t, err, api.TooLarge)
}

// The naive model copies. Each stream is the list of its appends.
func TestForksReadLikeCopiesFromEveryOffset(t *testing.T) {
	type piece struct {
		from streams.Offset
		data string
	}
	type model struct {
		name   string
		pieces []piece
		tail   streams.Offset
	}
	random, n := rand.New(rand.NewPCG(1, 2)), newNode(t, 0)
	all := []*model{{name: nameIn(t, "0")}}
	n.create(all[0].name, streams.Spec{Expiry: streams.ExpireAfter(86400)})
	for step := range 80 {
		m := all[len(all)-1-random.IntN(min(3, len(all)))]
		switch random.IntN(4) {
		case 0: // a renewal, which lies between the appends
			n.clock.Add(61_000)
			_, err := n.read(m.name)
			must(t, err)
		case 1:
			fork, spec := &model{name: nameIn(t, fmt.Sprint(len(all)))}, streams.Spec{Source: m.name}
			keep := len(m.pieces) - random.IntN(min(4, len(m.pieces)+1))
			if fork.pieces = append(fork.pieces, m.pieces[:keep]...); keep < len(m.pieces) {
				cut := m.pieces[keep]
				spec.Offset, spec.SubOffset = &cut.from, random.Uint64N(uint64(len(cut.data)+1))
				if spec.SubOffset > 0 {
					fork.pieces = append(fork.pieces, piece{cut.from, cut.data[:spec.SubOffset]})
				}
			}
			fork.tail = n.create(fork.name, spec).Tail
			all = append(all, fork)
		default:
			// Some are too large to be kept among the recent appends.
			data := fmt.Sprint(step) + strings.Repeat(".", []int{0, 1, 2, 3, 4, 70_000}[random.IntN(6)])
			m.pieces = append(m.pieces, piece{m.tail, data})
			m.tail = n.append(m.name, data)
		}
	}
	cold := newNode(t, 1)
	for _, m := range all {
		want := ""
		for i := len(m.pieces) - 1; i >= 0; i-- {
			want = m.pieces[i].data + want
			if got, err := cold.readFrom(m.name, m.pieces[i].from); err != nil || got != want {
				t.Fatalf("%s from %v has %d bytes, %v; want %d", m.name, m.pieces[i].from, len(got), err, len(want))
			}
		}
	}
}

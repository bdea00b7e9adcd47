package sim

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// echo answers a duration with its own name, after sleeping that long.
type echo struct {
	protocol.Protocol
	node            protocol.Node
	starts, unwound int
	changes         []protocol.Change
}

func (e *echo) Start() {
	e.starts++
	defer func() { e.unwound++ }()
	e.node.Sleep(1000 * time.Hour)
}

func (e *echo) Leave()                             {}
func (e *echo) NeighbourChanged(c protocol.Change) { e.changes = append(e.changes, c) }

func (e *echo) Handle(_ protocol.Peer, request any) any {
	e.node.Sleep(request.(time.Duration))
	return e.node.Self()
}

var echoes = protocol.Definition{New: func(n protocol.Node) protocol.Protocol { return &echo{node: n} }}

func at(net Network, peer int) *echo { return net.Protocol(peer).(*echo) }

func simulate(t *testing.T, peers int, experiment func(Network)) {
	t.Helper()
	if err := Run(t.Context(), Config{Seed: 1, Peers: peers, Latency: 50 * time.Millisecond}, echoes, experiment); err != nil {
		t.Fatal(err)
	}
}

func trulyNearest(net Network, key protocol.Key) []protocol.Peer {
	var online []protocol.Peer
	for i := range net.Peers() {
		if net.Online(i) {
			online = append(online, net.ID(i))
		}
	}
	return ranked(key, online)
}

func TestLookupsFindTheResponsiblePeerAlsoAfterChurn(t *testing.T) {
	for _, peers := range []int{1, 2, 30, 2000} {
		simulate(t, peers, func(net Network) {
			r := rand.New(rand.NewPCG(1, 1))
			for round := range 2 {
				for range 50 {
					key, from := protocol.Key(r.Uint64()), net.Peers()-1
					var found []protocol.Peer
					net.Do(from, func() { found = at(net, from).node.Lookup(key) })
					if want := trulyNearest(net, key); found[0] != want[0] || round == 0 && !slices.Equal(found[:len(want)/2], want[:len(want)/2]) {
						t.Errorf("%d peers, round %d: found %x, want %x", peers, round, found, want)
					}
				}
				for i := range peers / 10 {
					net.Fail(i)
					net.Join()
					net.Sleep(100 * time.Millisecond)
				}
				net.Sleep(time.Minute)
			}
		})
	}
}

func TestNeighboursAreTheNearestAndHearOfChanges(t *testing.T) {
	simulate(t, 200, func(net Network) {
		want := trulyNearest(net, net.ID(0))[1:]
		if got := at(net, 0).node.Neighbours(); !slices.Equal(got[:len(want)], want) {
			t.Errorf("got %x, want %x", got, want)
		}
		net.Fail(0)
		net.Sleep(2 * protocol.CallTimeout)
		net.Return(0)
		net.Sleep(time.Minute)
		heard := net.(*world).byID[want[0]].protocol.(*echo).changes
		if !slices.Equal(heard, []protocol.Change{{Peer: net.ID(0)}, {Peer: net.ID(0), Online: true}}) {
			t.Errorf("the nearest neighbour heard %v", heard)
		}
		if e := at(net, 0); e.starts != 2 || e.unwound != 1 {
			t.Errorf("the peer started %d times and was unwound %d times", e.starts, e.unwound)
		}
	})
}

func TestCallsAreCountedAndFailWithTheirPeer(t *testing.T) {
	simulate(t, 5, func(net Network) {
		expect := func(what string, to int, messages int64, want error) {
			before := net.Traffic()
			var err error
			net.Do(0, func() { _, err = at(net, 0).node.Call(net.ID(to), time.Second) })
			if got := net.Traffic().Since(before); got.Foreground != messages || got.Background != 0 || !errors.Is(err, want) {
				t.Errorf("%s: %+v, %v; want %d messages, %v", what, got, err, messages, want)
			}
		}
		expect("itself", 0, 0, nil)
		expect("another", 1, 2, nil)
		net.Leave(1)
		expect("one that has left", 1, 1, protocol.ErrUnreachable)
		net.Go(func() {
			net.Sleep(time.Second / 2)
			net.Fail(2)
		})
		expect("one that fails meanwhile", 2, 1, protocol.ErrUnreachable)
		net.Partition(func(peer int) bool { return peer == 3 })
		expect("one that is cut off", 3, 1, protocol.ErrUnreachable)
		if net.Do(1, func() {}) {
			t.Error("an offline peer ran a task")
		}
	})
}

func TestCacheSavesTheLookupUntilTheKeyMoves(t *testing.T) {
	simulate(t, 100, func(net Network) {
		net.Fail(7)
		net.Sleep(time.Minute)
		expect := func(lookups int64) {
			before := net.Traffic()
			var reply any
			net.Do(0, func() { reply, _, _ = at(net, 0).node.CallKey(net.ID(7), time.Duration(0)) })
			if got, want := net.Traffic().Since(before).Lookups, trulyNearest(net, net.ID(7))[0]; got != lookups || reply != want {
				t.Errorf("%d lookups reached %x; want %d and %x", got, reply, lookups, want)
			}
		}
		expect(1)
		expect(0)
		net.Return(7)
		net.Sleep(time.Minute)
		expect(1)
		net.Forget(0)
		expect(1)
	})
}

func TestRunEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	err := Run(ctx, Config{Peers: 3}, echoes, func(net Network) {
		for cancel(); ; {
			net.Sleep(time.Second)
		}
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

package dht

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
)

// stop closes a peer and waits until the witness has noticed.
func stop(t *testing.T, p, witness *testPeer) {
	t.Helper()
	must(t, p.Close())
	eventually(t, "the peer is missed", func() bool { return !slices.Contains(witness.Peers(), p.ID()) })
}

func TestARestartedPeerIsDialledDespiteBackoffAndExpiredAddresses(t *testing.T) {
	peers := cluster(t, 2)
	awaitMesh(t, peers...)
	a, b := peers[0], peers[1]
	id, addr, err := parseAddress(b.Addresses()[0])
	must(t, err)
	stop(t, b, a)
	eventually(t, "a dial is refused", func() bool { return errors.Is(echo(t, a, b.ID(), "hello"), errNoListener) })

	// This is libp2p after a long outage: it backs off for five minutes, and
	// has forgotten the address.
	for range 20 {
		a.host.Network().(*swarm.Swarm).Backoff().AddBackoff(id, addr)
	}
	a.host.Peerstore().ClearAddrs(id)

	b.reopen(t, b.ListenAddress(), nil)
	eventually(t, "the peer is reached", func() bool { return echo(t, a, b.ID(), "hello") == nil })
}

func TestRedialsOfADeadPeerAreRationed(t *testing.T) {
	var connections atomic.Int64
	dead := open(t, newConfig()).ID()
	cfg := newConfig()
	cfg.Known = []string{addressOf(serve(t, "127.0.0.1:0", func(net.Conn) { connections.Add(1) }), dead)}
	start := time.Now()
	p := open(t, cfg)
	for range 500 {
		if _, err := p.Dial(t.Context(), dead, "echo"); !errors.Is(err, errNoGreeting) {
			t.Fatalf("dialling a dead peer: %v", err)
		}
	}
	if got, most := connections.Load(), 1+int64(time.Since(start)/redialGap); got < 1 || got > most {
		t.Errorf("500 dials made %d connections, want 1 to %d", got, most)
	}
}

func TestAPeerThatConnectsEndsTheWaitForItsOldAddress(t *testing.T) {
	b := open(t, newConfig())
	dialling := make(chan struct{}, 1)
	cfg := newConfig()
	cfg.Known = []string{addressOf(serve(t, "127.0.0.1:0", func(c net.Conn) {
		signal(dialling).raise()
		_, _ = c.Read(make([]byte, 1))
	}), b.ID())}
	a := open(t, cfg)
	<-dialling
	hung := a.attempt(b.host.ID())
	must(t, b.Join(bounded(t), a.Addresses()))
	must(t, hung.wait(bounded(t)))
	must(t, echo(t, a, b.ID(), "hello"))
}

func TestDialFindsAPeerThroughTheDHT(t *testing.T) {
	for _, addresses := range []string{"none", "stale"} {
		t.Run(addresses, func(t *testing.T) {
			peers := cluster(t, 2)
			awaitMesh(t, peers...)
			middle, target := peers[0], peers[1]
			// A bare connection to the middle peer: no Join, and so no lookup.
			p := open(t, newConfig())
			if addresses == "stale" {
				_, stale, err := parseAddress(addressOf(serve(t, "127.0.0.1:0", func(net.Conn) {}), target.ID()))
				must(t, err)
				p.book.add(target.host.ID(), stale)
			}
			p.host.Peerstore().AddAddrs(middle.host.ID(), middle.host.Addrs(), peerstore.TempAddrTTL)
			must(t, p.connect(bounded(t), middle.host.ID()))
			must(t, echo(t, p, target.ID(), "hello"))
		})
	}
}

func TestTheOverlayHealsAfterATotalOutage(t *testing.T) {
	// Peers 1 and 2 move: peer 0 knows neither, and they do not know each other.
	for _, order := range [][]int{{0, 1, 2}, {1, 0, 2}, {2, 1, 0}} {
		t.Run(fmt.Sprint(order), func(t *testing.T) {
			peers := cluster(t, 3)
			awaitMesh(t, peers...)
			for _, p := range peers {
				must(t, p.Close())
			}
			listen := []string{peers[0].ListenAddress(), "127.0.0.1:0", "127.0.0.1:0"}
			for _, i := range order {
				peers[i] = peers[i].reopen(t, listen[i], peers[i].remembered())
			}
			awaitMesh(t, peers...)
			for _, p := range peers {
				eventually(t, "old addresses are forgotten", func() bool { return len(p.remembered()) == 2 })
			}
		})
	}
}

func TestAConnectionToAnEarlierLifeIsDropped(t *testing.T) {
	near, far, between := proxiedPair(t)
	s, err := near.Dial(bounded(t), far.ID(), "echo")
	must(t, err)
	defer s.Close()
	// The far peer loses power: nothing tells the near one.
	between.stall()
	must(t, far.Close())
	far.reopen(t, "127.0.0.1:0", near.Addresses())

	must(t, s.SetReadDeadline(time.Now().Add(patience)))
	if _, err := s.Read(make([]byte, 1)); err == nil || isTimeout(err) {
		t.Fatalf("reading from the earlier life: %v", err)
	}
	eventually(t, "the new life answers", func() bool { return echo(t, near, far.ID(), "hello") == nil })
}

func TestRememberKeepsAPeerThatIsDownAndReportsOnlyChanges(t *testing.T) {
	peers := cluster(t, 2)
	awaitMesh(t, peers...)
	a, b := peers[0], peers[1]
	want := b.Addresses()
	stop(t, b, a)
	awaitMesh(t, a, b.reopen(t, b.ListenAddress(), a.Addresses()))
	must(t, a.Close())
	if len(a.reports) != 1 || !slices.Equal(a.reports[0], want) {
		t.Errorf("Remember got %v, want %v once", a.reports, want)
	}

	again := a.reopen(t, "127.0.0.1:0", append([]string{"damaged"}, want...))
	eventually(t, "the known peer is connected", func() bool { return len(again.Peers()) == 1 })
	must(t, again.Close())
	if len(again.reports) != 0 {
		t.Errorf("Remember got %v, though nothing changed", again.reports)
	}
}

func TestAPeerThatClosesRightAfterJoinRemembersWhomItJoined(t *testing.T) {
	peers := cluster(t, 2)
	must(t, peers[1].Close())
	if got, want := peers[1].remembered(), peers[0].Addresses(); !slices.Equal(got, want) {
		t.Errorf("remembered %v, want %v", got, want)
	}
}

func TestAHostNameIsRemembered(t *testing.T) {
	a, b := open(t, newConfig()), open(t, newConfig())
	named := strings.Replace(a.Addresses()[0], "/ip4/127.0.0.1", "/dns4/localhost", 1)
	must(t, b.Join(bounded(t), []string{named}))
	awaitMesh(t, a, b)
	must(t, b.Close())
	if !slices.Contains(b.remembered(), named) {
		t.Errorf("remembered %v, want %s among them", b.remembered(), named)
	}
}

func TestAFullBookGivesUpOnlyThePeerThatIsDownLongest(t *testing.T) {
	b := newBook()
	addrs := []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/1")}
	for i := range maxKnown + 1 {
		b.met(peer.ID(fmt.Sprint(i)), addrs)
	}
	if len(b.peers()) != maxKnown || b.addrs("0") == nil {
		t.Fatalf("the book has %d peers, and %v for the first", len(b.peers()), b.addrs("0"))
	}
	b.lost("3")
	b.lost("5")
	b.entries["5"].downSince = time.Now().Add(-time.Hour)
	b.met("new", addrs)
	if b.addrs("new") == nil || b.addrs("3") == nil || b.addrs("5") != nil {
		t.Errorf("the book has %q", b.peers())
	}
	for port := range 2 * maxAddrsPerPeer {
		b.add("new", ma.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", port+2)))
	}
	if got := b.addrs("new"); len(got) != maxAddrsPerPeer {
		t.Errorf("one peer has %d addresses", len(got))
	}
}

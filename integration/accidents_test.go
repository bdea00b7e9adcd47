//go:build unix

package integration

import (
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

func TestAPeerReturnsWithAnEmptyDirectory(t *testing.T) {
	t.Parallel()
	c := start(t, 3, options{replaceAfter: quickly})
	load := c.load(steady)
	// In the end no byte is left of what any peer first had.
	for _, p := range c.Peers() {
		rig.Kill(p)
		c.must(p.Wipe())
		c.must(p.Join())
		c.must(p.WaitReady(c.ctx))
		c.whole(nil)
	}
	c.finish(load)
}

func TestAllPeersReturnOnNewAddressesWithOneJoinEach(t *testing.T) {
	t.Parallel()
	c := start(t, 5, options{replaceAfter: quickly})
	load := c.load(steady)
	c.whole(groups(2))
	peers := c.Peers()
	rig.Kill(peers...)
	for _, p := range peers {
		c.must(p.Move())
	}
	c.must(peers[0].Start())
	for i, p := range peers[1:] {
		c.must(p.Start("--join", peers[i].URL()))
	}
	c.whole(nil)
	c.finish(load)
}

func TestTheOverlayHealsAfterATotalOutageWithoutItsFirstPeer(t *testing.T) {
	t.Parallel()
	c := start(t, 6, options{replaceAfter: quickly})
	load := c.load(steady)
	c.whole(groups(2))
	rig.Kill(c.Peers()...)
	c.restart(c.Peers()[1:]...)
	c.add()
	c.whole(nil)
	c.finish(load)
}

func TestAPeerOfAnotherClusterIsRefusedWithTheReason(t *testing.T) {
	t.Parallel()
	ours, theirs := start(t, 1, options{}), start(t, 1, options{})
	status, err := ours.client(ours.Peers()...).Status(ours.ctx)
	ours.must(err)
	for _, address := range []string{ours.Peers()[0].URL(), status.Addresses[0]} {
		stranger, err := theirs.New()
		theirs.must(err)
		theirs.must(stranger.Start("--key-file", theirs.KeyFile(), "--join", address))
		if err := stranger.Wait(theirs.ctx); err == nil || !theirs.logged(stranger, "cluster.key of") {
			t.Errorf("joining %s with another cluster's key ended with %v", address, err)
		}
		// The failure left nothing behind that stands in the way of the right key.
		theirs.must(stranger.Start("--key-file", ours.KeyFile(), "--join", address))
		theirs.must(stranger.WaitReady(theirs.ctx))
	}
}

func TestAPeerBehindAPortMappingIsReachedAtItsAdvertisedAddress(t *testing.T) {
	t.Parallel()
	c := start(t, 1, options{})
	mapped, err := c.New()
	c.must(err)
	outside, connections := forward(c, mapped.Listen())
	c.must(mapped.Join("--advertise", outside))
	c.must(mapped.WaitReady(c.ctx))
	rig.Kill(mapped)
	c.restart(mapped) // with its directory alone
	status, err := c.client(mapped).Status(c.ctx)
	if _, port, _ := net.SplitHostPort(outside); err != nil || len(status.Addresses) != 1 || !strings.Contains(status.Addresses[0], "/tcp/"+port+"/") {
		t.Fatalf("the peer gives its addresses as %q, %v", status.Addresses, err)
	}

	before := connections.Load()
	third, err := c.New()
	c.must(err)
	c.must(third.Start("--key-file", c.KeyFile(), "--join", mapped.URL()))
	c.whole(nil)
	if connections.Load() == before {
		t.Error("the newcomer did not go through the mapping")
	}
}

// forward maps a new loopback port to target, and counts its connections.
func forward(c *cluster, target string) (address string, connections *atomic.Int64) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	c.must(err)
	connections = new(atomic.Int64)
	var wg sync.WaitGroup
	c.t.Cleanup(func() {
		_ = listener.Close()
		c.Close() // which ends the connections
		wg.Wait()
	})
	pump := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	wg.Go(func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			out, err := net.Dial("tcp", target)
			if err != nil {
				_ = in.Close()
				continue
			}
			connections.Add(1)
			wg.Go(func() { pump(in, out) })
			wg.Go(func() { pump(out, in) })
		}
	})
	return listener.Addr().String(), connections
}

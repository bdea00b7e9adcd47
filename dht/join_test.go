package dht

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	golog "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/gologshim"

	"github.com/ctrm-project/ctrm/internal/identity"
)

func TestJoinConnectsToThePeersOfTheOneItIsGiven(t *testing.T) {
	peers := cluster(t, 3)
	awaitMesh(t, peers...)
	newcomer := open(t, newConfig())
	must(t, newcomer.Join(bounded(t), peers[0].Addresses()))
	if got := newcomer.Peers(); len(got) != 3 {
		t.Errorf("after Join the peers are %v, want all three", got)
	}
}

func TestJoinNeedsOnlyOneAddressToWork(t *testing.T) {
	live, dead, newcomer := open(t, newConfig()), open(t, newConfig()), open(t, newConfig())
	addrs := slices.Concat(dead.Addresses(), newcomer.Addresses(), live.Addresses())
	must(t, dead.Close())
	must(t, newcomer.Join(bounded(t), addrs))
}

func TestAPeerWithoutTheClusterKeyCannotJoin(t *testing.T) {
	member := open(t, newConfig())
	// How libp2p itself fails depends on the noise that the two keys make.
	for range 20 {
		cfg := newConfig()
		cfg.Identity.Cluster = identity.NewSecret()
		stranger := open(t, cfg)
		if err := stranger.Join(bounded(t), member.Addresses()); !errors.Is(err, identity.ErrOtherCluster) {
			t.Fatalf("Join with another key: %v", err)
		}
		if len(stranger.Peers())+len(member.Peers())+len(stranger.remembered()) > 0 {
			t.Fatalf("the stranger has peers %v, and the member %v", stranger.Peers(), member.Peers())
		}
	}
}

func TestJoinSaysWhyItFailed(t *testing.T) {
	t.Parallel()
	member, gone := open(t, newConfig()), open(t, newConfig())
	goneAddrs := gone.Addresses()
	silent := serve(t, "127.0.0.1:0", func(c net.Conn) { _, _ = io.Copy(io.Discard, c) })
	must(t, gone.Close())
	for want, addrs := range map[string][]string{
		"nothing listens":              goneAddrs,
		"not for HTTP":                 {addressOf(silent, gone.ID())},
		"another peer of this cluster": {addressOf(member.ListenAddress(), gone.ID())},
		"no other peer":                nil,
		"not a peer's address":         {"127.0.0.1:7500"},
	} {
		if err := open(t, newConfig()).Join(bounded(t), addrs); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Join(%v) = %v, want it to say %q", addrs, err, want)
		}
	}
}

func TestCheckAddressAcceptsOnlyWhatCanBeDialled(t *testing.T) {
	id := "/p2p/" + open(t, newConfig()).ID()
	for addr, valid := range map[string]bool{
		"/ip4/127.0.0.1/tcp/7500" + id:         true,
		"/ip6/::1/tcp/7500" + id:               true,
		"/dns4/localhost/tcp/7500" + id:        true,
		"":                                     false,
		id:                                     false,
		"http://127.0.0.1:7400":                false,
		"/ip4/127.0.0.1/tcp/7500":              false,
		"/ip4/127.0.0.1/tcp/7500/p2p/nobody":   false,
		"/ip4/127.0.0.1/tcp/0" + id:            false,
		"/ip4/0.0.0.0/tcp/7500" + id:           false,
		"/ip4/127.0.0.1/udp/7500/quic-v1" + id: false,
		"/ip4/127.0.0.1/tcp/7500/ws" + id:      false,
	} {
		if err := CheckAddress(addr); (err == nil) != valid {
			t.Errorf("CheckAddress(%q) = %v", addr, err)
		}
	}
}

func TestAPeerListensWhereItIsToldAndNowhereElse(t *testing.T) {
	for _, listen := range []string{"127.0.0.1:0", "localhost:0", "[::1]:0"} {
		t.Run(listen, func(t *testing.T) {
			l, err := net.Listen("tcp", listen)
			if err != nil {
				t.Skipf("this machine cannot listen there: %v", err)
			}
			must(t, l.Close())
			cfg := newConfig()
			cfg.Listen = listen
			p := open(t, cfg)
			bound, err := net.ResolveTCPAddr("tcp", p.ListenAddress())
			must(t, err)
			if !bound.IP.IsLoopback() || bound.Port == 0 || len(p.host.Network().ListenAddresses()) != 1 || len(p.Addresses()) != 1 {
				t.Fatalf("bound to %v, with addresses %v", bound, p.Addresses())
			}
			must(t, open(t, newConfig()).Join(bounded(t), p.Addresses()))
		})
	}
}

func TestAPeerOnEveryInterfaceListsAddressesThatCanBeDialled(t *testing.T) {
	cfg := newConfig()
	cfg.Listen = "0.0.0.0:0"
	p := open(t, cfg)
	addrs := p.Addresses()
	for _, addr := range addrs {
		must(t, CheckAddress(addr))
	}
	if !strings.HasPrefix(p.ListenAddress(), "0.0.0.0:") || len(addrs) == 0 || !strings.HasPrefix(addrs[len(addrs)-1], "/ip4/127.") {
		t.Errorf("bound to %s, with addresses %v", p.ListenAddress(), addrs)
	}
}

func TestOpenRefusesAPortInUseAndAMalformedAddress(t *testing.T) {
	cfg := newConfig()
	cfg.Listen = open(t, newConfig()).ListenAddress()
	if _, err := Open(cfg); !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), cfg.Listen) {
		t.Errorf("Open on another peer's port: %v", err)
	}
	for _, cfg.Listen = range []string{"", "7500", "127.0.0.1", "127.0.0.1:", "127.0.0.1:70000", "::1:7500"} {
		if _, err := Open(cfg); err == nil || !strings.Contains(err.Error(), "cannot listen") {
			t.Errorf("Open on %q: %v", cfg.Listen, err)
		}
	}
}

func TestTrafficShowsNoPlaintext(t *testing.T) {
	near, far, between := proxiedPair(t)
	text := strings.Repeat("a patch in confidence. ", 1000)
	must(t, echo(t, near, far.ID(), text))
	must(t, near.Put(bounded(t), "record key", []byte("1 record value")))

	between.mu.Lock()
	defer between.mu.Unlock()
	traffic := between.traffic.Bytes()
	if len(traffic) < 2*len(text) {
		t.Fatalf("only %d bytes went through the proxy", len(traffic))
	}
	for _, plain := range []string{
		"in confidence", "record key", "record value", "multistream", "/ctrm/", "/tls/",
		identity.ClusterID(testCluster), string(testCluster[:]), near.ID(), string(near.host.ID()), string(far.host.ID()),
	} {
		if bytes.Contains(traffic, []byte(plain)) {
			t.Errorf("the traffic shows %q", plain)
		}
	}
}

// The stock managers exempt loopback, so no traffic in a test could show them.
func TestNothingRationsConnections(t *testing.T) {
	p := open(t, newConfig())
	if m, ok := p.host.ConnManager().(*connmgr.NullConnMgr); !ok {
		t.Errorf("the connection manager is %T", m)
	}
	if m, ok := p.host.Network().ResourceManager().(*network.NullResourceManager); !ok {
		t.Errorf("the resource manager is %T", m)
	}
}

func TestTheLibrariesWriteNothingToStderr(t *testing.T) {
	const child = "CTRM_TEST_LOG_CHILD"
	if os.Getenv(child) != "" {
		open(t, newConfig())
		golog.Logger("dht").Error("from kad-dht")
		gologshim.Logger("swarm2").Error("from libp2p")
		return
	}
	cmd := exec.CommandContext(bounded(t), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), child+"=1", "GOLOG_LOG_LEVEL=")
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	must(t, cmd.Run())
	if strings.Contains(stderr.String(), "from ") {
		t.Errorf("stderr has %q", &stderr)
	}
}

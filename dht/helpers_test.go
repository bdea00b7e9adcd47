package dht

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/rpc"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience bounds every wait of a test. It is not a target.
const patience = 30 * time.Second

var (
	testCluster = identity.NewSecret()
	errNoRank   = errors.New("a test record starts with its rank")
)

func rankByNumber(_ string, value []byte) (uint64, error) {
	number, _, _ := strings.Cut(string(value), " ")
	rank, err := strconv.ParseUint(number, 10, 64)
	if err != nil {
		return 0, errNoRank
	}
	return rank, nil
}

// testPeer is an overlay with an echo service, and the disk that outlives it.
type testPeer struct {
	*Overlay
	cfg Config

	mu      sync.Mutex
	reports [][]string
}

func newConfig() Config {
	return Config{
		Identity: identity.Identity{Peer: identity.NewSecret(), Cluster: testCluster},
		Listen:   "127.0.0.1:0",
		Rank:     rankByNumber,
	}
}

func open(t testing.TB, cfg Config) *testPeer {
	t.Helper()
	p := &testPeer{cfg: cfg}
	cfg.Remember = func(known []string) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.reports = append(p.reports, known)
	}
	var err error
	p.Overlay, err = Open(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	p.Handle("echo", func(_ string, s rpc.Stream) {
		defer s.Close()
		_, _ = io.Copy(s, s)
	})
	return p
}

func (p *testPeer) remembered() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.reports) == 0 {
		return p.cfg.Known
	}
	return p.reports[len(p.reports)-1]
}

// reopen starts the peer's next life.
func (p *testPeer) reopen(t testing.TB, listen string, known []string) *testPeer {
	t.Helper()
	cfg := p.cfg
	cfg.Listen, cfg.Known = listen, known
	return open(t, cfg)
}

// cluster returns n peers, each of which has joined through the one before.
func cluster(t testing.TB, n int) []*testPeer {
	t.Helper()
	peers := []*testPeer{open(t, newConfig())}
	for len(peers) < n {
		p := open(t, newConfig())
		must(t, p.Join(bounded(t), peers[len(peers)-1].Addresses()))
		peers = append(peers, p)
	}
	return peers
}

// awaitMesh waits until each of the peers is connected to, and remembers, the others.
func awaitMesh(t testing.TB, peers ...*testPeer) {
	t.Helper()
	for _, p := range peers {
		for _, q := range peers {
			eventually(t, "the peers know each other", func() bool {
				return p == q || slices.Contains(p.Peers(), q.ID()) && slices.Contains(p.remembered(), q.Addresses()[0])
			})
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func bounded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func echo(t testing.TB, from *testPeer, to, text string) error {
	s, err := from.Dial(bounded(t), to, "echo")
	if err != nil {
		return err
	}
	defer s.Close()
	if _, err := io.WriteString(s, text); err != nil {
		return err
	}
	got := make([]byte, len(text))
	if _, err := io.ReadFull(s, got); err != nil {
		return err
	}
	if string(got) != text {
		return fmt.Errorf("the echo of %q is %q", text, got)
	}
	return nil
}

func addressOf(hostPort, id string) string {
	host, port, _ := net.SplitHostPort(hostPort)
	return "/ip4/" + host + "/tcp/" + port + "/p2p/" + id
}

// serve listens on loopback and hands each connection to f, until the test ends.
func serve(t testing.TB, hostPort string, f func(net.Conn)) string {
	t.Helper()
	l, err := net.Listen("tcp", hostPort)
	must(t, err)
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			wg.Go(func() {
				defer conn.Close()
				defer context.AfterFunc(t.Context(), func() { _ = conn.Close() })()
				f(conn)
			})
		}
	})
	t.Cleanup(func() { _ = l.Close(); wg.Wait() })
	return l.Addr().String()
}

// proxy stands in front of a peer, records the traffic, and can stall it.
type proxy struct {
	address string // of the peer, through the proxy

	mu      sync.Mutex
	traffic bytes.Buffer
	flowing chan struct{} // closed unless stalled
}

func newProxy(t testing.TB, to *testPeer) *proxy {
	p := &proxy{flowing: make(chan struct{})}
	p.resume()
	p.address = addressOf(serve(t, "127.0.0.1:0", func(near net.Conn) {
		far, err := net.Dial("tcp", to.ListenAddress())
		if err != nil {
			return
		}
		var back sync.WaitGroup
		back.Go(func() { p.forward(t.Context(), near, far) })
		p.forward(t.Context(), far, near)
		back.Wait()
	}), to.ID())
	return p
}

// forward copies src to dst. While stalled it hides even the end of src.
func (p *proxy) forward(ctx context.Context, dst, src net.Conn) {
	defer dst.Close()
	buf := make([]byte, 32<<10)
	for {
		n, err := src.Read(buf)
		p.mu.Lock()
		p.traffic.Write(buf[:n])
		flowing := p.flowing
		p.mu.Unlock()
		select {
		case <-flowing:
		case <-ctx.Done():
			return
		}
		if _, writeErr := dst.Write(buf[:n]); err != nil || writeErr != nil {
			return
		}
	}
}

func (p *proxy) seen() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.traffic.Len()
}

func (p *proxy) stall() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.flowing = make(chan struct{})
}

func (p *proxy) resume() {
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.flowing)
}

// proxiedPair returns two peers whose one connection runs through a proxy.
func proxiedPair(t testing.TB) (near, far *testPeer, between *proxy) {
	t.Helper()
	near, far = open(t, newConfig()), open(t, newConfig())
	between = newProxy(t, far)
	must(t, near.Join(bounded(t), []string{between.address}))
	awaitMesh(t, near, far)
	return near, far, between
}

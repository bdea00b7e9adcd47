package dht

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"sync"
	"time"

	golog "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/gologshim"
	basichost "github.com/libp2p/go-libp2p/p2p/host/basic"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/pnet"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	p2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	"go.uber.org/zap/zapcore"

	"github.com/ctrm-project/ctrm/internal/identity"
)

const (
	// dialTimeout bounds the connection and the handshake at one address.
	dialTimeout = 3 * time.Second

	// streamWindow is how much of one stream can be on its way. Streams share
	// a connection, so it is also how much of a bulk transfer a heartbeat can
	// find ahead of it. libp2p's own choice is 16 MiB.
	streamWindow = 1 << 20
)

// silenceLibraries keeps libp2p and kad-dht off stderr, unless their own
// variable asks for logs. Their loggers belong to the process, so they cannot
// follow the Logger of any one overlay.
var silenceLibraries = sync.OnceFunc(func() {
	if os.Getenv("GOLOG_LOG_LEVEL") == "" {
		gologshim.SetDefaultHandler(slog.DiscardHandler)
		golog.SetPrimaryCore(zapcore.NewNopCore())
	}
})

// newHost assembles a host that has yet to listen and start. It lets no peer in
// until opened is closed.
//
// It does so by hand, because what libp2p.New adds is all unwanted: other
// transports, relays, metrics, and managers that ration connections. Only a
// member can finish a handshake, and no member may be cut or refused.
func newHost(cfg Config, opened <-chan struct{}) (*basichost.BasicHost, *swarm.Swarm, error) {
	advertise, err := parseAdvertise(cfg.Advertise)
	if err != nil {
		return nil, nil, err
	}
	key, self, err := keyOf(cfg.Identity)
	if err != nil {
		return nil, nil, err
	}
	transport, err := newTransport(key, cfg, opened)
	if err != nil {
		return nil, nil, err
	}
	store, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, nil, err
	}
	bus := eventbus.NewBus()
	network, err := newSwarm(self, store, bus)
	if err != nil {
		return nil, nil, errors.Join(err, store.Close())
	}
	var h *basichost.BasicHost
	err = errors.Join(store.AddPrivKey(self, key), store.AddPubKey(self, key.GetPublic()), network.AddTransport(transport))
	if err == nil {
		h, err = basichost.NewHost(network, &basichost.HostOpts{
			EventBus:     bus,
			AddrsFactory: advertise,
			// The random part tells this life of the peer from earlier ones.
			UserAgent: "ctrm/" + rand.Text(),
			// The handshake already proves whose addresses these are.
			DisableSignedPeerRecord: true,
		})
	}
	if err != nil {
		return nil, nil, errors.Join(err, network.Close(), store.Close())
	}
	return h, network, nil
}

func newSwarm(self peer.ID, store peerstore.Peerstore, bus event.Bus) (*swarm.Swarm, error) {
	return swarm.NewSwarm(self, store, bus,
		swarm.WithDialTimeout(dialTimeout),
		swarm.WithDialTimeoutLocal(dialTimeout),
		swarm.WithDialRanker(swarm.NoDelayDialRanker),
		// Redialling a dead member must not pass for a broken IPv6 network.
		swarm.WithIPv6BlackHoleSuccessCounter(nil),
	)
}

// newTransport returns TCP, under the cluster's pre-shared key, under TLS 1.3,
// under yamux. TLS takes a little less CPU than Noise where AES is in hardware.
func newTransport(key crypto.PrivKey, cfg Config, opened <-chan struct{}) (*tcp.TcpTransport, error) {
	psk := sha256.Sum256(append([]byte("ctrm overlay key\x00"), cfg.Identity.Cluster[:]...))
	muxer := *yamux.DefaultTransport
	muxer.MaxStreamWindowSize = streamWindow
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &muxer}}
	security, err := p2ptls.New(p2ptls.ID, key, muxers)
	if err != nil {
		return nil, err
	}
	up, err := upgrader.New([]sec.SecureTransport{gate{security, opened, cfg.WrapLink}}, muxers, psk[:], nil, nil)
	if err != nil {
		return nil, err
	}
	// With SO_REUSEPORT, two peers could share a port without noticing.
	return tcp.NewTCPTransport(up, nil, nil, tcp.DisableReuseport(),
		tcp.WithDialerForAddr(func(ma.Multiaddr) (tcp.ContextDialer, error) { return keyChecker(psk[:]), nil }))
}

// gate holds inbound handshakes back while the overlay opens. A connection
// made before the host has started would never be identified.
type gate struct {
	sec.SecureTransport
	opened <-chan struct{}
	wrap   func(peer string, conn net.Conn) net.Conn
}

func (g gate) SecureOutbound(ctx context.Context, conn net.Conn, id peer.ID) (sec.SecureConn, error) {
	return g.wrapped(g.SecureTransport.SecureOutbound(ctx, conn, id))
}

func (g gate) wrapped(conn sec.SecureConn, err error) (sec.SecureConn, error) {
	if err != nil || g.wrap == nil {
		return conn, err
	}
	return struct {
		net.Conn
		network.ConnSecurity
	}{g.wrap(conn.RemotePeer().String(), conn), conn}, nil
}

func (g gate) SecureInbound(ctx context.Context, conn net.Conn, id peer.ID) (sec.SecureConn, error) {
	select {
	case <-g.opened:
		return g.wrapped(g.SecureTransport.SecureInbound(ctx, conn, id))
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

var (
	errNoListener = errors.New("nothing listens there, or it cannot be reached; check the address, and that the peer is running")
	errNoGreeting = errors.New("the handshake failed: something listens there but does not answer as a peer; check that this is the port for peers, not for HTTP, and that the peer is not stopped")
)

// keyChecker is a dialer that tests the listener's first words against a
// pre-shared key. Left to itself, libp2p takes the noise that a wrong key makes
// for a length, and may wait for that many bytes until the dial times out.
type keyChecker []byte

const (
	nonceSize = 24
	greeting  = "\x13/multistream/1.0.0\n"
)

func (psk keyChecker) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, fmt.Errorf("%w (%w)", errNoListener, err)
	}
	first := make([]byte, nonceSize+len(greeting))
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	_, err = io.ReadFull(conn, first)
	if !stop() || err != nil {
		err = errNoGreeting
	} else {
		err = psk.check(&replayConn{conn, bytes.NewReader(first)})
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return &replayConn{conn, io.MultiReader(bytes.NewReader(first), conn)}, nil
}

func (psk keyChecker) check(conn net.Conn) error {
	plain, err := pnet.NewProtectedConn([]byte(psk), conn)
	if err != nil {
		return err
	}
	if got, err := io.ReadAll(plain); err != nil || string(got) != greeting {
		return identity.ErrOtherCluster
	}
	return nil
}

// replayConn is a connection whose first bytes can be read again.
type replayConn struct {
	net.Conn
	r io.Reader
}

func (c *replayConn) Read(b []byte) (int, error) { return c.r.Read(b) }

// Package dht is the overlay: a private Kademlia network that only holders of
// the cluster key can join, and the encrypted links between its peers. It is
// the only importer of libp2p and kad-dht, and none of their types leaves it: a
// peer is named by its ID as a string. It knows nothing of documents or groups.
//
// Every answer is a hint. A lookup may miss a live peer, and a record may be
// stale or gone.
//
// The package is exported to be read. Its Config needs internal types, so only
// this module can open an Overlay.
package dht

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/identity"
)

// Config describes one peer of an overlay.
type Config struct {
	// Identity names the peer and admits it to its cluster.
	Identity identity.Identity
	// Listen is the only HOST:PORT to listen on. Port 0 picks a free one. A
	// host name stands for its first address, IPv4 before IPv6.
	Listen string
	// Advertise, if set, is the HOST:PORT that other peers are told in place
	// of Listen.
	Advertise string
	// WrapLink, if set, stands between the overlay and each connection.
	WrapLink func(peer string, conn net.Conn) net.Conn
	// Known holds multiaddrs, each ending in /p2p/ID, to connect to in the
	// background. One that cannot be used is logged and skipped.
	Known []string
	// Remember, if set, is given the next start's Known whenever that changes,
	// one call at a time and never after Close has returned. A peer that is
	// down stays in the list until a live one needs its place.
	Remember func(known []string)
	// Rank validates a record and orders it: of several the highest rank wins.
	// If it is nil, every record is refused.
	Rank func(key string, value []byte) (rank uint64, err error)
	// Logger may be nil.
	Logger *zap.Logger
}

var errClosed = errors.New("the overlay is closed")

// Overlay is one peer's place in the overlay. It is safe for concurrent use.
type Overlay struct {
	host   host.Host
	kad    *kad.IpfsDHT
	prefix protocol.ID // of every protocol of this cluster
	id     string
	listen string
	log    *zap.Logger

	book    *book
	lookups atomic.Uint64

	ctx    context.Context
	cancel context.CancelFunc
	loops  sync.WaitGroup // end with ctx
	tasks  sync.WaitGroup // may need the host to close before they end
	close  func() error

	mu      sync.Mutex // also orders additions to tasks before Close
	absents map[peer.ID]*absent
}

// Open starts listening, and starts connecting to the known peers.
func Open(cfg Config) (*Overlay, error) {
	silenceLibraries()
	addr, err := parseListen(cfg.Listen)
	if err != nil {
		return nil, err
	}
	opened := make(chan struct{})
	defer close(opened)
	h, network, err := newHost(cfg, opened)
	if err != nil {
		return nil, fmt.Errorf("start libp2p: %w", err)
	}
	o := &Overlay{
		host:    h,
		prefix:  protocol.ID("/ctrm/" + identity.ClusterID(cfg.Identity.Cluster)),
		id:      h.ID().String(),
		log:     cfg.Logger,
		book:    newBook(),
		absents: map[peer.ID]*absent{},
	}
	if o.log == nil {
		o.log = zap.NewNop()
	}
	o.ctx, o.cancel = context.WithCancel(context.Background())
	o.close = sync.OnceValue(o.shutDown)
	o.loadKnown(cfg.Known)

	if o.kad, err = o.newKademlia(cfg.Rank); err != nil {
		o.cancel()
		return nil, errors.Join(fmt.Errorf("start the DHT: %w", err), h.Close())
	}
	events, err := h.EventBus().Subscribe([]any{
		new(event.EvtPeerConnectednessChanged),
		new(event.EvtPeerIdentificationCompleted),
	}, eventbus.BufSize(64))
	if err != nil {
		return nil, errors.Join(fmt.Errorf("watch for peers: %w", err), o.Close())
	}
	lost, met := newSignal(), newSignal()
	o.loops.Go(func() { o.watch(events, lost, met) })
	if cfg.Remember != nil {
		known := o.book.known()
		o.loops.Go(func() { o.remember(known, cfg.Remember) })
	}
	if o.listen, err = listen(network, addr); err != nil {
		return nil, errors.Join(err, o.Close())
	}
	// Start fixes the addresses that other peers are told. Later corrections
	// are rate-limited, and may be dropped.
	h.Start()
	o.loops.Go(func() { o.heal(lost) })
	o.loops.Go(func() { o.explore(met) })
	return o, nil
}

func (o *Overlay) loadKnown(known []string) {
	for _, text := range known {
		switch id, addr, err := parseAddress(text); {
		case err != nil:
			o.log.Warn("skipping a known peer", zap.Error(err))
		case id != o.host.ID():
			o.book.add(id, addr)
		}
	}
}

// ID returns the name of this peer.
func (o *Overlay) ID() string { return o.id }

// ListenAddress returns the HOST:PORT that the peer is bound to.
func (o *Overlay) ListenAddress() string { return o.listen }

// Peers returns the peers that are connected right now, sorted.
func (o *Overlay) Peers() []string {
	peers := names(o.host.Network().Peers())
	slices.Sort(peers)
	return peers
}

func names(ids []peer.ID) []string {
	out := make([]string, len(ids))
	for i, id := range ids {
		out[i] = id.String()
	}
	return out
}

// Close breaks every stream and frees the port. It does not wait for the
// functions given to Handle, which own their goroutines.
func (o *Overlay) Close() error { return o.close() }

func (o *Overlay) shutDown() error {
	o.mu.Lock()
	o.cancel()
	o.mu.Unlock()
	o.loops.Wait()
	err := errors.Join(o.kad.Close(), o.host.Close())
	o.tasks.Wait()
	return err
}

// spawn runs f on a goroutine that Close waits for. It does nothing once Close
// has begun.
func (o *Overlay) spawn(f func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.ctx.Err() == nil {
		o.tasks.Go(f)
	}
}

// untilClosed returns a context that also ends when the overlay closes.
func (o *Overlay) untilClosed(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(o.ctx, cancel)
	return ctx, func() { stop(); cancel() }
}

package dht

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	kad "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-msgio/pbio"
	"github.com/multiformats/go-multistream"

	"github.com/ctrm-project/ctrm/internal/rpc/tally"
)

const (
	bucketSize = 20
	// queryTimeout is how long a lookup waits for one peer.
	queryTimeout = time.Second
	recordLife   = 48 * time.Hour
)

func (o *Overlay) newKademlia(rank ranking) (*kad.IpfsDHT, error) {
	return kad.New(kadHost{o.host, o},
		kad.ProtocolPrefix(o.prefix),
		kad.Mode(kad.ModeServer),
		kad.BucketSize(bucketSize),
		kad.Validator(rank),
		kad.MaxRecordAge(recordLife),
		kad.DisableProviders(),
		kad.RoutingTablePersistence(0), // the book does that
		kad.WithCustomMessageSender(func(_ host.Host, protocols []protocol.ID) pb.MessageSenderWithDisconnect {
			return &messenger{o, protocols[0]}
		}),
	)
}

// route offers a connected peer to the routing table. A full bucket declines,
// as Kademlia means it to.
func (o *Overlay) route(id peer.ID) { _, _ = o.kad.RoutingTable().TryAddPeer(id, true, false) }

// routeConnected gives the connected peers another chance. kad-dht evicts a
// peer for one failed query, and so can empty its table during a short stall.
func (o *Overlay) routeConnected() {
	for _, id := range o.host.Network().Peers() {
		o.route(id)
	}
}

// kadHost makes kad-dht dial as the rest of the overlay does.
type kadHost struct {
	host.Host
	overlay *Overlay
}

func (h kadHost) Connect(ctx context.Context, info peer.AddrInfo) error {
	ctx, cancel := context.WithTimeout(ctx, walkOf(ctx).patience)
	defer cancel()
	h.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
	return h.overlay.connect(ctx, info.ID)
}

// walk records what the peers really did during one operation of kad-dht,
// which does not report it. It travels in the operation's context.
type walk struct {
	patience time.Duration // with each peer
	stored   atomic.Bool

	mu       sync.Mutex
	answered map[peer.ID]bool
}

type walkKey struct{}

func newWalk(patience time.Duration) *walk {
	return &walk{patience: patience, answered: map[peer.ID]bool{}}
}

func withWalk(ctx context.Context, patience time.Duration) (context.Context, *walk) {
	w := newWalk(patience)
	return context.WithValue(ctx, walkKey{}, w), w
}

func walkOf(ctx context.Context) *walk {
	if w, ok := ctx.Value(walkKey{}).(*walk); ok {
		return w
	}
	return newWalk(queryTimeout)
}

func (w *walk) record(id peer.ID, request *pb.Message) {
	if request.GetType() == pb.Message_PUT_VALUE {
		w.stored.Store(true)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.answered[id] = true
}

func (w *walk) answerers() []peer.ID {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Keys(w.answered))
}

// messenger carries kad-dht's messages, each on a stream of its own. The stock
// sender queues them on one stream per peer, waits twice 10 s for an answer,
// and ignores its context while it writes.
type messenger struct {
	overlay  *Overlay
	protocol protocol.ID
}

func (m *messenger) SendRequest(ctx context.Context, id peer.ID, request *pb.Message) (*pb.Message, error) {
	reply := new(pb.Message)
	if err := m.exchange(ctx, id, request, reply); err != nil {
		return nil, err
	}
	tally.Message(ctx)
	walkOf(ctx).record(id, request)
	return reply, nil
}

func (m *messenger) SendMessage(ctx context.Context, id peer.ID, message *pb.Message) error {
	return m.exchange(ctx, id, message, nil)
}

// OnDisconnect has nothing to release: no stream outlives its message.
func (*messenger) OnDisconnect(context.Context, peer.ID) {}

func (m *messenger) exchange(ctx context.Context, id peer.ID, request, reply *pb.Message) error {
	ctx, cancel := context.WithTimeout(ctx, walkOf(ctx).patience)
	defer cancel()
	if err := m.overlay.connect(ctx, id); err != nil {
		return err
	}
	s, err := m.overlay.open(ctx, id)
	if err != nil {
		return err
	}
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Close() })()
	// Sending the request along with the protocol's name saves a round trip.
	conn := multistream.NewMSSelect(s, m.protocol)
	tally.Message(ctx)
	if err := pbio.NewDelimitedWriter(conn).WriteMsg(request); err != nil || reply == nil {
		return err
	}
	return pbio.NewDelimitedReader(conn, network.MessageSizeMax).ReadMsg(reply)
}

package dht

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/ctrm-project/ctrm/internal/rpc"
)

// openTimeout bounds the opening of a stream to a peer that is connected.
const openTimeout = 5 * time.Second

var _ rpc.Network = (*Overlay)(nil)

func (o *Overlay) protocol(service string) protocol.ID {
	return o.prefix + "/service/" + protocol.ID(service)
}

// Handle has h called, on a goroutine of its own, for each stream that a peer
// opens to the service. h must close the stream.
func (o *Overlay) Handle(service string, h func(from string, s rpc.Stream)) {
	o.host.SetStreamHandler(o.protocol(service), func(s network.Stream) {
		h(s.Conn().RemotePeer().String(), &stream{overlay: o, raw: s})
	})
}

// Dial opens a stream to a service of another peer, and returns once that peer
// has accepted it. A peer that could not be reached a moment ago fails at once.
func (o *Overlay) Dial(ctx context.Context, peer, service string) (rpc.Stream, error) {
	s, err := o.dial(ctx, peer, service)
	if err != nil {
		return nil, fmt.Errorf("dial %s: %w", peer, err)
	}
	return s, nil
}

func (o *Overlay) dial(ctx context.Context, name, service string) (*stream, error) {
	id, err := peer.Decode(name)
	if err != nil {
		return nil, fmt.Errorf("that is not a peer's ID: %w", err)
	}
	if id == o.host.ID() {
		return nil, errors.New("a peer cannot dial itself")
	}
	if err := o.reach(ctx, id); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	s, err := o.open(ctx, id)
	if err != nil {
		return nil, err
	}
	// The host would negotiate lazily, and so hand out streams to peers that
	// are stopped or lack the service.
	stop := context.AfterFunc(ctx, func() { _ = s.Close() })
	err = multistream.SelectProtoOrFail(o.protocol(service), s)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("the peer does not accept a stream for %q: %w", service, err)
	}
	return s, nil
}

// open returns a stream, with no protocol yet, on the newest connection to a
// peer. The swarm would pick the busiest, which after a restart is a dead one.
func (o *Overlay) open(ctx context.Context, id peer.ID) (*stream, error) {
	conns := o.host.Network().ConnsToPeer(id)
	for _, conn := range slices.Backward(conns) {
		if conn.IsClosed() {
			continue
		}
		raw, err := conn.NewStream(ctx)
		if err != nil {
			return nil, err
		}
		return &stream{overlay: o, raw: raw}, nil
	}
	return nil, errors.New("the connection has just broken")
}

// stream gives a yamux stream the meaning of Close that rpc.Stream asks for.
type stream struct {
	overlay *Overlay
	raw     network.Stream

	mu     sync.Mutex // keeps a deadline from replacing the one that Close sets
	closed atomic.Bool
}

func (s *stream) Read(b []byte) (int, error) {
	if s.closed.Load() {
		return 0, net.ErrClosed
	}
	n, err := s.raw.Read(b)
	if n > 0 {
		// Yamux may add the error of a window update, which the next Read
		// meets again if it matters.
		return n, nil
	}
	return 0, s.translate(err)
}

func (s *stream) Write(b []byte) (int, error) {
	if s.closed.Load() {
		return 0, net.ErrClosed
	}
	n, err := s.raw.Write(b)
	return n, s.translate(err)
}

func (s *stream) translate(err error) error {
	switch {
	case err == nil:
		return nil
	case s.closed.Load():
		return net.ErrClosed
	case os.IsTimeout(err):
		return os.ErrDeadlineExceeded
	default:
		return err
	}
}

func (s *stream) SetReadDeadline(t time.Time) error { return s.setDeadline(s.raw.SetReadDeadline, t) }

func (s *stream) SetWriteDeadline(t time.Time) error { return s.setDeadline(s.raw.SetWriteDeadline, t) }

func (s *stream) setDeadline(set func(time.Time) error, t time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed.Load() {
		return net.ErrClosed
	}
	return set(t)
}

// Close cannot be either of yamux's ways to end a stream. Its Close leaves the
// remote writer blocked, and its Reset discards what the remote reader has yet
// to read. A reset that follows the end of the data does neither. Both wait
// while the connection is stalled, so they are sent in the background.
func (s *stream) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed.Swap(true) {
		return nil
	}
	err := s.raw.SetDeadline(time.Unix(1, 0))
	s.overlay.spawn(func() {
		_ = s.raw.CloseWrite()
		_ = s.raw.Reset()
	})
	return err
}

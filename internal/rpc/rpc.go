// Package rpc carries calls between peers over any transport of streams. It
// owns framing, coalescing, cancellation and the bounds on what is in flight,
// and it tells a call that was certainly not delivered from one that may have
// been. It knows nothing of libp2p, or of what a body means.
package rpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Stream is an ordered, reliable byte stream to one peer.
//
// Close aborts both directions, unblocks Read and Write, and does not wait for
// the peer; bytes already written still arrive. A Write that fails must count
// every byte that may arrive, because ErrNotSent rests on that count.
type Stream = interface {
	io.ReadWriteCloser
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// Network opens and accepts streams.
type Network interface {
	// Dial opens a stream to a service of another peer. ctx bounds the
	// opening, not the stream.
	Dial(ctx context.Context, peer, service string) (Stream, error)
	// Handle has h called for each stream that a peer opens to the service.
	// h owns the stream and runs on its own goroutine.
	Handle(service string, h func(from string, s Stream))
}

// Handler answers one call or notification, on a goroutine of its own, so in
// no particular order. ctx ends when the caller gives up, the stream breaks or
// the Lane closes. A Handler may keep body, and must not change the reply once
// it has returned it. Only the text of its error reaches the caller.
type Handler func(ctx context.Context, from string, body []byte) ([]byte, error)

// ErrNotSent is wrapped in the error of a call of which the remote Handler
// certainly saw nothing and never will. After any other error it may have run.
var ErrNotSent = errors.New("not sent")

var (
	errClosed  = errors.New("the lane is closed")
	errBacklog = errors.New("too much is already waiting for that peer")
	errBusy    = errors.New("the peer has too many calls in hand")
)

func notSent(cause error) error { return fmt.Errorf("%w: %w", ErrNotSent, cause) }

const (
	maxBody = api.MaxMessage + 1<<20

	// MaxCalls and maxBytes bound each end of a stream: the calls in flight,
	// and the bodies that it holds.
	MaxCalls = 1 << 14
	maxBytes = 2 * maxBody

	dialTimeout = 5 * time.Second
	// stallTimeout is how long a stream may take to accept one batch.
	stallTimeout = 10 * time.Second
)

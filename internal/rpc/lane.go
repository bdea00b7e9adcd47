package rpc

import (
	"bytes"
	"context"
	"fmt"
	"sync"
)

// Lane makes and answers the calls of one service. It keeps one stream to each
// peer that it calls, and a frame waits for those ahead of it, so traffic that
// must not wait for bulk data needs a Lane of its own.
type Lane struct {
	network Network
	service string
	handler Handler

	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu    sync.Mutex // also orders additions to wg before Close
	links map[string]*link
}

// NewLane serves the service on n with h.
func NewLane(n Network, service string, h Handler) *Lane {
	l := &Lane{network: n, service: service, handler: h, links: map[string]*link{}}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	n.Handle(service, l.accept)
	return l
}

// Call has the peer's Handler answer body. It returns as soon as ctx ends, and
// does not use body after it has returned.
func (l *Lane) Call(ctx context.Context, peer string, body []byte) ([]byte, error) {
	reply, err := l.call(ctx, peer, body)
	if err != nil {
		return nil, fmt.Errorf("call %s on %s: %w", l.service, peer, err)
	}
	return reply, nil
}

func (l *Lane) call(ctx context.Context, peer string, body []byte) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, notSent(err)
	}
	if len(body) > maxBody {
		return nil, notSent(fmt.Errorf("the body has %d bytes and the limit is %d", len(body), maxBody))
	}
	if !copied(body) {
		// The writer may still be at it when the caller has given up.
		body = bytes.Clone(body)
	}
	k := l.link(peer)
	if k == nil {
		return nil, notSent(errClosed)
	}
	return k.call(ctx, body)
}

// Notify hands a copy of body to the peer's Handler and discards the answer.
// It never blocks: what cannot be delivered is dropped.
func (l *Lane) Notify(peer string, body []byte) {
	if len(body) > maxBody {
		return
	}
	if k := l.link(peer); k != nil {
		k.notify(bytes.Clone(body))
	}
}

// Close fails the calls in flight, ends the Handlers' contexts, and waits for
// the Handlers and for the Lane's own goroutines.
func (l *Lane) Close() {
	l.mu.Lock()
	l.cancel()
	l.mu.Unlock()
	l.wg.Wait()
}

// link returns the link to a peer, or nil if the Lane is closed.
func (l *Lane) link(peer string) *link {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return nil
	}
	k := l.links[peer]
	if k == nil {
		k = newLink()
		l.links[peer] = k
		l.wg.Go(func() { l.run(peer, k) })
	}
	return k
}

// run is the life of a link: one dial, and one stream.
func (l *Lane) run(peer string, k *link) {
	var written int64
	if s, err := l.dial(peer); err != nil {
		k.fail(err)
	} else {
		written = l.pump(&k.outbox, s, k.receive)
	}
	// The link goes first, so that a caller that retries gets a new one.
	l.mu.Lock()
	delete(l.links, peer)
	l.mu.Unlock()
	k.settle(written)
}

// dial returns a stream that a Lane has greeted. Calls stay in the queue until
// then, so those to a peer that is stopped or closing are known to be unsent.
func (l *Lane) dial(peer string) (Stream, error) {
	ctx, cancel := context.WithTimeout(l.ctx, dialTimeout)
	defer cancel()
	s, err := l.network.Dial(ctx, peer, l.service)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = s.Close() })
	err = readGreeting(s)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("the peer does not answer: %w", err)
	}
	return s, nil
}

// pump runs both halves of a stream until either fails or the Lane closes. It
// returns the number of bytes that the stream accepted.
func (l *Lane) pump(out *outbox, s Stream, receive func(Stream) error) int64 {
	abort := func(cause error) {
		out.fail(cause)
		_ = s.Close()
	}
	defer context.AfterFunc(l.ctx, func() { abort(errClosed) })()
	var reader sync.WaitGroup
	reader.Go(func() { abort(receive(s)) })
	written := out.drain(s)
	_ = s.Close()
	reader.Wait()
	return written
}

func (l *Lane) accept(from string, s Stream) {
	l.mu.Lock()
	if l.ctx.Err() != nil {
		l.mu.Unlock()
		_ = s.Close()
		return
	}
	l.wg.Add(1)
	l.mu.Unlock()
	defer l.wg.Done()

	v := newServer(l.handler, from)
	l.pump(&v.outbox, s, v.receive)
	v.stop()
}

package client

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// redialAfter is how long a failed dial stands for all who want that address,
// so that the rate of dials does not grow with the number of callers.
const redialAfter = 25 * time.Millisecond

// Client is a requester of one cluster. It is safe for concurrent use, and
// works best if a program's goroutines share one. It copies what it sends, so a
// caller may reuse its slices as soon as a call returns.
type Client struct {
	config
	// transport is nil if the caller brought its own.
	transport *http.Transport

	endpoints []*endpoint
	// current indexes the endpoint that new attempts go to.
	current   atomic.Int32
	shortcuts shortcuts

	// life ends with Close. mu orders that against the start of a link.
	life  context.Context
	end   context.CancelFunc
	mu    sync.Mutex
	links sync.WaitGroup
}

// endpoint is one address. Its connection stays open when the client turns to
// another, because operations on it may still succeed.
type endpoint struct {
	index   int32
	address string
	url     string
	link    atomic.Pointer[link]
	// failure is why the last dial failed, or nil if it did not.
	failure atomic.Pointer[dialError]
}

// link is one dial, shared by all who wait for it, and its result.
type link struct {
	// dialled is closed once either conn or err and failedAt are set.
	dialled  chan struct{}
	conn     *conn
	err      *dialError
	failedAt time.Time
}

// New returns a client of the cluster that has peers at the given addresses,
// each an http or https URL or HOST:PORT. It tries them in the order given. New
// only checks its arguments; the first call connects.
func New(addresses []string, opts ...Option) (*Client, error) {
	c := &Client{config: config{window: api.FailoverWait}}
	for _, opt := range opts {
		opt(&c.config)
	}
	switch {
	case len(addresses) == 0:
		return nil, errorf(api.Invalid, "there is no address; give that of at least one peer, such as 127.0.0.1:7400")
	case c.window <= 0:
		return nil, errorf(api.Invalid, "the retry window is %v; give a positive duration", c.window)
	case c.patience < 0:
		return nil, errorf(api.Invalid, "the watch patience is %v; give a positive duration, or 0 for no limit", c.patience)
	case c.tls != nil && c.http != nil:
		return nil, errorf(api.Invalid, "WithTLSConfig has no effect beside WithHTTPClient; put the TLS settings in that client's transport")
	}
	if _, invalid := bearer(c.token); invalid != nil {
		return nil, invalid
	}
	scheme := "http"
	if c.tls != nil {
		// A WebSocket needs HTTP/1.1, whatever else the settings are used for.
		scheme, c.tls.NextProtos = "https", nil
	}
	for i, address := range addresses {
		url, err := connectURL(address, scheme)
		if err != nil {
			return nil, err
		}
		c.endpoints = append(c.endpoints, &endpoint{index: int32(i), address: address, url: url})
	}
	if c.http == nil {
		// A transport's dial outlives the request that began it, so it needs
		// bounds of its own.
		c.transport = &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			DialContext:         (&net.Dialer{Timeout: 2 * dialTimeout}).DialContext,
			TLSClientConfig:     c.tls,
			TLSHandshakeTimeout: 2 * dialTimeout,
		}
		c.http = &http.Client{Transport: c.transport}
	}
	c.life, c.end = context.WithCancel(context.Background())
	return c, nil
}

// Close ends the client's connections. Calls and watches, running or later,
// fail with [ErrClosed]; a write that may have reached a peer fails with
// [ErrOutcomeUnknown] as well. Close can be repeated, and returns nil.
func (c *Client) Close() error {
	c.mu.Lock()
	c.end()
	c.mu.Unlock()
	c.links.Wait()
	if c.transport != nil {
		c.transport.CloseIdleConnections()
	}
	return nil
}

// interrupted returns the reason why a call must stop now, if there is one.
func (c *Client) interrupted(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if c.life.Err() != nil {
		return ErrClosed
	}
	return nil
}

func (c *Client) endpoint() *endpoint { return c.endpoints[c.current.Load()] }

// leave turns to the address after e, unless the client has left e already.
// Calls that fail together therefore move it by one address.
func (c *Client) leave(e *endpoint) {
	c.shortcuts.forget(e)
	c.current.CompareAndSwap(e.index, (e.index+1)%int32(len(c.endpoints)))
}

// connect returns e's connection, waiting at most limit for a dial.
func (c *Client) connect(ctx context.Context, e *endpoint, limit time.Duration) (*conn, error) {
	l := e.link.Load()
	if l == nil || l.spent() {
		if l = c.relink(e); l == nil {
			return nil, ErrClosed
		}
	}
	if !l.ready() {
		timer := time.NewTimer(limit)
		defer timer.Stop()
		select {
		case <-l.dialled:
		case <-ctx.Done():
			return nil, errStillWaiting
		case <-timer.C:
			return nil, errStillWaiting
		}
	}
	if l.err != nil {
		return nil, l.err
	}
	return l.conn, nil
}

func (l *link) ready() bool {
	select {
	case <-l.dialled:
		return true
	default:
		return false
	}
}

// spent reports whether it is time to dial again.
func (l *link) spent() bool {
	switch {
	case !l.ready():
		return false
	case l.err != nil:
		return time.Since(l.failedAt) >= redialAfter
	default:
		return l.conn.life.Err() != nil || l.conn.expired.Load()
	}
}

// relink returns a link to e that is not spent, or nil after Close.
func (c *Client) relink(e *endpoint) *link {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() != nil {
		return nil
	}
	l := e.link.Load()
	if l == nil || l.spent() {
		l = &link{dialled: make(chan struct{})}
		e.link.Store(l)
		c.links.Go(func() { c.runLink(e, l) })
	}
	return l
}

// runLink dials and serves the connection until it ends. It leaves a failed
// address itself, because callers with short deadlines are gone by the time a
// silent peer is noticed.
func (c *Client) runLink(e *endpoint, l *link) {
	var header http.Header
	if header, l.err = c.credentials(); l.err == nil {
		l.conn, l.err = dial(c.life, c.http, e.url, header)
	}
	e.failure.Store(l.err)
	if l.err != nil {
		l.failedAt = time.Now()
		c.leave(e)
		close(l.dialled)
		return
	}
	close(l.dialled)
	l.conn.run(func(cause error) {
		if !errors.Is(cause, errExpired) { // which is nothing against the peer
			c.leave(e)
		}
	})
}

package peer

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/gateway/console"
	"github.com/ctrm-project/ctrm/internal/gateway/httpapi"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
)

// checkExposure refuses to let anyone on a network read and change every
// document, unless that was chosen.
func checkExposure(addr *net.TCPAddr, access datadir.Access, logger *zap.Logger) error {
	switch {
	case addr.IP.IsLoopback():
	case !access.Auth && !access.Insecure:
		return fmt.Errorf("refusing to serve HTTP on %s: it is not a loopback address, and clients are not authenticated; pass --auth, or --insecure if the network is trusted", addr)
	case !access.Auth:
		logger.Warn("serving beyond loopback without authentication: whoever can connect can read and change every document", zap.Stringer("http", addr))
	case access.TLSCert == "":
		logger.Warn("serving beyond loopback without TLS: tokens and documents can be read on the way; pass --tls-cert and --tls-key, unless a proxy ends TLS", zap.Stringer("http", addr))
	}
	return nil
}

// clientListener is where clients connect, with the controls, if any, that the
// console offers there.
type clientListener struct {
	net.Listener
	dev console.Dev
}

// listenForClients returns nil if the peer serves no HTTP. It runs before
// anything else uses the peer's state.
func (p *Peer) listenForClients(cfg Config) (*clientListener, error) {
	access, err := cfg.access(p.home.state.Access)
	if err != nil {
		return nil, err
	}
	p.home.state.Access = access
	if cfg.DisableHTTP {
		return nil, nil
	}
	address := cmp.Or(cfg.HTTP, p.home.state.HTTP, defaultHTTP)
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("the HTTP address %q is not a usable HOST:PORT: %w", address, err)
	}
	if err := checkExposure(addr, access, p.logger); err != nil {
		return nil, err
	}
	var secure *tls.Config
	if access.TLSCert != "" {
		if secure, err = auth.ServerTLS(access.TLSCert, access.TLSKey, p.logger); err != nil {
			return nil, fmt.Errorf("%w; give two PEM files with --tls-cert and --tls-key, or serve without TLS with --forget tls", err)
		}
		// A browser opens only six HTTP/1.1 connections, and each watch takes one.
		secure.NextProtos = []string{"h2", "http/1.1"}
	}
	listen := cfg.ListenHTTP
	if listen == nil {
		listen = func(addr *net.TCPAddr) (net.Listener, error) { return net.ListenTCP("tcp", addr) }
	}
	listener, err := listen(addr)
	if err != nil {
		return nil, fmt.Errorf("cannot serve HTTP on %s: %w; choose another address with --http", address, err)
	}
	p.onStop(func() { _ = listener.Close() })
	p.home.state.HTTP = listener.Addr().String()
	if secure != nil {
		p.url = "https://" + p.home.state.HTTP
		return &clientListener{tls.NewListener(listener, secure), cfg.Dev}, nil
	}
	p.url = "http://" + p.home.state.HTTP
	return &clientListener{listener, cfg.Dev}, nil
}

// Auth reports whether clients need a token.
func (p *Peer) Auth() bool { return p.home.state.Access.Auth }

// serveClients serves HTTP on the listener, if any, and to the peer's own client.
func (p *Peer) serveClients(listener *clientListener) (err error) {
	access := p.home.state.Access
	front := httpapi.Config{
		Service: p, Metrics: p.metrics.Handler(), AnyHost: access.Insecure, AllowOrigins: access.AllowOrigins, Logger: p.logger,
	}
	if access.Auth {
		front.Tokens = auth.New(p.home.identity.Cluster)
	}
	if listener != nil {
		front.Dev = listener.dev
	}
	handler := httpapi.New(front)
	pipe := newPipeListener()
	servers := []*http.Server{p.serveHTTP(handler.Trusted(), pipe)}
	if listener != nil {
		servers = append(servers, p.serveHTTP(handler, listener))
	}
	p.onStop(func() {
		ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
		defer cancel()
		var stopping sync.WaitGroup
		stopping.Go(handler.Close)
		for _, server := range servers {
			stopping.Go(func() {
				_ = server.Shutdown(ctx) // what outlasts the grace is cut off
				_ = server.Close()
			})
		}
		stopping.Wait()
	})
	p.client, err = client.New([]string{"http://localhost"},
		client.WithHTTPClient(&http.Client{Transport: &http.Transport{DialContext: pipe.dial, DisableKeepAlives: true}}))
	if err == nil {
		p.undo = append(p.undo, p.client.Close)
	}
	return err
}

func (p *Peer) serveHTTP(handler http.Handler, listener net.Listener) *http.Server {
	server := &http.Server{
		Handler: handler, ErrorLog: zap.NewStdLog(p.logger.Named("http")),
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
		// A stream's deadline cannot end a write that blocks its whole connection.
		HTTP2: &http.HTTP2Config{WriteByteTimeout: 20 * time.Second},
	}
	p.wg.Go(func() {
		if err := server.Serve(listener); p.ctx.Err() == nil {
			p.halt(fmt.Errorf("serve HTTP: %w", err))
		}
	})
	return server
}

// pipeListener connects a client in this process to the peer with no socket.
type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newPipeListener() *pipeListener {
	return &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (l *pipeListener) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	near, far := net.Pipe()
	select {
	case l.conns <- far:
		return near, nil
	case <-l.closed:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.UnixAddr{Net: "pipe", Name: "in-process"} }

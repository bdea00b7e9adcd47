package peer

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/httpapi"
)

// listenHTTP binds the clients' address. Anyone who can reach it can read and
// change every document, so beyond loopback it takes an explicit choice.
func listenHTTP(address string, insecure bool) (net.Listener, error) {
	addr, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("the HTTP address %q is not a usable HOST:PORT: %w", address, err)
	}
	if !addr.IP.IsLoopback() && !insecure {
		return nil, fmt.Errorf("refusing to serve HTTP on %s: it is not a loopback address, and clients are not authenticated; pass --insecure if the network is trusted", address)
	}
	listener, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("cannot serve HTTP on %s: %w; choose another address with --http", address, err)
	}
	return listener, nil
}

// listenForClients returns nil if the peer serves no HTTP. It runs before
// anything else uses the peer's state.
func (p *Peer) listenForClients(cfg Config) (net.Listener, error) {
	if cfg.DisableHTTP {
		return nil, nil
	}
	listener, err := listenHTTP(cmp.Or(cfg.HTTP, p.home.state.HTTP, defaultHTTP), cfg.Insecure)
	if err != nil {
		return nil, err
	}
	p.onStop(func() { _ = listener.Close() })
	p.home.state.HTTP = listener.Addr().String()
	p.url = "http://" + p.home.state.HTTP
	return listener, nil
}

// serveClients serves HTTP on the listener, if any, and to the peer's own client.
func (p *Peer) serveClients(cfg Config, listener net.Listener) (err error) {
	handler := httpapi.New(httpapi.Config{
		Service: p, Metrics: p.metrics.Handler(), AnyHost: cfg.Insecure, AllowOrigins: cfg.AllowOrigins, Logger: p.logger,
	})
	pipe := newPipeListener()
	servers := []*http.Server{p.serveHTTP(handler, pipe)}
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

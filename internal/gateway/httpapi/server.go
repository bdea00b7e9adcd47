// Package httpapi serves an api.Service over HTTP, server-sent events and
// WebSocket. It owns the routes, the shapes on the wire, the demand for a token,
// and the bounds on the memory and time that a client can take. It knows nothing
// of groups, storage or what a patch means.
package httpapi

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/gateway/console"
)

// Config is what a Server needs. Only Service is required.
type Config struct {
	Service api.Service
	// Metrics is served at /metrics.
	Metrics http.Handler
	// Tokens, if set, makes every route but the probes and the console's files
	// need one of its tokens.
	Tokens *auth.Authority
	// AnyHost accepts any Host header, as Tokens does too. Otherwise only
	// localhost and loopback addresses pass, which defeats DNS rebinding.
	AnyHost bool
	// AllowOrigins lists the web origins that are admitted besides the peer's
	// own, such as "https://app.example". "*" admits all.
	AllowOrigins []string
	// Dev, if set, adds the routes that stop, restart and add peers, and admits
	// the origins of those peers.
	Dev    console.Dev
	Logger *zap.Logger
}

// limits bounds what clients can take from the peer.
type limits struct {
	// stall is the time in which a transfer under way must advance by a piece.
	stall time.Duration
	// pressedStall replaces stall while the transfer's budget is half spent,
	// so that clients that have stopped cannot keep the rest of it for long.
	pressedStall time.Duration
	// grace is the time that a stream gets for its last words.
	grace time.Duration
	// held bounds the bytes of all requests that are being read or served.
	// It bounds, each by themselves, all WebSocket messages that are being read
	// and all results that are being sent.
	held int64
	// requests and watches bound the operations in flight on one WebSocket.
	requests, watches int
	// allWatches bounds the watches of all clients together.
	allWatches int64
	// waiting bounds the bytes of results that wait for their turn on one
	// WebSocket.
	waiting int64
}

var defaultLimits = limits{
	stall:        20 * time.Second,
	pressedStall: 3 * time.Second,
	grace:        time.Second,
	held:         256 << 20,
	requests:     8192,
	watches:      16384,
	allWatches:   65536,
	waiting:      128 << 20,
}

// stallFor returns the time for the next piece of a transfer that draws on b.
func (l *limits) stallFor(b *budget) time.Duration {
	if b.pressed() {
		return l.pressedStall
	}
	return l.stall
}

// Server is the http.Handler for all routes. It sets its own deadlines on
// bodies and replies, so its http.Server needs no ReadTimeout or WriteTimeout.
type Server struct {
	service api.Service
	metrics http.Handler
	tokens  *auth.Authority
	gate    gate
	dev     console.Dev
	log     *zap.Logger
	limits  limits

	// A full requests budget refuses one request, but a full messages budget
	// costs a whole WebSocket. They are separate so that the first cannot
	// cause the second.
	requests, messages budget
	results            budget
	lines              lines
	watches            atomic.Int64

	adapters       map[string]adapter
	adaptersClosed sync.Once

	closing context.Context
	close   context.CancelFunc
	mu      sync.Mutex // orders streams.Add before streams.Wait
	streams sync.WaitGroup
}

// New returns a Server. The caller must Close it.
func New(cfg Config) *Server { return newServer(cfg, defaultLimits) }

func newServer(cfg Config, lim limits) *Server {
	s := &Server{
		service:  cfg.Service,
		metrics:  cfg.Metrics,
		gate:     newGate(cfg.AnyHost || cfg.Tokens != nil, cfg.AllowOrigins),
		tokens:   cfg.Tokens,
		dev:      cfg.Dev,
		log:      cfg.Logger,
		limits:   lim,
		requests: budget{limit: lim.held},
		messages: budget{limit: lim.held},
		results:  budget{limit: lim.held},
		lines:    lines{open: make(map[lineKey]*line)},
	}
	if s.log == nil {
		s.log = zap.NewNop()
	}
	s.closing, s.close = context.WithCancel(context.Background())
	s.adapters = make(map[string]adapter, len(adapters))
	for prefix, start := range adapters {
		s.adapters[prefix] = start(s)
	}
	return s
}

// Close ends all watches and WebSockets, waits for them, and refuses new ones.
// Call it before http.Server.Shutdown, which would wait for a watch for ever
// and does not see a WebSocket. Other requests are left to finish.
func (s *Server) Close() {
	s.mu.Lock()
	s.close()
	s.mu.Unlock()
	s.streams.Wait()
	s.adaptersClosed.Do(func() {
		for _, a := range s.adapters {
			a.close()
		}
	})
}

var errClosing = api.Errorf(api.Unavailable, "the peer is shutting down; go on through another peer")

// openStream registers a watch or a WebSocket, which must call streams.Done.
func (s *Server) openStream() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing.Err() != nil {
		return errClosing
	}
	s.streams.Add(1)
	return nil
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.handle(w, r, s.tokens == nil)
}

// Trusted returns a handler that asks for no token. It is for connections that
// never leave the process.
func (s *Server) Trusted() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.handle(w, r, true) })
}

func (s *Server) handle(w http.ResponseWriter, r *http.Request, trusted bool) {
	x := newExchange(caller{server: s, trusted: trusted}, w, r)
	defer x.lease.release()
	defer x.result.release()
	if err := x.serve(); err != nil {
		x.fail(err)
	}
}

// Package peer assembles a running peer from its parts, and owns the order in
// which they start and stop. Package ctrm is its public face; the settings
// that only tests may touch are here.
package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/datadir"
	"github.com/ctrm-project/ctrm/internal/directory"
	"github.com/ctrm-project/ctrm/internal/hosting"
	"github.com/ctrm-project/ctrm/internal/httpapi"
	"github.com/ctrm-project/ctrm/internal/identity"
	"github.com/ctrm-project/ctrm/internal/metrics"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/route"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/survey"
)

const (
	defaultListen       = "127.0.0.1:7500"
	defaultHTTP         = "127.0.0.1:7400"
	defaultReplaceAfter = 30 * time.Second
	// stopGrace bounds each of the hand-over and the requests under way.
	stopGrace = 3 * time.Second
)

// ErrNoCluster says that a directory belongs to no cluster and none was named.
var ErrNoCluster = errors.New("the data directory belongs to no cluster")

// Config is ctrm.Config, which documents the fields, and Hooks.
type Config struct {
	Dir          string
	Listen, HTTP string
	Advertise    string
	DisableHTTP  bool
	Join         []string
	KeyFile      string
	Insecure     bool
	AllowOrigins []string
	ReplaceAfter time.Duration
	Logger       *zap.Logger
	Hooks
}

// Hooks let tests reach inside a peer. The zero value is an ordinary peer.
type Hooks struct {
	// FS holds the store.
	FS      vfs.FS
	LogTail hosting.LogTail
	OnStep  func(state.Step)
	// WrapLink stands between the overlay and each connection to a peer.
	WrapLink func(peer string, conn net.Conn) net.Conn
}

// Peer is a running peer.
type Peer struct {
	logger    *zap.Logger
	metrics   *metrics.Metrics
	home      *home
	overlay   *dht.Overlay
	directory *directory.Directory
	host      *group.Host
	router    *route.Router
	surveyor  *survey.Surveyor
	client    *client.Client
	url       string

	// ctx ends when the peer is to stop, with the fault as its cause.
	ctx  context.Context
	halt context.CancelCauseFunc
	wg   sync.WaitGroup
	// undo stops the parts, from last to first.
	undo []func() error
	done chan struct{}
	err  error
}

// errClosed is the cause with which a peer stops when nothing is wrong.
var errClosed = errors.New("closed")

// Start runs a peer.
func Start(ctx context.Context, cfg Config) (*Peer, error) {
	p := &Peer{logger: cmp.Or(cfg.Logger, zap.NewNop()), metrics: metrics.New(), done: make(chan struct{})}
	p.ctx, p.halt = context.WithCancelCause(context.Background())
	err := p.start(ctx, cfg)
	if err != nil {
		p.halt(err)
	}
	go p.stopWhenHalted()
	if err != nil {
		return nil, p.Close()
	}
	return p, nil
}

func (p *Peer) start(ctx context.Context, cfg Config) error {
	key, err := p.openHome(cfg)
	if err != nil {
		return err
	}
	me := &p.home.self
	var listener net.Listener
	if !cfg.DisableHTTP {
		if listener, err = listenHTTP(cmp.Or(cfg.HTTP, me.HTTP, defaultHTTP), cfg.Insecure); err != nil {
			return err
		}
		p.onStop(func() { _ = listener.Close() })
		me.HTTP = listener.Addr().String()
		p.url = "http://" + me.HTTP
	}
	if err := p.joinOverlay(ctx, cfg, key); err != nil {
		return err
	}

	p.directory = directory.New(p.overlay)
	p.onStop(p.directory.Close)
	p.host, err = group.Open(hosting.Config{
		Life: me.Life, Store: p.home.store, Overlay: p.overlay, Directory: p.directory,
		Logger: p.logger, Metrics: p.metrics, OnFault: p.halt, OnStep: cfg.OnStep,
		ReplaceAfter: cmp.Or(cfg.ReplaceAfter, defaultReplaceAfter), LogTail: cmp.Or(cfg.LogTail, hosting.DefaultLogTail),
	})
	if err != nil {
		return err
	}
	p.router = route.New(p.ID(), p.overlay, p.host, p.directory)
	p.onStop(p.router.Close)
	p.onStop(p.host.Close)
	p.surveyor = survey.New(p.overlay, p.directory, api.PeerHealth{URL: p.url, Version: Version()}, p.host.Report)
	p.onStop(p.surveyor.Close)
	p.metrics.Observe(p.overlay, p.host.Report)

	if err := p.serveClients(cfg, listener); err != nil {
		return err
	}
	p.logger.Info("the peer is running", zap.String("peer", p.ID()), zap.String("cluster", me.Cluster), zap.String("url", p.url))
	return nil
}

// openHome opens the data directory and returns the cluster's secret. What can
// be refused without touching the directory is refused first.
func (p *Peer) openHome(cfg Config) (key identity.Secret, err error) {
	if cfg.ReplaceAfter < 0 {
		return key, fmt.Errorf("replace-after is %v; give a positive time", cfg.ReplaceAfter)
	}
	noCluster := fmt.Errorf("%w: create one with \"ctrm init --data %s\", or join one with --join URL --key-file FILE", ErrNoCluster, cfg.Dir)
	exists, err := datadir.Inspect(cfg.Dir)
	if err = cmp.Or(err, checkJoin(cfg.Join)); err != nil {
		return key, err
	}
	if !exists && len(cfg.Join) == 0 {
		return key, noCluster
	}
	key, keyErr := readClusterKey(cfg.Dir, cfg.KeyFile)
	if !exists && keyErr != nil {
		return key, keyErr
	}
	if p.home, err = openHome(cfg.Dir, cfg.FS, p.logger); err != nil {
		return key, err
	}
	p.undo = append(p.undo, p.home.close)
	switch cluster := identity.ClusterID(key); {
	case !p.home.joined() && len(cfg.Join) == 0:
		return key, noCluster
	case keyErr != nil:
		return key, keyErr
	case p.home.joined() && cluster != p.home.self.Cluster:
		return key, fmt.Errorf("%s belongs to cluster %s, but the key is that of cluster %s; use the right key, or an empty directory", cfg.Dir, p.home.self.Cluster, cluster)
	default:
		return key, nil
	}
}

// joinOverlay starts the overlay. A new peer must get in before it counts as
// part of the cluster. One that is part of it starts even with nobody in reach.
func (p *Peer) joinOverlay(ctx context.Context, cfg Config, key identity.Secret) (err error) {
	me, cluster := &p.home.self, identity.ClusterID(key)
	// A stored mapping was for the stored address.
	if cfg.Advertise != "" || cfg.Listen != "" {
		me.Advertise = cfg.Advertise
	}
	p.overlay, err = dht.Open(dht.Config{
		Advertise: me.Advertise, WrapLink: cfg.WrapLink,
		Identity: identity.Identity{Peer: p.home.peerKey, Cluster: key},
		Listen:   cmp.Or(cfg.Listen, me.Listen, defaultListen),
		Known:    p.home.known,
		Remember: func(known []string) {
			if err := p.home.store.Save(peersKey, known); err != nil {
				p.halt(err)
			}
		},
		Rank: directory.Rank, Logger: p.logger,
	})
	if err != nil {
		return err
	}
	p.undo = append(p.undo, p.overlay.Close)
	me.Listen = p.overlay.ListenAddress()
	switch {
	case !p.home.joined():
		ctx, cancel := context.WithTimeout(ctx, joinPatience)
		defer cancel()
		if err := p.join(ctx, cluster, cfg.Join); err != nil {
			return err
		}
		if err := p.home.dir.SaveClusterKey(key); err != nil {
			return err
		}
		me.Cluster = cluster
	case len(cfg.Join) > 0:
		p.wg.Go(func() {
			if err := p.join(p.ctx, cluster, cfg.Join); err != nil && p.ctx.Err() == nil {
				p.logger.Warn("gave up on the addresses to join", zap.Error(err))
			}
		})
	}
	return p.home.store.Save(selfKey, me)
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

func (p *Peer) onStop(stop func()) {
	p.undo = append(p.undo, func() error {
		stop()
		return nil
	})
}

func (p *Peer) stopWhenHalted() {
	<-p.ctx.Done()
	if cause := context.Cause(p.ctx); !errors.Is(cause, errClosed) {
		p.err = cause
	} else {
		ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
		p.host.HandOver(ctx)
		cancel()
	}
	for i := len(p.undo) - 1; i >= 0; i-- {
		if err := p.undo[i](); err != nil {
			p.err = errors.Join(p.err, err)
		}
	}
	p.wg.Wait()
	close(p.done)
}

// Close hands over the peer's responsibilities and stops it. It returns the
// fault on which the peer halted, if it did.
func (p *Peer) Close() error {
	p.halt(errClosed)
	<-p.done
	return p.err
}

// Done is closed once the peer has stopped.
func (p *Peer) Done() <-chan struct{} { return p.done }

// WaitReady waits until Ready succeeds.
func (p *Peer) WaitReady(ctx context.Context) error {
	for {
		err := p.Ready(ctx)
		if err == nil {
			return nil
		}
		if p.ctx.Err() != nil {
			return fmt.Errorf("the peer has stopped: %w", context.Cause(p.ctx))
		}
		if !notify.Sleep(ctx, 20*time.Millisecond, p.ctx.Done()) {
			return fmt.Errorf("the peer is not ready (%s): %w", err.Error(), ctx.Err())
		}
	}
}

// ID returns the peer's name in the overlay.
func (p *Peer) ID() string { return p.overlay.ID() }

// URL returns the peer's HTTP address, or "".
func (p *Peer) URL() string { return p.url }

// Addresses returns the multiaddrs at which other peers reach this one.
func (p *Peer) Addresses() []string { return p.overlay.Addresses() }

// Client returns the client that talks to this peer within the process.
func (p *Peer) Client() *client.Client { return p.client }

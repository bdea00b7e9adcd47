// Package peer assembles a running peer from its parts, and owns the order in
// which they start and stop. Package ctrm is its public face; the settings
// that only tests may touch are here.
package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/core"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
)

const (
	defaultListen       = "127.0.0.1:7500"
	defaultHTTP         = "127.0.0.1:7400"
	defaultReplaceAfter = 30 * time.Second
	defaultAuditEvery   = 10 * time.Minute
	// stopGrace bounds each of the hand-over and the requests under way.
	stopGrace = 3 * time.Second
)

// ErrNoCluster says that a directory belongs to no cluster and none was named.
var ErrNoCluster = errors.New("the data directory belongs to no cluster")

// Peer is a running peer.
type Peer struct {
	logger  *zap.Logger
	metrics *metrics.Metrics
	home    *home
	overlay *dht.Overlay
	core    *core.Core
	client  *client.Client
	url     string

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

func (p *Peer) start(ctx context.Context, cfg Config) (err error) {
	if err := cfg.check(); err != nil {
		return err
	}
	if p.home, err = openHome(cfg); err != nil {
		return err
	}
	p.undo = append(p.undo, p.home.Close)
	p.home.state.Limits = cfg.limits(p.home.state.Limits)
	limits := p.home.state.Limits
	listener, err := p.listenForClients(cfg)
	if err != nil {
		return err
	}
	if err := p.joinOverlay(ctx, cfg); err != nil {
		return err
	}
	var overlay directory.Overlay = p.overlay
	if cfg.WrapOverlay != nil {
		overlay = cfg.WrapOverlay(overlay)
	}
	p.core, err = core.Start(core.Config{
		FS: cfg.FS, Path: p.home.Store(), Own: api.PeerHealth{URL: p.url, Version: Version()}, Alone: p.alone, Halt: p.halt,
		Groups: group.Config{
			Overlay: overlay, Logger: p.logger, Metrics: p.metrics, OnStep: cfg.OnStep, Limits: limits, Day: cfg.Day,
			ReplaceAfter: cmp.Or(cfg.ReplaceAfter, defaultReplaceAfter),
			LogTail:      cmp.Or(cfg.LogTail, group.DefaultLogTail),
			AuditEvery:   cmp.Or(cfg.AuditEvery, defaultAuditEvery),
		},
	})
	if err != nil {
		return err
	}
	p.undo = append(p.undo, p.core.Close)
	p.metrics.Observe(p.overlay, p.core.Report)

	if err := p.serveClients(listener); err != nil {
		return err
	}
	p.logger.Info("the peer is running", zap.String("peer", p.ID()), zap.String("cluster", p.home.cluster()), zap.String("url", p.url), zap.Bool("auth", p.Auth()))
	return nil
}

func (p *Peer) alone() bool {
	p.home.mu.Lock()
	defer p.home.mu.Unlock()
	return len(p.home.state.Known) == 0
}

// joinOverlay starts the overlay. A new peer must get in before it counts as
// part of the cluster. One that is part of it starts even with nobody in reach.
func (p *Peer) joinOverlay(ctx context.Context, cfg Config) (err error) {
	via, err := p.newInquirer(cfg.CAFile)
	if err != nil {
		return err
	}
	last, joined := p.home.state, p.home.joined
	advertise := cfg.Advertise
	if advertise == "" && cfg.Listen == "" { // a stored mapping is for the stored address
		advertise = last.Advertise
	}
	p.overlay, err = dht.Open(dht.Config{
		Identity: p.home.identity, Listen: cmp.Or(cfg.Listen, last.Listen, defaultListen), Advertise: advertise,
		Known: last.Known, Rank: directory.Rank, Logger: p.logger, WrapLink: cfg.WrapLink,
		Remember: func(known []string) {
			// Old addresses still serve, and a full disk must not stop reads.
			if err := p.home.update(func(s *datadir.State) { s.Known = known }); err != nil {
				p.logger.Warn("could not save the addresses of other peers", zap.Error(err))
			}
		},
	})
	if err != nil {
		return err
	}
	p.undo = append(p.undo, p.overlay.Close)
	p.home.mu.Lock()
	p.home.state.Listen, p.home.state.Advertise = p.overlay.ListenAddress(), advertise
	p.home.mu.Unlock()
	switch {
	case !joined:
		ctx, cancel := context.WithTimeout(ctx, joinPatience)
		defer cancel()
		if err := p.join(ctx, via, cfg.Join); err != nil {
			return err
		}
	case len(cfg.Join) > 0:
		p.wg.Go(func() {
			if err := p.join(p.ctx, via, cfg.Join); err != nil && p.ctx.Err() == nil {
				p.logger.Warn("gave up on the addresses to join", zap.Error(err))
			}
		})
	}
	return p.home.settle()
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
		p.core.HandOver(ctx)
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

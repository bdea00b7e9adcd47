package devcluster

import (
	"context"
	"errors"
	"net"
	"net/http"
	"path/filepath"

	"github.com/ctrm-project/ctrm"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/gateway/console"
	"github.com/ctrm-project/ctrm/internal/gateway/httpapi"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
)

// member is one peer across its runs.
type member struct {
	index int
	name  string
	// door is nil until the first run listens. Only the holder of the turn sets it.
	door *door

	state console.State
	// peer is the latest run, and nil before the first.
	peer *ctrm.Peer
	// failure is why the last start or stop failed.
	failure string
}

// enrol adds a member that has yet to start. The caller holds c.mu.
func (c *Cluster) enrol() *member {
	i := len(c.members)
	m := &member{index: i, name: peerName(i), state: console.Starting}
	c.members = append(c.members, m)
	return m
}

// run starts m's peer. The caller holds the turn.
func (c *Cluster) run(ctx context.Context, m *member) error {
	ctx = peer.WithHooks(ctx, peer.Hooks{
		Dev:        controls{c},
		ListenHTTP: func(addr *net.TCPAddr) (net.Listener, error) { return c.listen(m, addr) },
	})
	cfg := ctrm.Config{
		Dir:    c.peerDir(m.index),
		Listen: "127.0.0.1:0",
		// Peer links get new ports in every run, so a restart joins too.
		Join:         c.addresses(),
		KeyFile:      filepath.Join(c.peerDir(0), keyFile),
		Insecure:     c.cfg.Insecure,
		AllowOrigins: c.cfg.AllowOrigins,
		Forget:       []string{"insecure", "allow-origin"},
		Logger:       c.cfg.Logger.Named(m.name),
	}
	if m.door == nil {
		cfg.HTTP = httpAddress(c.cfg.HTTP, m.index)
	} else {
		cfg.HTTP = m.door.socket.Addr().String()
	}
	p, err := ctrm.Start(ctx, cfg)
	if err != nil {
		return err
	}
	var tokens *auth.Authority
	if p.Auth() { // which the directory remembers from "ctrm serve --auth"
		secret, err := datadir.ReadKey(cfg.KeyFile)
		if err != nil {
			return errors.Join(err, p.Close())
		}
		tokens = auth.New(secret)
	}
	m.door.setStandIn(c.standIn(m, controls{c}, tokens))
	c.mu.Lock()
	defer c.mu.Unlock()
	m.peer, m.state = p, console.Running
	c.watchers.Go(func() { c.watch(m, p) })
	return nil
}

// listen returns the listener for a run of m, on the address of its first run.
func (c *Cluster) listen(m *member, addr *net.TCPAddr) (_ net.Listener, err error) {
	if m.door == nil {
		// No buttons yet, since only a run tells whether they need a token.
		if m.door, err = openDoor(addr, c.standIn(m, nil, nil), c.cfg.Logger.Named(m.name)); err != nil {
			return nil, err
		}
	}
	return m.door.lend(), nil
}

func (c *Cluster) standIn(m *member, dev console.Dev, tokens *auth.Authority) http.Handler {
	return httpapi.StandIn(
		httpapi.Config{AnyHost: c.cfg.Insecure, AllowOrigins: c.cfg.AllowOrigins, Dev: dev, Tokens: tokens},
		api.Errorf(api.Unavailable, "%s is not running; use another peer, or restart it in the console", m.name))
}

// addresses returns those of the running peers.
func (c *Cluster) addresses() (all []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.members {
		if m.state == console.Running {
			all = append(all, m.peer.Addresses()...)
		}
	}
	return all
}

// watch ends the cluster if p stops although no button asked for that.
func (c *Cluster) watch(m *member, p *ctrm.Peer) {
	<-p.Done()
	c.mu.Lock()
	unasked := m.peer == p && m.state == console.Running
	c.mu.Unlock()
	if unasked {
		m.door.close()
		c.stopOnce.Do(func() { close(c.stopped) })
	}
}

package devcluster

import (
	"context"
	"slices"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/console"
)

// controls is the console.Dev of a cluster. Its changes run in the background,
// because a peer that stops waits for its requests, and this may be one of them.
type controls struct{ c *Cluster }

var errClosing = api.Errorf(api.Unavailable, "the cluster is shutting down")

func (k controls) Peers() []console.DevPeer {
	k.c.mu.Lock()
	defer k.c.mu.Unlock()
	peers := make([]console.DevPeer, len(k.c.members))
	for i, m := range k.c.members {
		peers[i] = console.DevPeer{Name: m.name, State: m.state, Error: m.failure}
		if m.peer != nil {
			peers[i].Peer, peers[i].URL = m.peer.ID(), m.peer.URL()
		}
	}
	return peers
}

func (k controls) Stop(name string) error {
	return k.move(name, console.Running, console.Stopping, k.c.halt)
}

func (k controls) Restart(name string) error {
	return k.move(name, console.Stopped, console.Starting, k.c.run)
}

func (k controls) Add() error {
	c := k.c
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.closing.Err() != nil:
		return errClosing
	case len(c.members) >= MaxPeers:
		return api.Errorf(api.Invalid, "the cluster has %d peers, which is the most that one process runs", MaxPeers)
	case !slices.ContainsFunc(c.members, func(m *member) bool { return m.state == console.Running }):
		return api.Errorf(api.Invalid, "a new peer joins through a running one, and none is; restart one first")
	}
	c.change(c.enrol(), c.run)
	return nil
}

// move begins a change of the named peer, if it is in the state from. So there
// is at most one change for each peer.
func (k controls) move(name string, from, to console.State, step func(context.Context, *member) error) error {
	c := k.c
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.members, func(m *member) bool { return m.name == name })
	switch {
	case c.closing.Err() != nil:
		return errClosing
	case i < 0:
		return api.Errorf(api.Invalid, "there is no peer %.100q; the peers are peer1 to %s", name, peerName(len(c.members)-1))
	case c.members[i].state != from:
		return api.Errorf(api.Invalid, "%s is %s; this needs it to be %s", name, c.members[i].state, from)
	}
	c.members[i].state, c.members[i].failure = to, ""
	c.change(c.members[i], step)
	return nil
}

// change runs step when its turn comes. If it fails, the peer is left stopped and
// the cluster goes on. The caller holds c.mu.
func (c *Cluster) change(m *member, step func(context.Context, *member) error) {
	c.changes.Go(func() {
		c.turn.Lock()
		defer c.turn.Unlock()
		ctx, cancel := context.WithTimeout(c.closing, startTimeout)
		defer cancel()
		if ctx.Err() != nil {
			return
		}
		if err := step(ctx, m); err != nil {
			c.cfg.Logger.Named(m.name).Error("the peer could not start or stop", zap.Error(err))
			c.mu.Lock()
			defer c.mu.Unlock()
			m.state, m.failure = console.Stopped, err.Error()
		}
	})
}

// halt stops m's peer. The caller holds the turn.
func (c *Cluster) halt(_ context.Context, m *member) error {
	if err := m.peer.Close(); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	m.state = console.Stopped
	return nil
}

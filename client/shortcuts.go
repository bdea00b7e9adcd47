package client

import (
	"context"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

const (
	// identifyEvery bounds how often the addresses are asked which peers they are.
	identifyEvery = time.Second
	// hedgeAfter is how long the first attempt at a write waits if there is
	// another peer to try. It is about what a group takes to replace a
	// responsible peer that hangs, and a second attempt is harmless.
	hedgeAfter = 600 * time.Millisecond
)

// shortcuts sends writes straight to the responsible peer, where that is one of
// the client's own addresses. Peers say who it is when they forward a write.
type shortcuts struct {
	mu     sync.RWMutex
	routes []shortcut // the newest first
	peers  map[string]*endpoint
	asked  time.Time
}

type shortcut struct {
	prefix keyspace.Prefix
	to     *endpoint
}

// maxShortcuts bounds the search for one.
const maxShortcuts = 256

func (s *shortcuts) find(name string) *endpoint {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if len(s.routes) == 0 {
		return nil
	}
	point := keyspace.HashOf(name).Point()
	for _, route := range s.routes {
		if route.prefix.Contains(point) {
			return route.to
		}
	}
	return nil
}

// forget drops what is known of an address that has failed.
func (s *shortcuts) forget(e *endpoint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.routes = slices.DeleteFunc(s.routes, func(route shortcut) bool { return route.to == e })
	for peer, at := range s.peers {
		if at == e {
			delete(s.peers, peer)
		}
	}
}

func (c *Client) takeHint(hint *api.Hint) {
	bits, err := strconv.ParseUint("0"+hint.Prefix, 2, 64)
	if err != nil || len(hint.Prefix) > 64 {
		return
	}
	prefix := keyspace.Prefix{Anchor: keyspace.Point(bits << (64 - len(hint.Prefix))), Len: uint8(len(hint.Prefix))}
	s := &c.shortcuts
	s.mu.Lock()
	defer s.mu.Unlock()
	s.routes = slices.DeleteFunc(s.routes, func(route shortcut) bool { return route.prefix.Overlaps(prefix) })
	if e := s.peers[hint.Responsible]; e != nil {
		s.routes = slices.Insert(s.routes[:min(len(s.routes), maxShortcuts-1)], 0, shortcut{prefix, e})
		return
	}
	if len(s.peers) == len(c.endpoints) || time.Since(s.asked) < identifyEvery {
		return
	}
	s.asked = time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.endpoints {
		if c.life.Err() == nil {
			c.links.Go(func() { c.identifyPeer(e) })
		}
	}
}

func (c *Client) identifyPeer(e *endpoint) {
	ctx, cancel := context.WithTimeout(c.life, identifyEvery)
	defer cancel()
	conn, err := c.connect(ctx, e, identifyEvery)
	if err != nil {
		return
	}
	op := conn.start(&api.Request{Op: api.OpStatus})
	res, err := conn.next(ctx, op, identifyEvery)
	if conn.finish(op); err != nil || res.Status == nil {
		return
	}
	s := &c.shortcuts
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.peers == nil {
		s.peers = map[string]*endpoint{}
	}
	s.peers[res.Status.Peer] = e
}

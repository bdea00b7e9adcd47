// Package rpctest is an in-memory rpc.Network for tests, with restarts and
// partitions. Its streams have bounded buffers and honour deadlines, and it
// works inside a testing/synctest bubble.
package rpctest

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/ctrm-project/ctrm/internal/rpc"
)

// Net connects Nodes.
type Net struct {
	mu    sync.Mutex
	nodes map[string]*Node // the open ones
	cuts  map[[2]string]bool
	ends  map[*end]bool // the open ones
}

// New returns a network with no nodes.
func New() *Net {
	return &Net{nodes: map[string]*Node{}, cuts: map[[2]string]bool{}, ends: map[*end]bool{}}
}

func pair(a, b string) [2]string { return [2]string{min(a, b), max(a, b)} }

// Join adds a node. An open node of the same name is closed, as by a restart.
func (n *Net) Join(peer string) *Node {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.remove(peer)
	node := &Node{net: n, name: peer, handlers: map[string]func(string, rpc.Stream){}}
	n.nodes[peer] = node
	return node
}

// remove closes a node and its ends of streams. The caller holds mu.
func (n *Net) remove(peer string) {
	delete(n.nodes, peer)
	for e := range n.ends {
		if e.local == peer {
			delete(n.ends, e)
			e.shut()
		}
	}
}

// Cut breaks the streams between two peers, losing what is on its way, and
// refuses dials between them until Heal. It outlasts a restart of either.
func (n *Net) Cut(a, b string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cuts[pair(a, b)] = true
	for e := range n.ends {
		if pair(e.local, e.remote) == pair(a, b) {
			delete(n.ends, e)
			e.sever()
		}
	}
}

// Heal undoes every Cut.
func (n *Net) Heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.cuts)
}

// Node is one life of a peer. It implements rpc.Network.
type Node struct {
	net      *Net
	name     string
	handlers map[string]func(string, rpc.Stream)
}

// open reports whether d is the current life. The caller holds the Net's mu.
func (d *Node) open() bool { return d.net.nodes[d.name] == d }

// Close takes the node off the network and closes its streams.
func (d *Node) Close() {
	d.net.mu.Lock()
	defer d.net.mu.Unlock()
	if d.open() {
		d.net.remove(d.name)
	}
}

// Peers returns the other open nodes that d can reach, sorted.
func (d *Node) Peers() []string {
	d.net.mu.Lock()
	defer d.net.mu.Unlock()
	var peers []string
	for name := range d.net.nodes {
		if d.open() && name != d.name && !d.net.cuts[pair(d.name, name)] {
			peers = append(peers, name)
		}
	}
	slices.Sort(peers)
	return peers
}

// Handle implements rpc.Network.
func (d *Node) Handle(service string, h func(from string, s rpc.Stream)) {
	d.net.mu.Lock()
	defer d.net.mu.Unlock()
	d.handlers[service] = h
}

// Dial implements rpc.Network. As in the overlay, a peer cannot dial itself.
func (d *Node) Dial(ctx context.Context, peer, service string) (rpc.Stream, error) {
	n := d.net
	n.mu.Lock()
	defer n.mu.Unlock()
	remote := n.nodes[peer]
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case !d.open():
		return nil, net.ErrClosed
	case remote == d:
		return nil, fmt.Errorf("%s cannot dial itself", peer)
	case remote == nil:
		return nil, fmt.Errorf("%s is down", peer)
	case n.cuts[pair(d.name, peer)]:
		return nil, fmt.Errorf("%s is cut off from %s", d.name, peer)
	case remote.handlers[service] == nil:
		return nil, fmt.Errorf("%s does not serve %s", peer, service)
	}
	there, back := newPipe(), newPipe()
	near := &end{net: n, local: d.name, remote: peer, in: back, out: there}
	far := &end{net: n, local: peer, remote: d.name, in: there, out: back}
	n.ends[near], n.ends[far] = true, true
	go remote.handlers[service](d.name, far)
	return near, nil
}

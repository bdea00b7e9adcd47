package network

import (
	"context"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/rpc"
)

// keepAlive is how long connections outlast a machine that has lost power.
const keepAlive = 15 * time.Second

// Node is the overlay of one run of a peer.
type Node struct {
	net      *Network
	id       string
	handlers map[string]func(string, rpc.Stream)
	records  map[string]record
	// A node that is down and dark has gone without a word to the others.
	down, dark bool
	// A stand-in only sends, in the name of another node.
	standIn bool
}

var _ directory.Overlay = (*Node)(nil)

// Join adds a node for a peer whose earlier one, if any, is down.
func (n *Network) Join(id string) *Node {
	n.mu.Lock()
	defer n.mu.Unlock()
	if old := n.node(id); old != nil {
		old.hangUp()
		n.nodes = slices.DeleteFunc(n.nodes, func(d *Node) bool { return d == old })
	}
	d := &Node{net: n, id: id, handlers: map[string]func(string, rpc.Stream){}, records: map[string]record{}}
	n.nodes = append(n.nodes, d)
	return d
}

func (n *Network) node(id string) *Node {
	if i := slices.IndexFunc(n.nodes, func(d *Node) bool { return d.id == id }); i >= 0 {
		return n.nodes[i]
	}
	return nil
}

// Stop silences the node at once. What it has sent still arrives. The others
// see its streams end, unless it goes dark: then they learn of it only when the
// peer is back, or when they give up on their connections.
func (d *Node) Stop(dark bool) {
	n := d.net
	n.mu.Lock()
	defer n.mu.Unlock()
	d.down, d.dark = true, true
	d.eachEnd((*end).shut)
	if !dark {
		d.hangUp()
		return
	}
	time.AfterFunc(keepAlive, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		d.hangUp()
	})
}

func (d *Node) hangUp() {
	d.dark = false
	d.eachEnd(func(e *end) { e.out.finish() })
	d.net.changed.Fire()
}

func (d *Node) eachEnd(f func(*end)) {
	for _, e := range d.net.streams {
		if e.node == d {
			f(e)
		} else if e.other.node == d {
			f(e.other)
		}
	}
}

// ID implements directory.Overlay.
func (d *Node) ID() string { return d.id }

// Peers implements directory.Overlay. A connection that has only gone quiet
// still counts, as it does in libp2p.
func (d *Node) Peers() (peers []string) {
	n := d.net
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, other := range n.nodes {
		if !d.down && other != d && (!other.down || other.dark) && (!n.link(d.id, other.id).Broken || !n.link(other.id, d.id).Broken) {
			peers = append(peers, other.id)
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

// Dial implements rpc.Network.
func (d *Node) Dial(ctx context.Context, peer, service string) (rpc.Stream, error) {
	for {
		changed := d.net.changed.Next()
		switch e, err := d.connect(peer, service); {
		case err != nil:
			return nil, err
		case e != nil:
			return e, nil
		}
		if !notify.Sleep(ctx, keepAlive, changed) {
			return nil, ctx.Err()
		}
	}
}

// connect returns neither a stream nor an error if the peer gives no answer.
func (d *Node) connect(peer, service string) (*end, error) {
	n := d.net
	n.mu.Lock()
	defer n.mu.Unlock()
	remote := n.node(peer)
	switch {
	case d.down:
		return nil, net.ErrClosed
	case remote == nil || peer == d.id || n.link(d.id, peer).Broken:
		return nil, fmt.Errorf("there is no route to %s", peer)
	case remote.dark || !n.open(d.id, peer):
		return nil, nil
	case remote.down || remote.handlers[service] == nil:
		return nil, fmt.Errorf("%s refuses the connection", peer)
	}
	e := newStream(d, remote, service)
	if len(n.streams) == cap(n.streams) {
		n.streams = slices.DeleteFunc(n.streams, (*end).finished)
	}
	n.streams = append(n.streams, e)
	go remote.handlers[service](d.id, e.other)
	return e, nil
}

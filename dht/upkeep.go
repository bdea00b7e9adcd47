package dht

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"go.uber.org/zap"
)

const (
	// A known peer that is away is dialled at intervals of an eighth of its
	// absence, from redialGap up to maxHealGap.
	maxHealGap = 10 * time.Second

	// exploreDelay lets the peers that come back together connect first.
	exploreDelay = 250 * time.Millisecond
	// exploreRounds is the number of refreshes after meeting a peer; each
	// waits four times as long as the one before.
	exploreRounds = 3

	rememberGap = 250 * time.Millisecond
)

// signal wakes a loop. Raising it never blocks, and many raises count as one.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// watch keeps the book and the routing table in step with the connections.
func (o *Overlay) watch(events event.Subscription, lost, met signal) {
	defer events.Close()
	lives := map[network.Conn]string{}
	for {
		select {
		case <-o.ctx.Done():
			return
		case e := <-events.Out():
			switch e := e.(type) {
			case event.EvtPeerIdentificationCompleted:
				o.identified(e)
				if _, again := lives[e.Conn]; !again {
					lives[e.Conn] = e.AgentVersion
					o.dropEarlierLives(e.Conn, lives)
					if len(o.host.Network().Peers()) <= bucketSize {
						met.raise()
					}
				}
				// The peer may have gone before the book heard of it.
				lost.raise()
			case event.EvtPeerConnectednessChanged:
				if e.Connectedness == network.Connected {
					o.log.Debug("peer connected", zap.Stringer("peer", e.Peer))
					o.arrived(e.Peer)
				} else {
					o.log.Debug("peer disconnected", zap.Stringer("peer", e.Peer))
					o.departed(e.Peer)
					lost.raise()
				}
			}
		}
	}
}

func (o *Overlay) identified(e event.EvtPeerIdentificationCompleted) {
	via := e.Conn.RemoteMultiaddr()
	// The loopback address of a peer on another machine would lead back here.
	o.book.met(e.Peer, slices.DeleteFunc(slices.Clone(e.ListenAddrs), func(a ma.Multiaddr) bool {
		return undialable(a) != "" || manet.IsIPLoopback(a) && !manet.IsIPLoopback(via)
	}))
	o.noteDialled(e.Conn)
	if o.connected(e.Peer) {
		o.route(e.Peer)
	} else {
		o.departed(e.Peer)
	}
}

// noteDialled records the address at which a peer was reached. Behind a port
// mapping it is the only one that works.
func (o *Overlay) noteDialled(conn network.Conn) {
	if conn.Stat().Direction == network.DirOutbound {
		o.book.add(conn.RemotePeer(), conn.RemoteMultiaddr())
	}
}

// departed keeps a dead peer out of the answers to other peers' lookups, which
// kad-dht would go on giving until it had asked that peer something itself.
func (o *Overlay) departed(id peer.ID) {
	o.book.lost(id)
	o.kad.RoutingTable().RemovePeer(id)
}

// dropEarlierLives closes the connections that a peer had before it restarted.
// A machine that loses power closes none, and their streams would swallow
// calls until a keep-alive failed.
func (o *Overlay) dropEarlierLives(newest network.Conn, lives map[network.Conn]string) {
	current := lives[newest]
	for conn, life := range lives {
		switch {
		case conn.IsClosed():
			delete(lives, conn)
		case conn.RemotePeer() == newest.RemotePeer() && life != current && conn.Stat().Opened.Before(newest.Stat().Opened):
			o.spawn(func() { _ = conn.Close() })
		}
	}
}

// heal redials the known peers that are away. While none is, it sleeps.
func (o *Overlay) heal(lost signal) {
	type plan struct{ since, next time.Time }
	var plans map[peer.ID]plan
	for {
		now, away := time.Now(), map[peer.ID]plan{}
		wait := maxHealGap
		for _, id := range o.book.peers() {
			if o.connected(id) {
				continue
			}
			p, ok := plans[id]
			if !ok {
				p.since = now
			}
			if !p.next.After(now) {
				o.attempt(id)
				p.next = now.Add(min(max(now.Sub(p.since)/8, redialGap), maxHealGap))
			}
			away[id] = p
			wait = min(wait, p.next.Sub(now))
		}
		plans = away
		var due <-chan time.Time
		if len(away) > 0 {
			due = time.After(wait)
		}
		select {
		case <-o.ctx.Done():
			return
		case <-lost:
		case <-due:
		}
	}
}

// explore refreshes the routing table a few times after meeting a peer. That
// is how two peers that both moved, or joined at the same moment, find each
// other through a third; kad-dht alone might take ten minutes.
//
// Only a peer with few connections does so. If the whole overlay explored for
// each newcomer, growing it would cost many times the lookups.
func (o *Overlay) explore(met signal) {
	var due <-chan time.Time
	round := 0
	for {
		select {
		case <-o.ctx.Done():
			return
		case <-met:
			if due == nil || round > 0 {
				round, due = 0, time.After(exploreDelay)
			}
		case <-due:
			o.routeConnected()
			select {
			case err := <-o.kad.RefreshRoutingTable():
				if err != nil {
					o.log.Debug("the routing table was not refreshed", zap.Error(err))
				}
			case <-o.ctx.Done():
			}
			if round, due = round+1, nil; round < exploreRounds {
				due = time.After(exploreDelay << (2 * round))
			}
		}
	}
}

// remember reports changes to the book: the first at once, since the process
// may be killed at any moment, and those that follow it together.
func (o *Overlay) remember(last []string, report func([]string)) {
	flush := func() {
		if known := o.book.known(); !slices.Equal(known, last) {
			last = known
			report(slices.Clone(known))
			select {
			case <-time.After(rememberGap):
			case <-o.ctx.Done():
			}
		}
	}
	defer flush()
	for {
		select {
		case <-o.ctx.Done():
			return
		case <-o.book.changed:
			flush()
		}
	}
}

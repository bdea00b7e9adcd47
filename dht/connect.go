package dht

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	// redialGap is how long a failed dial answers for those that follow it.
	redialGap = 100 * time.Millisecond

	// The gap between searches for one peer doubles up to maxSearchGap.
	minSearchGap  = 250 * time.Millisecond
	maxSearchGap  = 4 * time.Second
	searchTimeout = 2 * time.Second

	maxAbsents = 1024

	// joinLookups is how often Join asks a connected peer that is slow to answer.
	joinLookups = 3
)

// absent is what has been tried to reach a peer since it was last connected.
type absent struct {
	arrived chan struct{} // closed when it connects, whoever dialled

	dial  *effort
	addrs []ma.Multiaddr // that dial tried

	search    *effort
	searchGap time.Duration
}

// effort is a dial or a search, shared by all who wait for it.
type effort struct {
	arrived <-chan struct{}
	done    chan struct{}
	// Set before done is closed.
	err   error
	ended time.Time
}

// over reports whether e, which may be nil, ended at least so long ago.
func (e *effort) over(ago time.Duration) bool {
	if e == nil {
		return true
	}
	select {
	case <-e.done:
		return time.Since(e.ended) >= ago
	default:
		return false
	}
}

func (e *effort) wait(ctx context.Context) error {
	select {
	case <-e.done:
		return e.err
	case <-e.arrived:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// begin starts an effort that outlives any one caller. The caller holds mu.
func (o *Overlay) begin(a *absent, timeout time.Duration, work func(context.Context) error) *effort {
	e := &effort{arrived: a.arrived, done: make(chan struct{})}
	if o.ctx.Err() != nil {
		e.err = errClosed
		close(e.done)
		return e
	}
	o.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(o.ctx, timeout)
		defer cancel()
		e.err = work(ctx)
		e.ended = time.Now()
		close(e.done)
	})
	return e
}

// absent finds or makes the record of a peer. The caller holds mu.
func (o *Overlay) absent(id peer.ID) *absent {
	a := o.absents[id]
	if a == nil {
		if len(o.absents) >= maxAbsents {
			maps.DeleteFunc(o.absents, func(_ peer.ID, a *absent) bool { return a.dial.over(0) && a.search.over(0) })
		}
		a = &absent{arrived: make(chan struct{}), searchGap: minSearchGap / 2}
		o.absents[id] = a
	}
	return a
}

// arrived forgets the failures to reach a peer and wakes those who wait for it.
// A dial in progress goes on: if two peers that dial each other both gave way,
// they would be left with no connection.
func (o *Overlay) arrived(id peer.ID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if a := o.absents[id]; a != nil {
		delete(o.absents, id)
		close(a.arrived)
	}
}

func (o *Overlay) connected(id peer.ID) bool {
	return o.host.Network().Connectedness(id) == network.Connected
}

// attempt returns a dial of every address of a peer: the one in progress, or
// the one that has just ended, unless there is a new address to try.
func (o *Overlay) attempt(id peer.ID) *effort {
	store := o.host.Peerstore()
	store.AddAddrs(id, o.book.addrs(id), peerstore.TempAddrTTL)
	addrs := store.Addrs(id)

	o.mu.Lock()
	defer o.mu.Unlock()
	a := o.absent(id)
	if a.dial.over(redialGap) || !containsAll(a.addrs, addrs) {
		a.addrs = addrs
		// The swarm times each address out sooner, and then says what it saw.
		a.dial = o.begin(a, 2*dialTimeout, func(ctx context.Context) error {
			// The swarm's backoff starts at 5 s, and can be changed only for the
			// whole process. A forced dial would skip it, but can crash the
			// process if the swarm closes meanwhile.
			dialer := o.host.Network().(*swarm.Swarm)
			dialer.Backoff().Clear(id)
			_, err := dialer.DialPeer(ctx, id)
			return explainDial(err)
		})
	}
	return a.dial
}

// connect makes sure of a connection to a peer, at the addresses at hand.
func (o *Overlay) connect(ctx context.Context, id peer.ID) error {
	if o.connected(id) {
		return nil
	}
	if err := o.attempt(id).wait(ctx); err != nil && !o.connected(id) {
		return err
	}
	return nil
}

// reach is connect, but asks the DHT for newer addresses before it gives up.
func (o *Overlay) reach(ctx context.Context, id peer.ID) error {
	err := o.connect(ctx, id)
	if err == nil || ctx.Err() != nil {
		return err
	}
	search := o.search(id)
	if search == nil {
		return err
	}
	// A search that fails at a stale address may still have heard a good one.
	_ = search.wait(ctx)
	return o.connect(ctx, id)
}

// search starts looking for a peer in the DHT. It returns nil if there is no
// one to ask, or if a search has failed too recently.
func (o *Overlay) search(id peer.ID) *effort {
	if len(o.host.Network().Peers()) == 0 {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	a := o.absent(id)
	switch {
	case !a.search.over(0) && a.searchGap == minSearchGap:
		// The first search is likely to succeed, so it is worth waiting for.
		return a.search
	case !a.search.over(a.searchGap):
		return nil
	}
	a.searchGap = min(2*a.searchGap, maxSearchGap)
	a.search = o.begin(a, searchTimeout, func(ctx context.Context) error {
		o.routeConnected()
		_, err := o.kad.FindPeer(ctx, id)
		return err
	})
	return a.search
}

// explainDial turns the swarm's report into one line for each address.
func explainDial(err error) error {
	failure, ok := errors.AsType[*swarm.DialError](err)
	if !ok {
		return err
	}
	if len(failure.DialErrors) == 0 {
		return fmt.Errorf("no address of the peer is known, or its host name does not resolve (%w)", failure.Cause)
	}
	var errs []error
	for _, e := range failure.DialErrors {
		cause := e.Cause
		if other, ok := errors.AsType[sec.ErrPeerIDMismatch](cause); ok {
			cause = fmt.Errorf("another peer of this cluster, %s, listens there; check the ID after /p2p/", other.Actual)
		}
		errs = append(errs, fmt.Errorf("%s: %w", e.Address, cause))
	}
	return errors.Join(errs...)
}

// Join connects to the peers at addrs, which CheckAddress must accept. It
// returns nil as soon as one has answered and the routing table has been
// filled from it. It tries each address once, for a few seconds at most.
func (o *Overlay) Join(ctx context.Context, addrs []string) error {
	targets := map[peer.ID][]ma.Multiaddr{}
	for _, text := range addrs {
		id, addr, err := parseAddress(text)
		if err != nil {
			return err
		}
		if id != o.host.ID() {
			targets[id] = append(targets[id], addr)
		}
	}
	if len(targets) == 0 {
		return errors.New("there is no other peer to join; give the address of a running member of the cluster")
	}
	ctx, cancel := o.untilClosed(ctx)
	defer cancel()
	outcomes := make(chan error, len(targets))
	var joins sync.WaitGroup
	for id, addrs := range targets {
		joins.Go(func() { outcomes <- o.joinThrough(ctx, id, addrs) })
	}
	defer joins.Wait()
	var errs []error
	for range targets {
		err := <-outcomes
		if err == nil {
			cancel()
			return nil
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

func (o *Overlay) joinThrough(ctx context.Context, id peer.ID, addrs []ma.Multiaddr) error {
	o.host.Peerstore().AddAddrs(id, addrs, peerstore.TempAddrTTL)
	if err := o.connect(ctx, id); err != nil {
		return fmt.Errorf("cannot join %s: %w", id, err)
	}
	// The peer has yet to say where it listens, and will say so in numbers.
	for _, conn := range o.host.Network().ConnsToPeer(id) {
		o.noteDialled(conn)
	}
	for _, addr := range addrs {
		if isNamed(addr) {
			o.book.add(id, addr)
		}
	}
	for range joinLookups {
		// Looking up its own ID is how a Kademlia peer meets its neighbours.
		if len(o.lookup(ctx, string(o.host.ID()))) > 0 {
			return nil
		}
		if err := ctx.Err(); err != nil {
			return fmt.Errorf("cannot join %s: %w", id, err)
		}
	}
	return fmt.Errorf("cannot join %s: it is connected but answers no lookup; check that it is not stopped or overloaded", id)
}

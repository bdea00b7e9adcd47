package dht

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// Bounds on the book.
const (
	maxKnown        = 128
	maxAddrsPerPeer = 8
)

// book holds the addresses of the peers that this one has met. libp2p forgets
// an address 15 minutes into an outage; the book forgets only to make room.
type book struct {
	changed signal

	mu      sync.Mutex
	entries map[peer.ID]*entry
}

type entry struct {
	addrs     []ma.Multiaddr // newest first
	downSince time.Time      // zero while the peer is connected
}

func newBook() *book { return &book{changed: newSignal(), entries: map[peer.ID]*entry{}} }

// add records one more address of a peer.
func (b *book) add(id peer.ID, addr ma.Multiaddr) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e := b.entry(id); e != nil {
		e.add(addr)
		b.changed.raise()
	}
}

// met records that a peer is connected and where it says that it listens.
func (b *book) met(id peer.ID, listens []ma.Multiaddr) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.entries[id] == nil && len(listens) == 0 {
		return
	}
	e := b.entry(id)
	if e == nil {
		return
	}
	e.downSince = time.Time{}
	listens = listens[:min(len(listens), maxAddrsPerPeer/2)]
	if !containsAll(e.addrs, listens) {
		// The peer has moved. A host name may have moved with it.
		e.addrs = slices.DeleteFunc(e.addrs, func(a ma.Multiaddr) bool { return !isNamed(a) })
		for _, addr := range listens {
			e.add(addr)
		}
		b.changed.raise()
	}
}

// lost records that a peer is no longer connected.
func (b *book) lost(id peer.ID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e := b.entries[id]; e != nil && e.downSince.IsZero() {
		e.downSince = time.Now()
	}
}

// entry finds or makes a peer's entry, in the place of the peer that has been
// down longest if need be. It returns nil if all places are held by live peers.
func (b *book) entry(id peer.ID) *entry {
	if e := b.entries[id]; e != nil {
		return e
	}
	if len(b.entries) >= maxKnown {
		var oldest peer.ID
		for other, e := range b.entries {
			if !e.downSince.IsZero() && (oldest == "" || e.downSince.Before(b.entries[oldest].downSince)) {
				oldest = other
			}
		}
		if oldest == "" {
			return nil
		}
		delete(b.entries, oldest)
	}
	e := &entry{downSince: time.Now()}
	b.entries[id] = e
	return e
}

func (e *entry) add(addr ma.Multiaddr) {
	if !ma.Contains(e.addrs, addr) {
		e.addrs = slices.Insert(e.addrs[:min(len(e.addrs), maxAddrsPerPeer-1)], 0, addr)
	}
}

func containsAll(set, addrs []ma.Multiaddr) bool {
	return !slices.ContainsFunc(addrs, func(a ma.Multiaddr) bool { return !ma.Contains(set, a) })
}

func (b *book) addrs(id peer.ID) []ma.Multiaddr {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e := b.entries[id]; e != nil {
		return slices.Clone(e.addrs)
	}
	return nil
}

func (b *book) peers() []peer.ID {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Collect(maps.Keys(b.entries))
}

// known returns the book as Config.Known, sorted.
func (b *book) known() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	var known []string
	for id, e := range b.entries {
		for _, addr := range e.addrs {
			known = append(known, formatAddress(id, addr))
		}
	}
	slices.Sort(known)
	return known
}

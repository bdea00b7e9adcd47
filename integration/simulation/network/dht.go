package network

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
)

// The overlays here are smaller than one Kademlia bucket, so a lookup is one round
// trip to every node within reach, and each of those gets every record.

type record struct {
	value []byte
	rank  uint64
}

// visit calls f for this node and for each that it can reach.
func (d *Node) visit(ctx context.Context, f func(*Node)) error {
	n := d.net
	if !notify.Sleep(ctx, 2*n.cfg.Latency+n.cfg.Jitter, nil) {
		return ctx.Err()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, other := range n.nodes {
		if !d.down && !other.down && n.open(d.id, other.id) {
			f(other)
		}
	}
	return nil
}

// Closest implements directory.Overlay.
func (d *Node) Closest(ctx context.Context, p keyspace.Point) (peers []string, err error) {
	err = d.visit(ctx, func(other *Node) {
		if other != d {
			peers = append(peers, other.id)
		}
	})
	slices.SortFunc(peers, func(a, b string) int { return cmp.Compare(dht.PointOf(a)^p, dht.PointOf(b)^p) })
	return peers, err
}

// Put implements directory.Overlay.
func (d *Node) Put(ctx context.Context, key string, value []byte) error {
	rank, err := directory.Rank(key, value)
	if err != nil {
		return err
	}
	return d.visit(ctx, func(other *Node) {
		if rank >= other.records[key].rank {
			other.records[key] = record{value, rank}
		}
	})
}

// Get implements directory.Overlay.
func (d *Node) Get(ctx context.Context, key string) ([]byte, error) {
	var best record
	err := d.visit(ctx, func(other *Node) {
		if r := other.records[key]; r.rank > best.rank {
			best = r
		}
	})
	if err == nil && best.value == nil {
		err = errors.New("no peer within reach has the record")
	}
	return best.value, err
}

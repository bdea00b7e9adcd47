package presence

import (
	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
)

// neighbours is the overlay as this peer sees it, with peer IDs as IDs.
type neighbours struct {
	peers       []placement.Peer
	overlaySize int
}

// Survey looks at the overlay.
func (o *Observer) Survey() {
	near := &neighbours{}
	var points []keyspace.Point
	for _, peer := range o.cfg.Overlay.Peers() {
		point := dht.PointOf(peer)
		near.peers, points = append(near.peers, placement.Peer{ID: peer, Point: point}), append(points, point)
	}
	near.overlaySize = placement.OverlaySize(dht.PointOf(o.cfg.Overlay.ID()), points)
	o.neighbours.Store(near)
}

// OverlaySize estimates the number of peers.
func (o *Observer) OverlaySize() int { return o.neighbours.Load().overlaySize }

// Candidates returns the peers that a group of the given size could have as members,
// with their profiles.
func (o *Observer) Candidates(policy string, g placement.Group, size int, isMember func(peer string) bool) []placement.Peer {
	near := o.neighbours.Load().peers
	peers := make([]placement.Peer, len(near))
	for i, p := range near {
		p.Profile, p.Member = o.cfg.Monitor.Health(p.ID).Profile, isMember(p.ID)
		peers[i] = p
	}
	suspected := func(p placement.Peer) bool { return o.cfg.Monitor.Health(p.ID).Suspected }
	return placement.Candidates(placement.Named(policy), g, size, peers, suspected)
}

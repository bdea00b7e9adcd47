package group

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

// candidates returns the peers that could become members, with their profiles.
func (r *replica) candidates(rec *record) []placement.Peer {
	h := r.host
	near := h.neighbours.Load().peers
	peers := make([]placement.Peer, len(near))
	for i, p := range near {
		p.Profile, p.Member = h.monitor.health(p.ID).Profile, rec.Members.hasPeer(p.ID)
		peers[i] = p
	}
	suspected := func(p placement.Peer) bool { return h.Suspects(p.ID) }
	return placement.Candidates(placement.Named(rec.Settings.Placement), r.group(rec), r.size(rec), peers, suspected)
}

// size returns the number of voters that the group should have. If that adapts,
// only the responsible peer knows it.
func (r *replica) size(rec *record) int {
	if t := r.tenure.Load(); t != nil {
		return max(rec.Settings.Replicas, t.outlook.Load().Size)
	}
	return rec.Settings.Replicas
}

// survey looks at the overlay and the disk, and decides whom to watch.
func (h *Host) survey() {
	near := &neighbours{}
	var points []keyspace.Point
	for _, peer := range h.overlay.Peers() {
		point := dht.PointOf(peer)
		near.peers, points = append(near.peers, placement.Peer{ID: peer, Point: point}), append(points, point)
	}
	near.overlaySize = placement.OverlaySize(h.point, points)
	h.neighbours.Store(near)

	watched := map[string]bool{}
	for _, r := range *h.replicas.Load() {
		for _, m := range r.members() {
			watched[m.ID.peer()] = true
		}
		if r.tenure.Load() != nil || h.leaving.Load() {
			for _, p := range r.candidates(r.applier.record()) {
				watched[p.ID] = true
			}
		}
	}
	h.monitor.watch(watched)
	h.measureDisk()
}

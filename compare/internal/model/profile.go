package model

import (
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// DocumentBytes is what each replica of a document counts against a capacity.
const DocumentBytes = 100

// The product's timers, from package group.
const (
	profileEvery = 5 * beat
	probeTimeout = time.Second
)

// Character is what sets one peer apart from the others.
type Character struct {
	Limits placement.Limits
	// Uptime is its record of the days before the simulation.
	Uptime availability.Uptime
}

// observer is what a peer observes for the sake of placement. All of it but the
// census's history outlasts a restart.
type observer struct {
	Character
	census  *availability.Census
	profile *placement.Profile
}

func (h *host) clock() time.Duration { return h.cluster.Start + h.node.Now() }

func (h *host) observe() {
	c := h.cluster
	if c.Characters == nil {
		return
	}
	before := h.census
	if h.census = availability.NewCensus(replaceAfter, c.Day); before != nil {
		h.census.Roster = before.Roster
	}
	h.Uptime.Extend(h.clock(), c.Day, false)
	h.renewProfile()
	h.node.Background(func() {
		for {
			h.node.Sleep(profileEvery)
			h.renewProfile()
		}
	})
	if c.Target > 0 {
		h.node.Background(h.takeCensus)
	}
}

func (h *host) renewProfile() {
	h.Uptime.Extend(h.clock(), h.cluster.Day, true)
	held := make([]placement.Holding, len(h.replicas))
	for i, r := range h.replicas {
		held[i] = placement.Holding{Group: r.group(), Voter: r.applied.votes(h.self)}
	}
	const disk = 1 << 40
	var shed []keyspace.Point
	if h.profile != nil {
		shed = h.profile.Shed
	}
	h.profile = h.Limits.Profile(h.Uptime.Hours(), held, disk, shed)
}

func (r *replica) group() placement.Group {
	return placement.Group{Prefix: r.log.prefix, Bytes: DocumentBytes * uint64(r.documents.count(r.log.prefix))}
}

func (h *host) takeCensus() {
	// Peers did not all start at the same moment.
	for pause := h.jitter(replaceAfter) - replaceAfter; ; pause = replaceAfter {
		if h.node.Sleep(pause); len(h.replicas) == 0 {
			continue
		}
		var inSight []string
		for _, p := range h.node.Known() {
			inSight = append(inSight, placed(p).ID)
		}
		probed := h.census.Round(h.clock(), inSight, h.node.Rand())
		replies := make([]*availability.Reply, len(probed))
		h.node.Parallel(len(probed), func(i int) {
			replies[i], _ = h.callWithin(probeTimeout, peerOf(probed[i]), censusProbe{}).(*availability.Reply)
		})
		h.census.Record(h.clock(), probed, replies, h.node.Rand())
	}
}

// described returns a peer with the profile that this one has of it.
func (h *host) described(p protocol.Peer) placement.Peer {
	peer := placed(p)
	peer.Profile = h.health(p).profile
	return peer
}

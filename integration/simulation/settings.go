package simulation

import (
	"fmt"
	"time"

	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
)

const maxPeers = 12

// settings are the cluster and the load of one seed.
type settings struct {
	state.Settings
	// founders start together, and joiners come one by one among the faults.
	founders, joiners int
	replaceAfter      time.Duration
	tail              group.LogTail
	// latency is that of a sound link, and syncTime that of a sound disk.
	latency, syncTime time.Duration
	beat              time.Duration
	largeShare        float64
	// recovers says that most peers are lost halfway, and their groups recovered.
	recovers bool
}

func drawSettings(d dice) settings {
	const ms = time.Millisecond
	s := settings{
		replaceAfter: oneOf(d, 500*ms, time.Second, 2*time.Second, 2*time.Second, 5*time.Second, 10*time.Second, 30*time.Second),
		tail:         group.LogTail{Entries: oneOf[uint64](d, 2, 8, 32, 8192), Bytes: oneOf[uint64](d, 64<<10, 32<<20)},
		latency:      d.between(ms/10, 10*ms),
		syncTime:     d.between(ms/5, 10*ms),
		beat:         oneOf(d, 50*ms, 100*ms, 150*ms, 250*ms),
		largeShare:   oneOf(d, 0, 0, 0.02, 0.1),
		recovers:     d.chance(0.12),
	}
	s.Replicas, s.Placement = oneOf(d, 3, 3, 3, 5, 5, 7), placement.Names[0]
	if d.chance(0.25) {
		s.AckThreshold = 1 + d.IntN(s.Replicas)
	}
	if d.chance(0.4) {
		s.Placement = oneOf(d, placement.Names...)
	}
	if d.chance(0.08) {
		s.Target, s.MaxReplicas = 0.999, s.Replicas+2
	}
	// Small clusters are the cheapest, so they come most often.
	peers := min(s.Replicas+oneOf(d, 0, 1, 1, 2, 2, 3, 4, 6, 9), maxPeers)
	if s.recovers { // one peer falls behind, and another must take its place
		peers = min(peers+2, maxPeers)
	}
	s.founders = oneOf(d, s.Replicas, s.Replicas, 3+d.IntN(peers-2))
	s.joiners = peers - s.founders
	return s
}

func (s settings) String() string {
	return fmt.Sprintf("%d peers and %d joiners; groups of %d, ack threshold %d, placement %s, target availability %v\n"+
		"replace after %v; log tail of %d entries or %d bytes; latency %v; syncs of %v; beat %v; large share %v; recovery %v",
		s.founders, s.joiners, s.Replicas, s.AckThreshold, s.Placement, s.Target,
		s.replaceAfter, s.tail.Entries, s.tail.Bytes, s.latency, s.syncTime, s.beat, s.largeShare, s.recovers)
}

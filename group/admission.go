package group

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
)

// refusalLasts is for how long a peer asks a group that it has turned away to
// take it off the members.
const refusalLasts = 3 * time.Second

var errNoRoom = errors.New("the peer has no room for another replica")

// admissions are the replicas that are on their way to this peer. Several groups
// can choose it at once, each by the same profile, so it has the last word.
type admissions struct {
	arriving map[keyspace.Point]placement.Group
	refused  map[keyspace.Point]time.Time
}

// admit reserves room for a group that wants this peer as a new member. A voter
// needs its replica whatever the limits say.
func (h *Host) admit(rec *record, bytes uint64) (release func(), err error) {
	if rec.Members.voters().has(h.self) || h.replica(rec.anchor()) != nil {
		return func() {}, nil
	}
	o, g := &h.observer, placement.Group{Prefix: rec.prefix(), Bytes: bytes}
	o.mu.Lock()
	defer o.mu.Unlock()
	defer h.publishProfile()
	if h.publishProfile(); !(placement.Peer{Profile: h.monitor.profile.Load()}).Admits(g) {
		o.refused[rec.anchor()] = time.Now()
		return nil, errNoRoom
	}
	delete(o.refused, rec.anchor())
	o.arriving[rec.anchor()] = g
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.arriving, rec.anchor())
		h.measureReplicas()
		h.publishProfile()
	}, nil
}

func (a *admissions) turnedAway() []keyspace.Point {
	maps.DeleteFunc(a.refused, func(_ keyspace.Point, at time.Time) bool { return time.Since(at) > refusalLasts })
	return slices.Collect(maps.Keys(a.refused))
}

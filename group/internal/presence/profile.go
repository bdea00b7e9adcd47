package presence

import (
	"errors"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/placement"
)

const (
	profileBeats = 5
	// A longer gap between two looks at the clock was spent stopped or asleep.
	maxAwakeGap = 3 * profileBeats * notify.Beat
	// refusalLasts is for how long a peer asks a group that it has turned away to
	// take it off the members.
	refusalLasts = 3 * time.Second
)

var errNoRoom = errors.New("the peer has no room for another replica")

func (o *Observer) renewProfile() {
	o.mu.Lock()
	defer o.mu.Unlock()
	now := wallClock()
	o.uptime.Extend(now, o.cfg.Day, now-o.uptime.Until <= maxAwakeGap)
	o.publishProfile()
}

// publishProfile renews what the alive messages tell of this peer. It needs o.mu.
func (o *Observer) publishProfile() *placement.Profile {
	held, room := o.cfg.Holdings(), o.cfg.Room()
	var coming uint64
	for anchor, g := range o.arriving {
		if !slices.ContainsFunc(held, func(h placement.Holding) bool { return h.Prefix.Anchor == anchor }) {
			held, coming = append(held, placement.Holding{Group: g}), coming+g.Bytes
		}
	}
	profile := o.cfg.Limits.Profile(o.uptime.Hours(), held, room, o.shed)
	if len(profile.Shed) > 0 && len(o.shed) == 0 {
		o.cfg.Logger.Warn("the peer is out of room, and asks groups to replace it", zap.Int("groups", len(profile.Shed)))
	}
	o.shed = slices.Clone(profile.Shed)
	maps.DeleteFunc(o.refused, func(_ keyspace.Point, at time.Time) bool { return time.Since(at) > refusalLasts })
	profile.Room, profile.Shed = min(profile.Room, room-min(room, coming)), slices.AppendSeq(profile.Shed, maps.Keys(o.refused))
	o.cfg.Monitor.Announce(func(f *failure.Fitness) { f.Profile = profile })
	return profile
}

// Admit reserves room for a group that wants this peer as a new member. Several
// groups can choose it at once, each by the same profile.
func (o *Observer) Admit(g placement.Group) (release func(), err error) {
	anchor := g.Prefix.Anchor
	o.mu.Lock()
	defer o.mu.Unlock()
	defer o.publishProfile()
	if !(placement.Peer{Profile: o.publishProfile()}).Admits(g) {
		o.refused[anchor] = time.Now()
		return nil, errNoRoom
	}
	delete(o.refused, anchor)
	o.arriving[anchor] = g
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.arriving, anchor)
		o.publishProfile()
	}, nil
}

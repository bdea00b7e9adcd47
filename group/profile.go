package group

import (
	"maps"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
	"github.com/ctrm-project/ctrm/internal/store"
)

const (
	profileBeats = 5
	// A longer gap between two looks at the clock was spent stopped or asleep.
	maxAwakeGap = 3 * profileBeats * beat
	// savesPerDay makes a crash cost the record of uptime a minute at most.
	savesPerDay = 24 * 60
)

var presenceKey = store.Local.Text("presence")

// presence is what a peer remembers of who was online when, itself included.
type presence struct {
	Uptime availability.Uptime                  `codec:"uptime"`
	Roster map[string]availability.Acquaintance `codec:"roster"`
}

// observer holds what a peer observes for the sake of placement.
type observer struct {
	mu      sync.Mutex
	uptime  availability.Uptime
	census  *availability.Census
	savedAt time.Duration
	// shed is the groups that the last profile asked to go, of those held.
	shed []keyspace.Point
	admissions
}

// wallClock returns the time since a midnight, UTC.
func wallClock() time.Duration { return time.Duration(time.Now().UnixNano()) }

// startObserving goes on from the saved presence. That is only a hint, and no
// reason to give up a store: damage is judged where the replicas are.
func (h *Host) startObserving() {
	o := &h.observer
	o.census = availability.NewCensus(h.replaceAfter, h.day)
	o.admissions = admissions{map[keyspace.Point]placement.Group{}, map[keyspace.Point]time.Time{}}
	var saved presence
	if _, err := h.store.Load(presenceKey, &saved); err != nil {
		h.store.NoteDamage(err)
		h.logger.Warn("the record of uptime is lost, and starts afresh", zap.Error(err))
		saved = presence{}
	}
	o.uptime = saved.Uptime
	maps.Copy(o.census.Roster, saved.Roster)
	o.uptime.Extend(wallClock(), h.day, false)
}

// savePresence does so if the last time was at least the given time ago, and the
// store can afford it.
func (h *Host) savePresence(unlessWithin time.Duration) {
	if own := h.monitor.own(); own.Full || own.Damaged || h.ctx.Err() != nil {
		return
	}
	o, now := &h.observer, wallClock()
	o.mu.Lock()
	if (now - o.savedAt).Abs() < unlessWithin {
		o.mu.Unlock()
		return
	}
	b := h.store.NewBatch()
	b.Save(presenceKey, &presence{o.uptime, o.census.Roster})
	o.savedAt = now
	o.mu.Unlock()
	if err := b.Commit(store.Synced); err != nil {
		h.logger.Warn("could not save the record of uptime", zap.Error(err))
	}
}

// keepProfile renews what the alive messages tell of this peer.
func (h *Host) keepProfile() {
	for sleepBeats(h.ctx, profileBeats) {
		h.renewProfile()
		h.savePresence(h.day / savesPerDay)
	}
}

func (h *Host) renewProfile() {
	o, now := &h.observer, wallClock()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.uptime.Extend(now, h.day, now-o.uptime.Until <= maxAwakeGap)
	h.measureReplicas()
	h.publishProfile()
}

// measureReplicas and publishProfile need the observer's lock.
func (h *Host) measureReplicas() {
	for _, r := range *h.replicas.Load() {
		r.measure()
	}
}

func (h *Host) publishProfile() {
	o, held, disk := &h.observer, h.holdings(), h.freeBytes.Load()
	var coming uint64
	for anchor, g := range o.arriving {
		if h.replica(anchor) == nil {
			held, coming = append(held, placement.Holding{Group: g}), coming+g.Bytes
		}
	}
	disk -= min(disk, diskReserve)
	profile := h.limits.Profile(o.uptime.Hours(), held, disk, o.shed)
	if len(profile.Shed) > 0 && len(o.shed) == 0 {
		h.logger.Warn("the peer is out of room, and asks groups to replace it", zap.Int("groups", len(profile.Shed)))
	}
	o.shed = slices.Clone(profile.Shed)
	profile.Room, profile.Shed = min(profile.Room, disk-min(disk, coming)), append(profile.Shed, o.turnedAway()...)
	h.monitor.profile.Store(profile)
}

func (h *Host) holdings() (held []placement.Holding) {
	for _, r := range *h.replicas.Load() {
		rec := r.applier.record()
		held = append(held, placement.Holding{Group: r.group(rec), Voter: rec.Members.voters().has(h.self)})
	}
	return held
}

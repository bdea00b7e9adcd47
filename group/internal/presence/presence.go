// Package presence is what a peer observes for the sake of placement: its
// neighbours, who is online when, and its own room. It publishes the peer's profile,
// and has the last word on a new replica. It knows nothing of logs or members.
package presence

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/store"
)

// savesPerDay makes a crash cost the record of uptime a minute at most.
const savesPerDay = 24 * 60

var savedKey = store.Local.Text("presence")

// saved is what a peer remembers of who was online when, itself included.
type saved struct {
	Uptime availability.Uptime                  `codec:"uptime"`
	Roster map[string]availability.Acquaintance `codec:"roster"`
}

// Config is what an Observer needs.
type Config struct {
	Store   *store.Store
	Overlay directory.Overlay
	Monitor *failure.Monitor
	Logger  *zap.Logger
	Limits  placement.Limits
	// Unit is the time between two censuses, and Day that after which
	// availability repeats.
	Unit, Day time.Duration
	// Holdings measures the peer's replicas. It is never called twice at once.
	Holdings func() []placement.Holding
	// Adapts reports whether any of them is of a group whose size adapts.
	Adapts func() bool
	// Room returns the bytes that the disk can spare.
	Room func() uint64
}

// Observer is one peer's observations.
type Observer struct {
	cfg        Config
	crew       *notify.Crew
	lane       *rpc.Lane
	neighbours atomic.Pointer[neighbours]

	mu      sync.Mutex
	uptime  availability.Uptime
	census  *availability.Census
	savedAt time.Duration
	// shed is the groups that the last profile asked to go, of those held.
	shed []keyspace.Point
	// arriving are the replicas on their way to this peer, and refused those that it
	// has turned away.
	arriving map[keyspace.Point]placement.Group
	refused  map[keyspace.Point]time.Time
}

// wallClock returns the time since a midnight, UTC.
func wallClock() time.Duration { return time.Duration(time.Now().UnixNano()) }

// New goes on from what was saved. That is only a hint, and no reason to give up a
// store: damage is judged where the replicas are.
func New(crew *notify.Crew, cfg Config) *Observer {
	o := &Observer{
		cfg: cfg, crew: crew, census: availability.NewCensus(cfg.Unit, cfg.Day),
		arriving: map[keyspace.Point]placement.Group{}, refused: map[keyspace.Point]time.Time{},
	}
	var last saved
	if _, err := cfg.Store.Load(savedKey, &last); err != nil {
		cfg.Store.NoteDamage(err)
		cfg.Logger.Warn("the record of uptime is lost, and starts afresh", zap.Error(err))
		last = saved{}
	}
	o.uptime = last.Uptime
	maps.Copy(o.census.Roster, last.Roster)
	o.uptime.Extend(wallClock(), cfg.Day, false)
	o.Survey()
	o.lane = rpc.NewLane(cfg.Overlay, "census", o.answerCensus)
	return o
}

// Start publishes the first profile, and goes on observing on goroutines of the crew.
func (o *Observer) Start() {
	o.renewProfile()
	o.crew.Go(o.takeCensus)
	o.crew.Go(func() {
		for notify.SleepBeats(o.crew, profileBeats) {
			o.renewProfile()
			o.Save(o.cfg.Day / savesPerDay)
		}
	})
}

// Close stops answering other peers.
func (o *Observer) Close() { o.lane.Close() }

// Save stores the observations if the last time was at least the given time ago,
// and the store can afford it.
func (o *Observer) Save(unlessWithin time.Duration) {
	if own := o.cfg.Monitor.Own(); own.Full || own.Damaged || own.Stuck || o.crew.Err() != nil {
		return
	}
	now := wallClock()
	o.mu.Lock()
	if (now - o.savedAt).Abs() < unlessWithin {
		o.mu.Unlock()
		return
	}
	b := o.cfg.Store.NewBatch()
	b.Save(savedKey, &saved{o.uptime, o.census.Roster})
	o.savedAt = now
	o.mu.Unlock()
	if err := b.Commit(store.Synced); err != nil {
		o.cfg.Logger.Warn("could not save the record of uptime", zap.Error(err))
	}
}

// Package disk watches a peer's store and the disk under it, and announces when
// that is nearly full, stuck or damaged. It knows nothing of groups.
package disk

import (
	"math"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// reserve is the space that updates may not use. The store cannot survive a
// write that fails, and needs room to flush, compact, and record deletes.
const reserve = 192 << 20

// Config is what a Guard needs.
type Config struct {
	Store   *store.Store
	Monitor *failure.Monitor
	Logger  *zap.Logger
	// Flush puts what has been applied to a document into the store.
	Flush func(keyspace.Hash)
	// Damaged is called at each beat once the damage has been announced.
	Damaged func(error)
	// Fail is told of a write that failed.
	Fail func(error)
}

// Guard watches one store.
type Guard struct {
	cfg     Config
	crew    *notify.Crew
	free    atomic.Uint64
	reclaim chan keyspace.Hash
}

// Start runs a Guard on goroutines of the crew.
func Start(crew *notify.Crew, cfg Config) *Guard {
	g := &Guard{cfg: cfg, crew: crew, reclaim: make(chan keyspace.Hash, 4096)}
	g.measure()
	crew.Go(g.watchPace)
	crew.Go(g.watchStore)
	crew.Go(g.scrub)
	crew.Go(g.reclaimSpace)
	return g
}

// watchPace has a goroutine of its own, since it alone never touches the disk.
func (g *Guard) watchPace() {
	for was := false; notify.SleepBeats(g.crew, 1); {
		stuck := g.cfg.Store.Stuck()
		if stuck == was {
			continue
		}
		was = stuck
		g.cfg.Monitor.Announce(func(f *failure.Fitness) { f.Stuck = stuck })
		if stuck {
			g.cfg.Logger.Error("the disk is stuck, and the groups will go on without this peer")
		} else {
			g.cfg.Logger.Info("the disk finishes writes again")
		}
	}
}

func (g *Guard) measure() {
	free, err := g.cfg.Store.FreeBytes()
	if err != nil {
		free = math.MaxUint64 // a file system that cannot tell
	}
	g.free.Store(free)
	if full := free < reserve; full != g.cfg.Monitor.Own().Full {
		g.cfg.Monitor.Announce(func(f *failure.Fitness) { f.Full = full })
		g.cfg.Logger.Warn("the disk crossed its reserve", zap.Bool("full", full), zap.Uint64("free_bytes", free))
	}
}

// Room returns the free bytes beyond the reserve.
func (g *Guard) Room() uint64 {
	free := g.free.Load()
	return free - min(free, reserve)
}

// Takes reports whether the disk has room for a write. The data is written twice,
// to the log and to the documents, each through Pebble's own.
func (g *Guard) Takes(bytes int) bool { return g.Room() >= 4*uint64(bytes) }

// ReclaimSoon has the space of documents that changed on a full disk given back
// at once. Those were deletes and trims, and with no updates coming in, the
// store would otherwise have no reason to compact.
func (g *Guard) ReclaimSoon(outcomes []state.Outcome) {
	if g.Takes(api.MaxContent) {
		return
	}
	for _, o := range outcomes {
		if o.Err == nil && o.Response.First == 0 {
			select {
			case g.reclaim <- o.Document:
			default: // the store's own compactions get to it in the end
			}
		}
	}
}

func (g *Guard) reclaimSpace() {
	for {
		select {
		case hash := <-g.reclaim:
			g.cfg.Flush(hash)
			for _, space := range []store.Space{store.Cells, store.Checkpoints, store.Patches, store.Snapshots} {
				if err := g.cfg.Store.Reclaim(g.crew, store.Under(space.Doc(hash))); err != nil && g.crew.Err() == nil {
					g.cfg.Logger.Warn("could not reclaim space", zap.Error(err))
				}
			}
		case <-g.crew.Done():
			return
		}
	}
}

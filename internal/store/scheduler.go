package store

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// startTime is how long a peer that starts has the disk and the processor
	// to itself.
	startTime = 500 * time.Millisecond
	// offerPeriod is how often Pebble asks a scheduler to look for waiting work.
	offerPeriod = 100 * time.Millisecond
)

// scheduler lets one compaction run at a time, and none before release. With
// its own scheduler, Pebble's Open waits for the compaction that replaying the
// log sets off, and that takes longer the more the store holds.
type scheduler struct {
	db    pebble.DBForCompaction
	free  atomic.Bool // whether a compaction may start
	freed chan struct{}
	stop  chan struct{}
	wg    sync.WaitGroup
}

func newScheduler() *scheduler {
	return &scheduler{freed: make(chan struct{}, 1), stop: make(chan struct{})}
}

// release lets compactions run after startTime. Call it once the database is open.
func (s *scheduler) release() {
	s.wg.Go(func() {
		timer := time.NewTimer(startTime)
		defer timer.Stop()
		select {
		case <-s.stop:
			return
		case <-timer.C:
			s.free.Store(true)
		}
		for {
			if s.free.CompareAndSwap(true, false) && !s.offer() {
				s.free.Store(true)
			}
			timer.Reset(offerPeriod)
			select {
			case <-s.stop:
				return
			case <-s.freed:
			case <-timer.C:
			}
		}
	})
}

// offer reports whether a waiting compaction has started.
func (s *scheduler) offer() bool {
	waiting, _ := s.db.GetWaitingCompaction()
	return waiting && s.db.Schedule(s)
}

func (s *scheduler) Register(_ int, db pebble.DBForCompaction) { s.db = db }

func (s *scheduler) Unregister() {
	close(s.stop)
	s.wg.Wait()
}

func (s *scheduler) TrySchedule() (bool, pebble.CompactionGrantHandle) {
	if !s.free.CompareAndSwap(true, false) {
		return false, nil
	}
	return true, s
}

// Done ends the running compaction's turn.
func (s *scheduler) Done() {
	s.free.Store(true)
	select {
	case s.freed <- struct{}{}:
	default:
	}
}

// The limit is fixed and nothing is paced, so these reports change nothing.

func (*scheduler) UpdateGetAllowedWithoutPermission()                {}
func (*scheduler) Started()                                          {}
func (*scheduler) MeasureCPU(pebble.CompactionGoroutineKind)         {}
func (*scheduler) CumulativeStats(pebble.CompactionGrantHandleStats) {}

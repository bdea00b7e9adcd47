package store

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// backlog is a database that always has a compaction waiting.
type backlog chan pebble.CompactionGrantHandle

func (backlog) GetAllowedWithoutPermission() int { return 1 }

func (backlog) GetWaitingCompaction() (bool, pebble.WaitingCompaction) {
	return true, pebble.WaitingCompaction{}
}

func (b backlog) Schedule(h pebble.CompactionGrantHandle) bool {
	b <- h
	return true
}

func TestCompactionsWaitForTheStartAndThenTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, started := newScheduler(), make(backlog, 100)
		s.Register(2, started)
		defer s.Unregister()
		after := func(d time.Duration, want int) {
			t.Helper()
			time.Sleep(d)
			synctest.Wait()
			if ok, _ := s.TrySchedule(); ok || len(started) != want {
				t.Fatalf("%d compactions started, want %d; one more may: %v", len(started), want, ok)
			}
		}
		after(time.Minute, 0)
		s.release()
		after(startTime/2, 0)
		after(time.Second, 1)
		(<-started).Done()
		after(0, 1)
	})
}

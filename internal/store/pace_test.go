package store

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestADiskIsStuckOnlyWhenFarSlowerThanIsUsualForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Store
		for i, c := range []struct {
			takes time.Duration
			times int
			stuck bool
		}{
			{1900 * time.Millisecond, 1, false},
			{time.Millisecond, 20, false},
			{3 * time.Second, 1, true},
			{3 * time.Second, 5, false}, // it is always that slow
			{time.Minute, 3, true},
			{time.Millisecond, 20, false},
			{3 * time.Second, 1, true}, // the outage is forgotten
		} {
			for range c.times {
				began := s.pace.begin()
				time.Sleep(c.takes)
				if s.Stuck() != c.stuck {
					t.Errorf("row %d: stuck is %v, with %v as usual", i, !c.stuck, s.SyncTime())
				}
				if s.pace.end(began); s.Stuck() {
					t.Errorf("row %d: it is stuck with nothing under way", i)
				}
			}
		}
	})
}

func TestOneHangCountsOnceHoweverManyWritesWaitForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Store
		waiting := []timing{s.pace.begin(), s.pace.begin(), s.pace.begin()}
		time.Sleep(time.Minute)
		for _, w := range waiting {
			s.pace.end(w)
		}
		if s.SyncTime() != leastStuck {
			t.Errorf("a sync now counts as taking %v", s.SyncTime())
		}
	})
}

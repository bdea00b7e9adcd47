package store

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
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

func TestTheSmallTablesOfAStagingAreSyncedSideBySide(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, err := Open(errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
			if strings.Contains(op.Path, "staging/") && (op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData) {
				time.Sleep(time.Second)
			}
			return nil
		})), "/store", zap.NewNop())
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		staging, began := s.Stage(), time.Now()
		defer staging.Discard()
		for _, space := range DocumentSpaces {
			err = errors.Join(err, staging.Replace(space.Of(keyspace.Prefix{})))
		}
		if err = errors.Join(err, staging.Seal()); err != nil || time.Since(began) != time.Second {
			t.Errorf("with syncs of a simulated second, it took %v: %v", time.Since(began), err)
		}
	})
}

package simulation

import (
	"runtime/debug"
	"sync/atomic"
	"time"
)

const (
	// frozenAfter is in real time, and endlessAfter in simulated time.
	frozenAfter  = time.Minute
	endlessAfter = time.Hour
)

// watchdog tells a bubble that is frozen from one that is only slow, as under the
// race detector on a busy machine.
type watchdog struct{ fed atomic.Bool }

// watch is called outside the bubble. It panics, with every goroutine's stack, once
// it goes unfed.
func (d *watchdog) watch(about string) (stop func()) {
	ticker, stopped := time.NewTicker(frozenAfter), make(chan struct{})
	go func() {
		defer ticker.Stop()
		for {
			select {
			case <-stopped:
				return
			case <-ticker.C:
			}
			if !d.fed.Swap(false) {
				debug.SetTraceback("all")
				panic("the simulation is frozen, or does not end. Its clock stands still while a goroutine spins or waits for a " +
					"sync.Mutex; look for one below, and for the holder that waits for a disk, a timer or a peer.\n" + about)
			}
		}
	}()
	return func() { close(stopped) }
}

// feed is called inside the bubble, and feeds the dog while the clock there moves.
func (d *watchdog) feed() (stop func()) {
	stopped := make(chan struct{})
	go func() {
		for range endlessAfter / time.Second {
			select {
			case <-stopped:
				return
			case <-time.After(time.Second):
				d.fed.Store(true)
			}
		}
	}()
	return func() { close(stopped) }
}

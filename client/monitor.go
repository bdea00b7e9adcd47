package client

import (
	"errors"
	"sync/atomic"
	"time"
)

// The monitor counts ticks and reads no clock, so that a process that was
// itself paused does not blame the peer on waking.
const (
	tick = 200 * time.Millisecond
	// A peer that owes an answer is pinged after pingTicks of silence, and
	// given up after silentTicks.
	pingTicks   = 2
	silentTicks = 10
	// A peer that has a large message to decode gets one more tick for each
	// digestedPerTick bytes of it.
	digestedPerTick = 2 << 20
)

var errSilent = errors.New("it fell silent and answered no ping")

// monitor returns when the connection has ended or is of no more use, or the
// peer has fallen silent.
func (c *conn) monitor() error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var pinging atomic.Bool
	for silence := 0; ; {
		select {
		case <-ticker.C:
		case <-c.life.Done():
			return nil
		}
		owed := c.age()
		switch {
		case !owed && c.expired.Load():
			return errExpired
		case c.heard.Swap(false), c.decoding.Load():
			silence = 0
		case owed, silence > 0:
			// Once begun, the count outlasts the callers that began it.
			silence++
		}
		if silence >= silentTicks+int(c.digesting.Load()/digestedPerTick) {
			return errSilent
		}
		if silence >= pingTicks && !pinging.Swap(true) {
			c.ping(func() { pinging.Store(false) })
		}
	}
}

// ping sends a ping, and calls done when it is answered or has failed. Pongs
// are noted as they arrive, and the lack of one shows as silence.
func (c *conn) ping(done func()) {
	c.workers.Go(func() {
		_ = c.ws.Ping(c.life)
		done()
	})
}

// age takes a tick from the patience of each waiting caller, which spares every
// call a timer. Time that goes to a large transfer is not the peer's delay and
// is not counted. age reports whether the peer owes an answer.
func (c *conn) age() (owed bool) {
	transferring := len(c.marks) > 0 || c.downloading.Load()
	c.mu.Lock()
	defer c.mu.Unlock()
	owed = len(c.open) > 0 || c.abandoned
	c.abandoned = false
	if transferring {
		return owed
	}
	for _, op := range c.open {
		switch {
		case !op.waiting || len(op.results) > 0:
		case op.patience <= 0:
			c.cancel(op, errNoAnswer)
		default:
			// Expiry waits for the next tick, as the first may come at once.
			op.patience -= tick
		}
	}
	return owed
}

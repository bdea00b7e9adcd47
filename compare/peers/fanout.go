package main

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ctrm-project/ctrm/internal/tools/load"
)

// fanOutPeriod makes 50 updates a second.
const fanOutPeriod = 20 * time.Millisecond

// audience is the watchers of one document.
type audience struct {
	// reached holds the number of updates that each watcher is past.
	reached []atomic.Uint64
	// sent maps the id of each measured update to the time of its sending.
	sent    sync.Map
	latency load.Histogram
}

// listener returns what watcher i does with a patch. A watcher may start at any
// update, and must miss none from then on.
func (a *audience) listener(i int, fail func(error)) func([]byte) {
	var got sequence
	return func(patch []byte) {
		id, _ := load.Number(patch)
		if at, measured := a.sent.Load(id); measured {
			a.latency.Record(time.Since(at.(time.Time)))
		}
		if a.reached[i].Load() == 0 {
			got.next = id
		}
		if got.accept(patch); got.err != nil {
			fail(fmt.Errorf("watcher %d: %w", i, got.err))
		}
		a.reached[i].Store(got.next)
	}
}

// past fails unless every watcher is past n updates.
func (a *audience) past(n uint64) error {
	for i := range a.reached {
		if reached := a.reached[i].Load(); reached < n {
			return fmt.Errorf("watcher %d is past %d updates of %d", i, reached, n)
		}
	}
	return nil
}

func fanOut(ctx context.Context, t *trial) (_ figures, err error) {
	t.ledger.documents = 1
	writer, err := t.client()
	if err != nil {
		return nil, err
	}
	var entries [clusterSize]session
	for i := range entries {
		if entries[i], err = t.dial(i); err != nil {
			return nil, err
		}
	}

	a := &audience{reached: make([]atomic.Uint64, t.x)}
	var watching sync.WaitGroup
	ctx, stop := context.WithCancelCause(ctx)
	defer func() {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		stop(nil)
		watching.Wait()
	}()
	for i := range t.x {
		watching.Go(func() {
			err := entries[i%clusterSize].watch(ctx, 0, a.listener(i, stop))
			stop(fmt.Errorf("watcher %d ended: %w", i, err))
		})
	}

	// Only a delivery shows that a watch is in place on every hop.
	err = until(ctx, "the watchers to start", func(ctx context.Context) error {
		if err := t.ledger.send(ctx, writer.append); err != nil {
			stop(err)
		}
		return a.past(1)
	})
	if err != nil {
		return nil, err
	}
	// paced returns the rate that it achieved, once all is delivered.
	paced := func(d time.Duration, deliver func(context.Context, update) error) (float64, error) {
		count, began := max(1, int(d/fanOutPeriod)), time.Now()
		tick := time.NewTicker(fanOutPeriod)
		defer tick.Stop()
		for range count {
			if err := t.ledger.send(ctx, deliver); err != nil {
				return 0, err
			}
			<-tick.C
		}
		rate := float64(count) / time.Since(began).Seconds()
		return rate, until(ctx, "the last deliveries", func(context.Context) error { return a.past(t.ledger.issued.Load()) })
	}
	if _, err := paced(t.timed(1).Warmup, writer.append); err != nil {
		return nil, err
	}
	rate, err := paced(t.duration, func(ctx context.Context, u update) error {
		a.sent.Store(u.id, time.Now())
		return writer.append(ctx, u)
	})
	return figures{{p99, a.latency.Millis(99)}, {p50, a.latency.Millis(50)}, {updateRate, rate}}, err
}

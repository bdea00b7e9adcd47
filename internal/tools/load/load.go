// Package load owns the closed loop that benchmarks run, the patches that they
// send and the percentiles that they report. It does not know what an operation
// does, or which system does it.
package load

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// Config describes a load. It needs a Duration or a Count, and ends with
// whichever it reaches first.
type Config struct {
	// Workers is the number of operations in flight.
	Workers int
	// Warmup precedes Duration. Operations that end in it are not measured.
	Warmup   time.Duration
	Duration time.Duration
	// Count bounds the operations that are begun, those of the warm-up included.
	Count uint64
	// Tolerate is the number of failed operations that do not end the load.
	Tolerate uint64
}

// Result is what a load measured.
type Result struct {
	// Latency holds the operations that succeeded after the warm-up.
	Latency *Histogram
	// Elapsed runs from the end of the warm-up to that of the last operation.
	Elapsed time.Duration
	// Failed counts the other operations, those of the warm-up included.
	Failed uint64
}

// PerSecond returns the rate of operations that succeeded.
func (r Result) PerSecond() float64 {
	if r.Elapsed <= 0 {
		return 0
	}
	return float64(r.Latency.Count()) / r.Elapsed.Seconds()
}

// Run calls op from each worker, again as soon as it returns. The calls are
// numbered from 0 in n. When time is up Run lets those in flight finish, so
// that none is left in doubt and a stall at the end is measured in full.
//
// If ctx ends, or too many calls fail, Run returns that error with what it has
// measured so far.
func Run(ctx context.Context, cfg Config, op func(ctx context.Context, worker int, n uint64) error) (Result, error) {
	res := Result{Latency: new(Histogram)}
	if cfg.Workers < 1 || cfg.Duration <= 0 && cfg.Count == 0 {
		return res, errors.New("a load needs at least one worker, and a duration or a count")
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)

	var next, failed atomic.Uint64
	var workers sync.WaitGroup
	measured := time.Now().Add(cfg.Warmup)
	for worker := range cfg.Workers {
		workers.Go(func() {
			for ctx.Err() == nil {
				n := next.Add(1) - 1
				if cfg.Count > 0 && n >= cfg.Count {
					return
				}
				began := time.Since(measured)
				err := op(ctx, worker, n)
				ended := time.Since(measured)
				switch {
				case err == nil && ended >= 0:
					res.Latency.Record(ended - began)
				case err != nil && ctx.Err() == nil && failed.Add(1) > cfg.Tolerate:
					stop(err)
				}
				if cfg.Duration > 0 && ended >= cfg.Duration {
					return
				}
			}
		})
	}
	workers.Wait()
	res.Elapsed, res.Failed = max(0, time.Since(measured)), failed.Load()
	return res, context.Cause(ctx)
}

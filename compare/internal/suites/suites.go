// Package suites holds the experiments: their settings, workloads and checks.
// It knows nothing of files or of how results are shown.
package suites

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ctrm-project/ctrm/compare/internal/results"
)

// Options are the user's settings. A nil one leaves each experiment its own,
// and an experiment ignores the one that is its x axis or that it has no use for.
type Options struct {
	// Quick asks for every experiment, smaller.
	Quick bool
	// Seed decides everything that is random in a simulation.
	Seed uint64
	// Peers is the size of the network, or the largest where that is varied.
	Peers *int
	// Replicas is the number of replicas, or the first where that adapts.
	Replicas *int
	// Churn is the number of departures per second in the whole network.
	Churn *float64
	// Latency is the mean one-way delay of a message.
	Latency *time.Duration
	// FailRate is the share of departures that are failures, from 0 to 1.
	FailRate *float64
}

// or returns a setting, or the experiment's own if the user gave none.
func or[T any](setting *T, own T) T {
	if setting == nil {
		return own
	}
	return *setting
}

// Env is what a suite is run with.
type Env struct {
	Options
	// Workers bounds the simulations that run at once; 0 is one per processor.
	// Results do not depend on it.
	Workers int
	// Progress, if set, is told how many of a step's jobs are done, one call at
	// a time.
	Progress func(step string, done, total int)
}

// sized returns the value for a full run or the one for a quick run.
func sized[T any](e *Env, full, quick T) T {
	if e.Quick {
		return quick
	}
	return full
}

// seed derives a seed from the user's and from labels, such as the experiment
// and the run. Leave the protocol out, so that all meet the same network.
func (e *Env) seed(labels ...any) uint64 {
	sum := sha256.Sum256(fmt.Appendln(nil, e.Seed, labels))
	return binary.BigEndian.Uint64(sum[:])
}

// each runs job(0) … job(n-1), several at once, and reports their progress under
// the name of a step. A job must write only to a place of its own. The first
// error ends the others' context and is returned.
func (e *Env) each(ctx context.Context, step string, n int, job func(ctx context.Context, i int) error) error {
	workers := e.Workers
	if workers <= 0 {
		workers = runtime.GOMAXPROCS(0)
	}
	var mu sync.Mutex
	done := 0
	e.progress(step, 0, n)
	jobs, ctx := errgroup.WithContext(ctx)
	jobs.SetLimit(workers)
	for i := range n {
		jobs.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := job(ctx, i); err != nil {
				return fmt.Errorf("%s: %w", step, err)
			}
			mu.Lock()
			defer mu.Unlock()
			done++
			e.progress(step, done, n)
			return nil
		})
	}
	return jobs.Wait()
}

func (e *Env) progress(step string, done, total int) {
	if e.Progress != nil {
		e.Progress(step, done, total)
	}
}

// Suite runs a set of experiments. Given the same Options it returns the same
// simulated rows in the same order.
type Suite func(ctx context.Context, e *Env) ([]results.Experiment, error)

// byName holds the suites. Each adds itself in the init of its file.
var byName = map[string]Suite{}

// Named returns the suite that has a name, or nil.
func Named(name string) Suite { return byName[name] }

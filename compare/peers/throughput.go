package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ctrm-project/ctrm/internal/tools/load"
)

// tolerated is how many operations may fail, and go uncounted, before the run
// does. One change of leader can fail all that are in flight.
const tolerated = 2 * manyWriters

// timed returns a load of the chosen duration.
func (t *trial) timed(workers int) load.Config {
	return load.Config{Workers: workers, Warmup: min(t.duration/4, 2*time.Second), Duration: t.duration}
}

// drive runs a load through the system's clients.
func (t *trial) drive(ctx context.Context, cfg load.Config, op func(ctx context.Context, s session, n uint64) error) (figures, error) {
	clients, err := t.clients(cfg.Workers)
	if err != nil {
		return nil, err
	}
	defer t.hangUp()
	servers, err1 := t.fleet.cpuSeconds()
	own, err2 := cpuSeconds(os.Getpid())
	var calls atomic.Uint64
	cfg.Tolerate = tolerated
	res, err := load.Run(ctx, cfg, func(ctx context.Context, worker int, n uint64) error {
		calls.Add(1)
		return op(ctx, clients[worker%len(clients)], n)
	})
	serversAfter, err3 := t.fleet.cpuSeconds()
	ownAfter, err4 := cpuSeconds(os.Getpid())
	if err := errors.Join(err, err1, err2, err3, err4); err != nil {
		return nil, err
	}
	if res.Latency.Count() == 0 {
		return nil, fmt.Errorf("all %d operations failed", res.Failed)
	}
	micros := 1e6 / float64(calls.Load())
	return figures{
		{opsPerSecond, res.PerSecond()}, {p50, res.Latency.Millis(50)}, {p99, res.Latency.Millis(99)}, {failures, float64(res.Failed)},
		{serverCPU, (serversAfter - servers) * micros}, {clientCPU, (ownAfter - own) * micros},
	}, nil
}

func (t *trial) write(ctx context.Context, cfg load.Config) (figures, error) {
	return t.drive(ctx, cfg, func(ctx context.Context, s session, _ uint64) error { return t.ledger.send(ctx, s.append) })
}

func updates(documents int) func(context.Context, *trial) (figures, error) {
	return func(ctx context.Context, t *trial) (figures, error) {
		t.ledger.documents = documents
		return t.write(ctx, t.timed(t.x))
	}
}

// grow sends updates in stages of the given sizes. It returns the figures of
// the last stage, and by how much a member's files grew for each update.
func (t *trial) grow(ctx context.Context, stages ...int) (last figures, growth figure, err error) {
	empty, err := t.fleet.diskBytes()
	for i := 0; i < len(stages) && err == nil; i++ {
		last, err = t.write(ctx, load.Config{Workers: manyWriters, Count: uint64(stages[i])})
	}
	if err == nil {
		err = t.settle(ctx)
	}
	if err != nil {
		return nil, figure{}, err
	}
	full, err := t.fleet.diskBytes()
	return last, figure{diskPerPatch, (full - empty) / float64(t.ledger.issued.Load())}, err
}

func disk(ctx context.Context, t *trial) (figures, error) {
	t.ledger.documents = manyDocuments
	speed, growth, err := t.grow(ctx, t.x)
	return append(figures{growth}, speed...), err
}

func scale(ctx context.Context, t *trial) (figures, error) {
	t.ledger.documents = t.x
	speed, growth, err := t.grow(ctx, 9*t.x, t.x)
	return append(speed, growth), err
}

// peaks returns the highest peak of resident memory, and that of each member.
func (t *trial) peaks() (figures, error) {
	measured := figures{{peakMemory, 0}}
	for i := range t.fleet.members {
		peak, err := peakMegabytes(t.fleet.pid(i))
		if err != nil {
			return nil, err
		}
		measured[0].value = max(measured[0].value, peak)
		measured = append(measured, figure{fmt.Sprint(peakMemory, "_peer", i+1), peak})
	}
	return measured, nil
}

func reads(ctx context.Context, t *trial) (figures, error) {
	t.ledger.documents = manyDocuments
	writer, err := t.client()
	if err != nil {
		return nil, err
	}
	_, err = load.Run(ctx, load.Config{Workers: t.x, Count: manyDocuments}, func(ctx context.Context, _ int, _ uint64) error {
		return t.ledger.send(ctx, writer.append)
	})
	if err != nil {
		return nil, err
	}
	return t.drive(ctx, t.timed(t.x), func(ctx context.Context, s session, n uint64) error {
		timestamp, err := s.latest(ctx, int(n%manyDocuments))
		if err == nil && timestamp == 0 {
			return fmt.Errorf("%w: document %d has no timestamp", errLost, n%manyDocuments)
		}
		return err
	})
}

func catchUp(ctx context.Context, t *trial) (figures, error) {
	const batch, fewestPasses = 1000, 3
	t.ledger.documents = 1
	s, err := t.client()
	if err != nil {
		return nil, err
	}
	for left := t.x; left > 0; left -= batch {
		updates := make([]update, min(left, batch))
		for i := range updates {
			updates[i] = t.ledger.next()
		}
		if err := s.fill(ctx, updates); err != nil {
			return nil, fmt.Errorf("fill the document: %w", err)
		}
	}
	if err := t.settle(ctx); err != nil {
		return nil, err
	}
	measured := figures{{opsPerSecond, 0}}
	for _, r := range s.readers() {
		var passes []time.Duration
		for began := time.Now(); len(passes) < fewestPasses || time.Since(began) < t.duration/4; {
			var got sequence
			started := time.Now()
			err := r.read(ctx, 0, t.x, got.accept)
			passes = append(passes, time.Since(started))
			if err == nil && got.next != uint64(t.x) {
				err = fmt.Errorf("%w: %d of %d arrived", errLost, got.next, t.x)
			}
			if err := errors.Join(err, got.err); err != nil {
				return nil, fmt.Errorf("read by %s: %w", r.name, err)
			}
		}
		rate := float64(t.x) / slices.Min(passes).Seconds()
		measured[0].value = max(measured[0].value, rate)
		measured = append(measured, figure{opsPerSecond + "_by_" + r.name, rate})
	}
	return measured, nil
}

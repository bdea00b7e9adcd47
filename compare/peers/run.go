package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"time"
)

// slot is one measurement in the schedule.
type slot struct {
	round      int
	experiment experiment
	system     system
	x          int
}

// schedule puts the systems of one experiment next to each other in time, so
// that a drift of the machine meets them alike, and lets each round start with
// another.
func schedule(o options) (slots []slot) {
	for round := range o.rounds {
		for _, e := range o.experiments {
			if e.once && round > 0 {
				continue
			}
			turn := round % len(o.systems)
			contestants := slices.Concat(o.systems[turn:], o.systems[:turn])
			if e.bare {
				contestants = []system{{name: "machine"}}
			}
			for _, s := range contestants {
				if e.only != nil && !slices.Contains(e.only, s.name) {
					continue
				}
				for _, x := range e.xs(o) {
					slots = append(slots, slot{round, e, s, x})
				}
			}
		}
	}
	return slots
}

func run(ctx context.Context, o options, stdout, progress io.Writer) (err error) {
	if o.out != "" {
		// A directory that cannot be made should not cost a whole run.
		if err := os.MkdirAll(o.out, 0o755); err != nil {
			return fmt.Errorf("create the directory for --out: %w", err)
		}
	}
	dir, err := filepath.Abs(cmp.Or(o.data, os.TempDir()))
	if err == nil {
		dir, err = os.MkdirTemp(dir, "ctrm-peers-")
	}
	if err != nil {
		return fmt.Errorf("create a directory for the data; give another --data: %w", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	book := record{options: o, loadBefore: loadAverage()}
	binaries, err := build(ctx, o, dir, progress)
	if err != nil {
		return err
	}
	if o.cpuProfile != "" {
		file, err := os.Create(o.cpuProfile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	began := time.Now()
	for _, s := range schedule(o) {
		started := time.Now()
		label := fmt.Sprintf("round %d, %s, %s", s.round+1, s.experiment.name, s.system.name)
		measured, err := s.measure(ctx, o, binaries[s.system.name], filepath.Join(dir, "cluster"))
		if err != nil {
			return fmt.Errorf("%s: %w", label, err)
		}
		book.add(s, measured)
		var line strings.Builder
		for _, f := range measured {
			fmt.Fprintf(&line, " %s=%s", f.metric, rounded(f.value))
		}
		fmt.Fprintf(progress, "%s (%.1f s):%s\n", label, time.Since(started).Seconds(), line.String())
	}
	return book.publish(stdout, time.Since(began))
}

// measure runs the slot's experiment on a new cluster, and reads it back.
func (s slot) measure(ctx context.Context, o options, binary, dir string) (measured figures, err error) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	// A deadline would make the clients send and time one with each request.
	limit := 10*time.Minute + 5*o.duration + s.experiment.extraTime
	defer time.AfterFunc(limit, func() { abort(fmt.Errorf("no result after %v", limit)) }).Stop()

	t := &trial{slot: s, options: o, fleet: &fleet{binary: binary, dir: dir, crashed: abort}}
	defer func() {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		t.hangUp()
		err = errors.Join(err, t.fleet.close())
	}()
	runtime.GC() // one system's garbage is not for the next to collect
	if s.experiment.bare {
		return s.experiment.run(ctx, t)
	}
	if t.cluster, err = s.system.start(ctx, t.fleet, s.experiment.use); err != nil {
		return nil, err
	}
	if err := t.settle(ctx); err != nil {
		return nil, err
	}
	if err := t.fleet.checkLoopback(); err != nil {
		return nil, err
	}
	if measured, err = s.experiment.run(ctx, t); err != nil {
		return nil, err
	}
	if err := t.readBack(ctx); err != nil || !s.experiment.memory {
		return measured, err
	}
	peaks, err := t.peaks()
	return append(measured, peaks...), err
}

// trial is one experiment on one cluster.
type trial struct {
	slot
	options
	fleet    *fleet
	cluster  cluster
	leader   int
	ledger   ledger
	sessions []session
}

// settle waits until the cluster is whole, and notes its leader.
func (t *trial) settle(ctx context.Context) error {
	return until(ctx, "three members that are up to date", func(ctx context.Context) (err error) {
		t.leader, err = t.cluster.leader(ctx)
		return err
	})
}

// dial returns a session that lasts until hangUp.
func (t *trial) dial(members ...int) (session, error) {
	s, err := t.cluster.dial(members...)
	if err != nil {
		return nil, fmt.Errorf("connect: %w", err)
	}
	t.sessions = append(t.sessions, s)
	return s, nil
}

func (t *trial) hangUp() {
	for _, s := range t.sessions {
		s.close()
	}
	t.sessions = nil
}

// everyone lists all members. Of three turns in a row each member is first in
// one, the leader last, so that luck does not decide where a client starts.
func (t *trial) everyone(turn int) []int {
	members := make([]int, clusterSize)
	for i := range members {
		members[i] = (t.leader + 1 + turn + i) % clusterSize
	}
	return members
}

// client connects as writers and readers do.
func (t *trial) client() (session, error) {
	if t.system.routes {
		return t.dial(t.everyone(t.round)...)
	}
	return t.dial(t.leader)
}

// clients returns the sessions that a number of workers share.
func (t *trial) clients(workers int) (all []session, err error) {
	if t.system.routes {
		workers = 1
	}
	all = make([]session, min(workers, t.connections))
	for i := range all {
		if all[i], err = t.client(); err != nil {
			return nil, err
		}
	}
	return all, nil
}

func (t *trial) readBack(ctx context.Context) error {
	t.hangUp()
	if err := t.settle(ctx); err != nil {
		return err
	}
	s, err := t.dial(t.leader)
	if err != nil {
		return err
	}
	return t.ledger.verify(ctx, s)
}

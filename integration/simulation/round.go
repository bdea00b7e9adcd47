package simulation

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

const (
	requesters = 4
	// documents is enough for each group of the largest cluster to have one.
	documents = 8
)

// round is one trial on documents of its own: traffic under a schedule of faults,
// then healing and the verdict.
type round struct {
	*world
	trial  *trial.Trial
	names  namespace
	length time.Duration
}

func (w *world) newRound(number int, seed uint64, length time.Duration) *round {
	r := &round{world: w, length: length}
	r.trial = trial.New(trial.Config{
		Seed: seed, Duration: length, Requesters: requesters, Documents: documents,
		Beat: w.settings.beat, LargeShare: w.settings.largeShare, Replicas: w.settings.Replicas,
		Paths: func() (paths []trial.Path) {
			for _, pr := range w.processes() {
				paths = append(paths, r.path(pr))
			}
			return paths
		},
	})
	r.names = newNamespace(number, r.trial.Documents())
	return r
}

func (r *round) path(pr *process) trial.Path { return trial.Via(pr.peer.id, service{pr, r.names}) }

func (r *round) documentUnder(prefix string) (trial.Document, bool) {
	for _, doc := range r.trial.Documents() {
		if doc.Under(prefix) {
			return doc, true
		}
	}
	return trial.Document{}, false
}

// play reports whether every rule held, and writes the operations to history.
func (r *round) play(s schedule, history io.Writer) bool {
	watching, stopWatching := context.WithCancel(r.ctx)
	var watchers sync.WaitGroup
	watchers.Go(func() { r.trial.Watch(watching) })
	r.suffer(s)
	finished := r.finish()
	stopWatching()
	watchers.Wait()

	var findings []trial.Finding
	if finished {
		findings = r.trial.Judge().Findings
	}
	r.locked(func() {
		r.findings = append(r.findings, findings...)
		for _, op := range r.trial.Operations() {
			fmt.Fprintln(history, op.Call, op.Return, op)
			if op.Code == "" {
				r.reached[served]++
			}
		}
	})
	return finished && len(findings) == 0
}

func (r *round) suffer(s schedule) {
	r.locked(func() { r.groups = atlas{newGroupState(keyspace.Prefix{})} })
	for _, pr := range r.processes() {
		r.look(pr, false)
	}
	r.locked(func() {
		r.note("the schedule starts")
		r.nemesis = startNemesis(r.world, s)
	})
	ctx, cancel := context.WithTimeout(r.ctx, r.length)
	defer cancel()
	var probing sync.WaitGroup
	probing.Go(func() { r.demandProgress(ctx) })
	probing.Go(func() { r.chaseElections(ctx) })
	r.trial.Load(ctx)
	probing.Wait()
	r.locked(func() {
		r.note("healing")
		r.nemesis.heal()
	})
}

func (r *round) finish() bool {
	// A peer that is leaving, stopping or has halted is back within seconds. The trial needs
	// all to stay up from here on.
	if !r.insist("after healing", func(context.Context) (err error) {
		r.locked(func() {
			for _, p := range r.peers {
				if pr := p.process; pr == nil && !p.away || pr != nil && (pr.stopping || pr.leaves > 0) {
					err = fmt.Errorf("%s is not back", p)
				} else if pr != nil && pr.syncFailed { // it would halt at its next write
					p.kill(crash)
					p.start()
				}
			}
		})
		return err
	}) || !r.settle("after healing") {
		return false
	}
	ctx, cancel := context.WithTimeout(r.ctx, settleTime)
	defer cancel()
	r.trial.Finish(ctx)
	return r.ctx.Err() == nil && (ctx.Err() != nil || r.insist("after the last update", r.readCopies))
}

// readCopies has the trial compare every voter's own copy of each document.
func (r *round) readCopies(ctx context.Context) error {
	before, err := r.settled()
	if err != nil {
		return err
	}
	var copies []trial.Copy
	for _, g := range before {
		for _, doc := range r.trial.Documents() {
			if !doc.Under(g.Prefix.String()) {
				continue
			}
			for _, voter := range g.voters {
				c, err := r.trial.ReadCopy(ctx, r.path(voter), doc)
				if err != nil {
					return err
				}
				copies = append(copies, c)
			}
		}
	}
	// A peer that has lost its replica meanwhile would have answered from another's.
	if after, _ := r.settled(); !slices.EqualFunc(before, after, func(a, b holding) bool { return a.Prefix == b.Prefix && a.Epoch == b.Epoch }) {
		return errors.New("the groups keep changing")
	}
	return r.trial.KeepCopies(copies)
}

package simulation

import (
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"time"

	"go.uber.org/zap/zapcore"

	"github.com/ctrm-project/ctrm/internal/peer/core"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// faultTime is how long a seed's faults go on.
const faultTime = time.Minute

// Plan is all that a seed decides before its run starts.
type Plan struct {
	seed     uint64
	settings settings
	// schedules has one for each round. A recovery lies between two.
	schedules []schedule
	// rest seeds the choices that are made during the run.
	rest uint64
}

// Draw returns a seed's plan.
func Draw(seed uint64) Plan {
	d := newDice(seed)
	p := Plan{seed: seed, settings: drawSettings(d.fork()), rest: d.Uint64()}
	s, focus := p.settings, allEvents[seed%uint64(len(allEvents))]
	if !s.recovers {
		p.schedules = []schedule{drawSchedule(d, faultTime, s.joiners, focus)}
		return p
	}
	// Some join only after the recovery, but the first round needs peers to spare.
	late := min(d.IntN(s.founders+s.joiners-s.Replicas-1), s.joiners)
	strays := entry{at: d.upTo(3 * time.Second), faults: []fault{{kind: stray, aim: anyPeer, seed: d.Uint64()}}}
	p.schedules = []schedule{slices.Insert(drawSchedule(d, faultTime/2, s.joiners-late, focus), 0, strays), drawSchedule(d, faultTime/2, late, focus)}
	return p
}

func (p Plan) String() string {
	text := p.settings.String() + "\n"
	for _, s := range p.schedules {
		text += "schedule, in seconds from its start:\n" + s.String()
	}
	return text
}

// Options say what a run tells as it goes.
type Options struct {
	// Journal gets a line for each fault, and for each milestone in a peer's log.
	Journal io.Writer
	// LogLevel is the least at which the peers' other lines go there too.
	LogLevel zapcore.Level
}

// Result is the outcome of a run.
type Result struct {
	// Findings is empty if every rule held.
	Findings []trial.Finding
	// Reached counts how often each of Goals happened.
	Reached map[string]int
	// History is a hash of every request and reply, with their times.
	History string
}

// Run carries out the plan. It must be called in a synctest bubble.
func (p Plan) Run(options Options) Result {
	d, history := newDice(p.rest), sha256.New()
	w := newWorld(p.settings, d.fork(), options)
	ok := w.found()
	var last *round
	for i, s := range p.schedules {
		if ok = ok && (last == nil || last.recoverLostGroups(d.fork())); ok {
			last = w.newRound(i, p.seed+uint64(i)<<32, faultTime/time.Duration(len(p.schedules)))
			ok = last.play(s, history)
		}
	}
	w.end()
	return Result{Findings: w.findings, Reached: w.reached, History: fmt.Sprintf("%x", history.Sum(nil)[:6])}
}

// found starts the first peers, and reports whether they form a cluster.
func (w *world) found() bool {
	first := w.peers[0]
	err := core.Found(first.disk, storePath, first.id, w.settings.Settings)
	w.locked(func() {
		if err != nil {
			w.violate(trial.RuleProcesses, "found the cluster: %v", err)
		}
		for range w.settings.founders {
			admit(w, nil, dice{})
		}
	})
	return w.settle("after the start")
}

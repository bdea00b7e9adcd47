package simulation

import (
	"context"
	"slices"
	"syscall"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/integration/simulation/disk"
	"github.com/ctrm-project/ctrm/integration/simulation/network"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/core"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

const (
	storePath   = "store"
	slowestSync = 500 * time.Millisecond
)

// process is one run of a peer's Core.
type process struct {
	world *world
	peer  *peer
	node  *network.Node
	disk  *disk.Disk
	// ctx ends when it dies. closing ends then too, or when it stops by itself.
	ctx, closing  context.Context
	cancel, close context.CancelFunc
	started       chan struct{} // closed once core is set, or cannot be
	core          *core.Core

	leads, stopping, syncFailed bool
	// ingesting says that Pebble is adding the tables of a snapshot.
	ingesting bool
	// leaves counts its tries to leave that are under way.
	leaves int
}

func startProcess(p *peer) *process {
	w := p.world
	pr := &process{world: w, peer: p, node: w.net.Join(p.id), disk: p.disk, started: make(chan struct{})}
	pr.ctx, pr.cancel = context.WithCancel(context.Background())
	pr.closing, pr.close = context.WithCancel(pr.ctx)
	w.running.Go(pr.run)
	pr.spawn(func(*core.Core) { w.challengeVotes(p) })
	return pr
}

func (pr *process) alive() bool { return pr.ctx.Err() == nil }

// run opens and closes the store on a disk that takes no time, because Pebble
// holds its mutex while it syncs then.
func (pr *process) run() {
	w := pr.world
	c, err := core.Start(core.Config{
		FS: pr.disk, Path: storePath, Alone: func() bool { return false }, Halt: pr.halt,
		Groups: group.Config{
			Overlay: pr.node, Logger: zap.New(logTap{process: pr}), Metrics: metrics.New(), OnStep: pr.reach,
			ReplaceAfter: w.settings.replaceAfter, LogTail: w.settings.tail, AuditEvery: 10 * time.Second, Day: time.Minute,
		},
	})
	pr.core = c
	close(pr.started)
	if err != nil {
		pr.halt(err)
		return
	}
	pr.disk.OnSync(pr.sync)
	<-pr.closing.Done()
	pr.disk.OnSync(nil)
	err = c.Close()
	w.locked(func() {
		if !pr.alive() {
			return
		}
		if err != nil && !pr.syncFailed {
			w.violate(trial.RuleProcesses, "%s did not stop cleanly: %v", pr.peer, err)
		}
		pr.peer.kill(crash)
		pr.peer.start()
	})
}

// await returns the Core, or nil if it could not start.
func (pr *process) await() *core.Core {
	<-pr.started
	return pr.core
}

// spawn uses the Core on a goroutine that the run waits for.
func (pr *process) spawn(f func(*core.Core)) {
	pr.world.running.Go(func() {
		if c := pr.await(); c != nil {
			f(c)
		}
	})
}

// stop does what a real peer does on SIGTERM.
func (pr *process) stop() {
	ctx, cancel := context.WithTimeout(pr.ctx, stopGrace)
	defer cancel()
	pr.core.HandOver(ctx)
	pr.close()
}

// halt ends the process, and restarts it as a supervisor would.
func (pr *process) halt(cause error) {
	w, p := pr.world, pr.peer
	w.locked(func() {
		if !pr.alive() {
			return
		}
		if !pr.syncFailed {
			w.violate(trial.RuleProcesses, "%s halted on a sound disk: %v", p, cause)
		}
		w.reached[halts]++
		w.note("%s halts: %v", p, cause)
		// What a failed sync was for may be gone, even if the machine stays up.
		p.kill(oneOf(p.dice, crash, powerLoss))
		w.after(p.dice.between(100*time.Millisecond, 3*time.Second), keepDown([]*peer{p}))
	})
}

// sync is a disk.SyncFunc. A failure comes at once, so that the store knows of it
// before its next write, at which Pebble would panic.
func (pr *process) sync(mayFail bool) (err error) {
	w, p := pr.world, pr.peer
	var takes time.Duration
	var fatal bool
	w.locked(func() {
		switch {
		case !pr.alive():
		case p.failing > 0 && mayFail:
			pr.syncFailed, fatal, err = true, pr.ingesting, syscall.EIO
		case p.slow > 0:
			takes = p.slowSync - p.dice.upTo(p.slowSync*2/5)
		default:
			takes = w.settings.syncTime - p.dice.upTo(w.settings.syncTime/2)
		}
	})
	if fatal { // Pebble would end the process, and here that is every peer's
		pr.halt(err)
		return nil
	}
	if err != nil {
		return err
	}
	notify.Sleep(pr.ctx, takes, nil)
	w.mended.Until(pr.ctx, nil, func() (free bool) {
		w.locked(func() { free = p.stuck == 0 })
		return free
	})
	return nil
}

// reach takes the events of this process, on the goroutine that has them.
func (pr *process) reach(ev event) {
	w, p := pr.world, pr.peer
	if ev == state.Changing || ev == state.Splitting {
		w.look(pr, ev == state.Changing)
	}
	var hold time.Duration
	w.locked(func() {
		if !pr.alive() {
			return
		}
		if ev == state.Staged || ev == state.Installed {
			pr.ingesting = ev == state.Staged
		}
		hold = w.nemesis.notice(p, ev)
		if p.stuttering > 0 && slices.Contains(seam, ev) && p.dice.chance(0.2) {
			hold += p.dice.between(100*time.Microsecond, 300*time.Millisecond)
		}
		if until := time.Now().Add(hold); hold > 0 && until.After(p.heldAt) {
			p.heldAt = until
		}
	})
	if hold > 0 {
		notify.Sleep(pr.ctx, hold, nil)
	}
}

package simulation

import (
	"time"

	"github.com/ctrm-project/ctrm/integration/simulation/disk"
)

// peer is a machine, which outlasts its processes. Its methods need the world's lock.
type peer struct {
	world   *world
	id      string
	dice    dice
	disk    *disk.Disk
	process *process // nil while it is down
	// away says that it has yet to join, or is not coming back.
	away bool

	// These count the faults in force.
	keptDown, slow, stuck, failing, stuttering int
	slowSync                                   time.Duration
	// These are when it was last unhealthy, had a slow disk, and had a goroutine
	// held up. The last may lie ahead.
	unfitAt, slowAt, heldAt time.Time
	// struckAt is when a fault last began at it.
	struckAt time.Time
}

func (p *peer) String() string { return p.id }

// start runs a process, unless one runs or none may.
func (p *peer) start() {
	if p.process == nil && p.keptDown == 0 && !p.away {
		p.world.note("%s starts", p)
		p.unfitAt = time.Now()
		p.process = startProcess(p)
	}
}

// death is how a process ends.
type death int

const (
	crash         death = iota // the disk keeps what was not synced
	powerLoss                  // it keeps none of that
	tornPowerLoss              // it keeps a random part
)

// kill silences the process in one instant. Its goroutines cannot be stopped so
// fast, and run down on a network and a disk that nobody else will look at.
func (p *peer) kill(how death) {
	if pr := p.process; pr != nil {
		p.world.note("%s is down", p)
		p.process = nil
		pr.cancel()
		pr.node.Stop(how != crash)
	}
	switch how {
	case crash:
		p.disk = p.disk.AfterCrash()
	case powerLoss:
		p.disk = p.disk.AfterPowerLoss(nil)
	case tornPowerLoss:
		p.disk = p.disk.AfterPowerLoss(p.dice.Rand)
	}
}

// healthy allows a slow disk.
func (p *peer) healthy() bool {
	pr := p.process
	return pr != nil && !pr.stopping && !pr.syncFailed && p.stuck == 0 && p.failing == 0
}

package simulation

import (
	"context"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/integration/simulation/disk"
	"github.com/ctrm-project/ctrm/integration/simulation/network"
	"github.com/ctrm-project/ctrm/internal/peer/core"
)

// These are the faults by which peers come and go.

const (
	// stopGrace is the time that a real peer gives its hand-over.
	stopGrace = 3 * time.Second
	leaveTime = 20 * time.Second
)

// keepDown keeps the peers from restarting until the result is called.
func keepDown(peers []*peer) func() {
	for _, p := range peers {
		p.keptDown++
	}
	return func() {
		for _, p := range peers {
			p.keptDown--
			p.start()
		}
	}
}

func dying(how death) func(*world, []*peer, dice) func() {
	return func(_ *world, victims []*peer, _ dice) func() {
		for _, p := range victims {
			p.kill(how)
		}
		return keepDown(victims)
	}
}

// fade is a crash before which the victims' last messages reach only some peers.
func fade(w *world, victims []*peer, d dice) func() {
	heard := someOf(d, 1+d.IntN(2), w.peersThat(func(p *peer) bool { return p == victims[0] || w.groups.share(p, victims[0]) }))
	w.note("heard only by %v", heard)
	deaf := w.peersThat(func(p *peer) bool { return !slices.Contains(heard, p) })
	mend := w.net.Impair(routes(victims, deaf), network.Fault{Swallowed: true})
	restart, dead := keepDown(victims), false
	die := func() {
		if !dead {
			dead = true
			for _, p := range victims {
				p.kill(crash)
			}
			w.review()
			mend()
		}
	}
	w.after(d.between(5*time.Millisecond, 300*time.Millisecond), die)
	return func() {
		die()
		restart()
	}
}

func gracefulStop(_ *world, victims []*peer, _ dice) func() {
	for _, p := range victims {
		if pr := p.process; pr != nil && !pr.stopping {
			pr.stopping = true
			pr.spawn(func(*core.Core) { pr.stop() })
		}
	}
	return keepDown(victims)
}

func wipe(w *world, victims []*peer, d dice) func() {
	p := oneOf(d, victims...)
	if p.away || !w.groups.canSpare(p) {
		return nil
	}
	p.wipe()
	return keepDown([]*peer{p})
}

func (p *peer) wipe() {
	p.world.note("%s loses its disk", p)
	p.kill(crash)
	p.disk = disk.New()
	p.world.groups.lose(p)
}

// leave has a peer hand over its replicas and stop. It stays away if the cluster
// is large enough without it, and otherwise joins again.
func leave(w *world, victims []*peer, d dice) func() {
	p := oneOf(d, victims...)
	pr := p.process
	if pr == nil {
		return nil
	}
	pr.leaves++
	ctx, cancel := context.WithTimeout(pr.ctx, leaveTime)
	pr.spawn(func(c *core.Core) {
		defer cancel()
		err := c.Leave(ctx)
		w.locked(func() {
			pr.leaves--
			if w.note("%s has tried to leave: %v", p, err); err != nil || !pr.alive() {
				return
			}
			w.reached[left]++
			if len(w.peersThat(func(p *peer) bool { return !p.away })) > w.settings.Replicas+1 && w.groups.canSpare(p) {
				p.away = true
				w.groups.lose(p)
			}
			pr.stopping = true
			pr.spawn(func(*core.Core) { pr.stop() })
		})
	})
	return func() {}
}

// admit starts the next peer that has never run.
func admit(w *world, _ []*peer, _ dice) func() {
	p := w.peers[w.admitted]
	w.admitted++
	p.away = false
	p.start()
	return func() {}
}

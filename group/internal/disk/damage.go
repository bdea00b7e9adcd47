package disk

import (
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/store"
)

// scrub reads the whole store once, which tests every block against its
// checksum. Damage done while the peer was down would otherwise wait for a
// reader or the next audit.
func (g *Guard) scrub() {
	if notify.SleepBeats(g.crew, 5) {
		err := g.cfg.Store.ScanGently(g.crew, store.Span{Start: []byte{0}}, func(_, _ []byte) {})
		if g.crew.Err() == nil {
			g.cfg.Store.NoteDamage(err)
		}
	}
}

// watchStore measures the space, keeps the witness durable, and reports damage.
func (g *Guard) watchStore() {
	for notify.SleepBeats(g.crew, 1) {
		g.measure()
		if err := g.cfg.Store.SyncWitness(); err != nil {
			g.cfg.Fail(err)
		}
		switch damage := g.cfg.Store.Damage(); {
		case damage == nil:
		case !g.cfg.Monitor.Own().Damaged:
			// This also tells another damaged member not to count on this one.
			g.cfg.Logger.Error("the store is damaged, and will be rebuilt once its groups have a majority without it", zap.String("damage", damage.Error()))
			g.cfg.Monitor.Announce(func(f *failure.Fitness) { f.Damaged = true })
		default:
			g.cfg.Damaged(damage)
		}
	}
}

package group

import (
	"math"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// diskReserve is the space that updates may not use. The store cannot survive a
// write that fails, and needs room to flush, compact, and record deletes.
const diskReserve = 192 << 20

func (h *Host) measureDisk() {
	free, err := h.store.FreeBytes()
	if err != nil {
		free = math.MaxUint64 // a file system that cannot tell
	}
	h.freeBytes.Store(free)
	if full := free < diskReserve; full != h.monitor.own().Full {
		h.monitor.announce(func(a *alive) { a.Full = full })
		h.logger.Warn("the disk crossed its reserve", zap.Bool("full", full), zap.Uint64("free_bytes", free))
	}
}

// noteCrowding looks for a member that would be killed by more data. Going on
// without it would leave the group one failure from a stop, unannounced.
func (t *tenure) noteCrowding(list members) {
	for _, m := range list.voters() {
		if known := t.replica.host.monitor.health(m.ID.peer()); known.Full && !known.Suspected {
			t.crowded.Store(&m.ID)
			return
		}
	}
	t.crowded.Store(nil)
}

// admit refuses a write that adds data to a disk that is nearly full. The data
// is written twice, to the log and to the documents, each through Pebble's own.
func (t *tenure) admit(req *api.Request) error {
	h, size := t.replica.host, uint64(req.Size())
	full := t.crowded.Load()
	if h.freeBytes.Load() < diskReserve+4*size {
		full = &h.self
	}
	if size > 0 && full != nil {
		return api.Errorf(api.DiskFull, "the disk of peer %s is nearly full; free some space there, or delete or trim documents", full.peer())
	}
	return nil
}

// reclaimSoon has the space of documents that changed on a full disk given back
// at once. Those were deletes and trims, and with no updates coming in, the
// store would otherwise have no reason to compact.
func (h *Host) reclaimSoon(outcomes []state.Outcome) {
	if h.freeBytes.Load() >= diskReserve+4*api.MaxContent {
		return
	}
	for _, o := range outcomes {
		if o.Err == nil && o.Response.First == 0 {
			select {
			case h.reclaim <- o.Document:
			default: // the store's own compactions get to it in the end
			}
		}
	}
}

func (h *Host) reclaimSpace() {
	for {
		select {
		case hash := <-h.reclaim:
			if r := h.replicaOf(hash.Point()); r != nil {
				_ = r.applier.flush(&hash) // it reports its own failure
			}
			for _, space := range []store.Space{store.Cells, store.Checkpoints, store.Patches, store.Snapshots} {
				if err := h.store.Reclaim(h.ctx, store.Under(space.Doc(hash))); err != nil && h.ctx.Err() == nil {
					h.logger.Warn("could not reclaim space", zap.Error(err))
				}
			}
		case <-h.ctx.Done():
			return
		}
	}
}

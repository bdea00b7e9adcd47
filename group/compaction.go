package group

import (
	"fmt"

	"github.com/ctrm-project/ctrm/internal/state"
)

// mark notes how many bytes had been appended when the log reached an index.
type mark struct{ index, appended uint64 }

// tidyLog makes applied entries durable soon, so that a peer that restarts
// alone has them for stale reads, and cuts the log.
//
// The store itself is the snapshot, so a cut copies nothing. The log only keeps
// a tail from which a member that was briefly away can catch up.
func (r *replica) tidyLog() {
	synced := r.applier.stored.Load()
	marks := []mark{{index: synced}}
	for sleepBeats(r.ctx, 1) {
		if r.applier.flush(nil) != nil {
			return
		}
		applied := r.applier.stored.Load()
		if applied != synced {
			if err := r.host.store.Sync(); err != nil {
				r.fail(fmt.Errorf("sync the store: %w", err))
				return
			}
			synced = applied
		}
		first, last, appended := r.log.extent()
		if last.Index > marks[len(marks)-1].index {
			marks = append(marks, mark{last.Index, appended})
		}
		// beyond returns the last mark with more than so many bytes after it.
		beyond := func(bytes uint64) (index uint64) {
			for _, m := range marks {
				if appended-m.appended > bytes {
					index = m.index
				}
			}
			return index
		}
		// The log is cut to the tail once it is twice as long, which keeps
		// cuts rare. A member that is catching up holds the cut back.
		tail := r.host.tail
		byCount := func(entries uint64) uint64 { return applied - min(applied, entries) }
		if max(byCount(2*tail.Entries), beyond(2*tail.Bytes)) <= first {
			continue
		}
		cut := r.followers.needed(max(byCount(tail.Entries), beyond(tail.Bytes)), r.host.Suspects)
		if cut = min(max(cut, beyond(maxHeldLog)), applied); cut <= first {
			continue
		}
		if err := r.log.cut(cut); err != nil {
			r.fail(fmt.Errorf("cut the log: %w", err))
			return
		}
		r.host.reach(state.LogCut)
		for len(marks) > 1 && marks[1].index <= cut {
			marks = marks[1:]
		}
	}
}

// maxHeldLog bounds the log that is kept for a member that is catching up.
const maxHeldLog = 4 << 30

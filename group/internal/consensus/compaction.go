package consensus

import (
	"fmt"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Tail is how much of a log is kept behind the applied entries: the less of the two.
// A member that is further behind gets a snapshot.
type Tail struct{ Entries, Bytes uint64 }

// mark notes how many bytes had been appended when the log reached an index.
type mark struct{ index, appended uint64 }

// tidyLog makes applied entries durable soon, so that a peer that restarts
// alone has them for stale reads, and cuts the log.
//
// The store itself is the snapshot, so a cut copies nothing. The log only keeps
// a tail from which a member that was briefly away can catch up.
func (n *Node) tidyLog() {
	marks := []mark{{index: n.durable.Load()}}
	for notify.SleepBeats(n.crew, 1) {
		applied, err := n.cfg.Machine.Flush()
		if err != nil {
			return
		}
		if applied != n.durable.Load() {
			if err := n.cfg.Store.Sync(); err != nil {
				n.fail(fmt.Errorf("sync the store: %w", err))
				return
			}
			n.durable.Store(applied)
		}
		first, last, appended := n.log.extent()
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
		tail := n.cfg.Tail
		byCount := func(entries uint64) uint64 { return applied - min(applied, entries) }
		if max(byCount(2*tail.Entries), beyond(2*tail.Bytes)) <= first {
			continue
		}
		cut := max(byCount(tail.Entries), beyond(tail.Bytes))
		if l := n.Lead(); l != nil {
			cut = l.needed(cut)
		}
		if cut = min(max(cut, beyond(maxHeldLog)), applied); cut <= first {
			continue
		}
		if err := n.log.cut(cut); err != nil {
			n.fail(fmt.Errorf("cut the log: %w", err))
			return
		}
		n.cfg.Step(state.LogCut)
		for len(marks) > 1 && marks[1].index <= cut {
			marks = marks[1:]
		}
	}
}

// maxHeldLog bounds the log that is kept for a member that is catching up.
const maxHeldLog = 4 << 30

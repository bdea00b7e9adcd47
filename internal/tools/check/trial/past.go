package trial

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// past bounds the states that a document can have been in, by its committed
// writes. Stale reads and watches are held against it, as they have no place in
// Porcupine's order. That order could not serve in its stead: it is only one of
// those that fit, and the peers may have taken another.
type past struct {
	// growths are the updates, and trims are the trims. A seed is both.
	growths, trims, deletes []change
	snapshots               []*write
	// seed is nil unless one committed.
	seed *write
}

// change is a write that committed between two times, and took the latest or the
// trimmed timestamp to somewhere from least to most. Only for a delete do those
// differ, since no reply says at which timestamp it fell.
type change struct {
	from, by    time.Duration
	least, most uint64
}

func pastOf(writes []*write) (p past) {
	var deletes []change
	for _, w := range writes {
		commit := w.commit()
		if commit == nil {
			continue
		}
		c := change{least: commit.Last, most: commit.Last}
		switch c.from, c.by = w.span(); w.Op {
		case api.OpUpdate:
			p.growths = append(p.growths, c)
		case api.OpTrim:
			p.trims = append(p.trims, c)
		case api.OpDelete:
			deletes = append(deletes, c)
		case api.OpPutSnapshot:
			p.snapshots = append(p.snapshots, w)
		case api.OpSeed:
			if p.seed, p.growths = w, append(p.growths, c); w.Type == "" {
				p.deletes = append(p.deletes, c)
			} else {
				p.trims = append(p.trims, c)
			}
		default:
		}
	}
	for _, c := range deletes {
		c.least, c.most = max(1, p.surelyReached(c.from)), p.mayHaveReached(c.by)
		p.deletes = append(p.deletes, c)
	}
	return p
}

// surelyReached and mayHaveReached bound the latest timestamp at a time.
func (p past) surelyReached(at time.Duration) uint64 { return surely(p.growths, at) }

func (p past) mayHaveReached(at time.Duration) (timestamp uint64) {
	for _, c := range p.growths {
		if c.from <= at {
			timestamp = max(timestamp, c.most)
		}
	}
	return timestamp
}

// surely returns the highest timestamp that the changes must have come to by a time.
func surely(changes []change, at time.Duration) (timestamp uint64) {
	for _, c := range changes {
		if c.by < at {
			timestamp = max(timestamp, c.least)
		}
	}
	return timestamp
}

// mayHave reports whether one of the changes can have come to exactly the
// timestamp by a time.
func mayHave(changes []change, timestamp uint64, at time.Duration) bool {
	return slices.ContainsFunc(changes, func(c change) bool { return c.from <= at && c.least <= timestamp && timestamp <= c.most })
}

// mayHaveTrimmed reports whether the trimmed timestamp can have been mark by a time.
func (p past) mayHaveTrimmed(mark uint64, at time.Duration) bool {
	return mark == 0 || mayHave(p.trims, mark, at) || mayHave(p.deletes, mark, at)
}

// surelyDeletedWithin reports whether a delete must have come after the patch of
// timestamp first and before that of last.
func (p past) surelyDeletedWithin(first, last uint64) bool {
	return slices.ContainsFunc(p.deletes, func(c change) bool { return first <= c.least && c.most < last })
}

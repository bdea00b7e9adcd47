package apply

import (
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
)

// remeasureAfter lets the size of an idle group follow the store's compactions.
const remeasureAfter = 30 * time.Second

// footprint estimates the bytes of a replica's documents.
type footprint struct {
	mu sync.Mutex
	// inTables is what the store measured for a prefix, after so many flushes.
	inTables, flushes uint64
	prefix            keyspace.Prefix
	at                time.Time
	// That leaves out the memtables. So fresh counts what the replica has written
	// since the flush numbered freshSince, and flushed what it wrote before that
	// and is yet to be measured.
	fresh, freshSince, flushed uint64
}

func (f *footprint) wrote(bytes int, flushes uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if flushes > f.freshSince {
		f.flushed, f.fresh, f.freshSince = f.flushed+f.fresh, 0, flushes
	}
	f.fresh += uint64(bytes)
}

// Group returns what a placement policy knows of the group.
func (a *Applier) Group() placement.Group {
	f := &a.footprint
	f.mu.Lock()
	defer f.mu.Unlock()
	return placement.Group{Prefix: a.Record().Prefix(), Bytes: f.inTables + f.flushed + f.fresh}
}

// Measure renews the size in Group. It must not run twice at once.
func (a *Applier) Measure() {
	f, prefix, flushes := &a.footprint, a.Record().Prefix(), a.cfg.Store.Flushes()
	if flushes == f.flushes && prefix == f.prefix && time.Since(f.at) < remeasureAfter {
		return
	}
	f.wrote(0, flushes)
	bytes, err := a.cfg.Store.Footprint(prefix)
	if err != nil {
		return // reads and audits meet the same, and act on it
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if prefix != f.prefix && !f.at.IsZero() {
		f.fresh /= 2
	}
	f.inTables, f.flushed, f.flushes, f.prefix, f.at = bytes, 0, flushes, prefix, time.Now()
}

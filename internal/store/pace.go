package store

import (
	"slices"
	"sync"
	"time"
)

// A disk is stuck once a write has taken stuckFactor times as long as is usual
// for it, within these bounds.
const (
	leastStuck  = 2 * time.Second
	mostStuck   = 20 * time.Second
	stuckFactor = 3
)

// pace times the writes that wait for the disk.
type pace struct {
	mu sync.Mutex
	// writes are those under way, the oldest first.
	writes []timing
	usual  time.Duration
}

// timing is when a write began, and how long it may take.
type timing struct {
	began time.Time
	limit time.Duration
}

func (p *pace) begin() timing {
	p.mu.Lock()
	defer p.mu.Unlock()
	w := timing{time.Now(), min(max(stuckFactor*p.usual, leastStuck), mostStuck)}
	p.writes = append(p.writes, w)
	return w
}

// end lets the usual time rise at once and sink by halves. A write that hung counts
// as no more than its limit, so one outage does not hide the next, while a disk
// that is always slow soon stops counting as stuck.
func (p *pace) end(w timing) {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.Index(p.writes, w)
	p.writes = slices.Delete(p.writes, i, i+1)
	took := min(time.Since(w.began), w.limit)
	p.usual = max(took, (p.usual+took)/2)
}

// SyncTime returns about how long a synced commit has taken lately, at worst.
func (s *Store) SyncTime() time.Duration {
	s.pace.mu.Lock()
	defer s.pace.mu.Unlock()
	return s.pace.usual
}

// Stuck reports whether a write has been waiting for the disk for far longer than
// is usual.
func (s *Store) Stuck() bool {
	p := &s.pace
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.writes) > 0 && time.Since(p.writes[0].began) > p.writes[0].limit
}

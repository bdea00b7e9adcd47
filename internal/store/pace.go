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
	// began has the start of each write under way, the oldest first.
	began []time.Time
	usual time.Duration
}

func (p *pace) limit() time.Duration { return min(max(stuckFactor*p.usual, leastStuck), mostStuck) }

func (p *pace) begin() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	p.began = append(p.began, now)
	return now
}

// end lets the usual time rise at once and sink slowly. A write that hung counts
// as no more than the limit, so one outage does not hide the next, while a disk
// that is always slow soon stops counting as stuck.
func (p *pace) end(began time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.Index(p.began, began)
	p.began = slices.Delete(p.began, i, i+1)
	took := min(time.Since(began), p.limit())
	p.usual = max(took, p.usual-(p.usual-took)/4)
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
	return len(p.began) > 0 && time.Since(p.began[0]) > p.limit()
}

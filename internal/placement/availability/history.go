package availability

import (
	"slices"
	"time"
)

// History holds a peer's recent measurements, its own and those it was told.
// It is not safe for concurrent use.
type History struct {
	length   time.Duration
	capacity int
	entries  []entry // in order of arrival
	known    map[uint64]struct{}
	oldest   time.Duration // no entry is older; spares most calls a scan
}

type entry struct {
	id    uint64
	at    time.Duration
	value float64
}

// NewHistory returns a history of at most capacity measurements, each younger
// than length.
func NewHistory(length time.Duration, capacity int) *History {
	return &History{length: length, capacity: max(capacity, 1), known: map[uint64]struct{}{}}
}

// Add records measurements. It ignores those that are known, too old or
// impossible. A full history forgets its earliest arrival.
func (h *History) Add(now time.Duration, ms ...Measurement) {
	for _, m := range ms {
		possible := m.Age >= 0 && m.Value >= 0 && m.Value <= 1
		if !possible || m.Age >= h.length {
			continue
		}
		if _, ok := h.known[m.ID]; ok {
			continue
		}
		if len(h.entries) == h.capacity {
			delete(h.known, h.entries[0].id)
			h.entries = h.entries[1:]
		}
		h.known[m.ID] = struct{}{}
		h.oldest = min(h.oldest, now-m.Age)
		h.entries = append(h.entries, entry{id: m.ID, at: now - m.Age, value: m.Value})
	}
}

// All returns the measurements that are still young enough, with their ages now.
func (h *History) All(now time.Duration) []Measurement { return h.Sample(now, h.capacity) }

// Sample is like All but returns at most limit measurements: the last arrival,
// and others spread evenly over the order of arrival.
func (h *History) Sample(now time.Duration, limit int) []Measurement {
	h.expire(now)
	ms := make([]Measurement, min(max(limit, 0), len(h.entries)))
	for i := range ms {
		e := h.entries[(i+1)*len(h.entries)/len(ms)-1]
		ms[i] = Measurement{ID: e.id, Age: now - e.at, Value: e.value}
	}
	return ms
}

func (h *History) expire(now time.Duration) {
	if now-h.oldest < h.length {
		return
	}
	h.oldest = now
	h.entries = slices.DeleteFunc(h.entries, func(e entry) bool {
		if now-e.at < h.length {
			h.oldest = min(h.oldest, e.at)
			return false
		}
		delete(h.known, e.id)
		return true
	})
}

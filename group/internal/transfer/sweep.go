package transfer

import (
	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/store"
)

// Sweep deletes the documents that belong to no replica: those of a dropped
// one, and the rest of one that a narrower snapshot replaced. Nothing reads
// them, so a crash before the sweep only delays it. The caller keeps new
// replicas out of those ranges.
func Sweep(s *store.Store) error {
	held, err := apply.LoadRecords(s.View)
	if err != nil {
		return err
	}
	for _, gap := range uncovered(keyspace.Prefix{}, held) {
		key, err := s.First(store.Heads.Of(gap))
		if err == nil && key != nil {
			err = sweepPrefix(s, gap)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// uncovered returns the largest prefixes under p that no record overlaps.
func uncovered(p keyspace.Prefix, held []apply.Record) []keyspace.Prefix {
	touched := false
	for _, rec := range held {
		if rec.Prefix().Overlaps(p) {
			if rec.Prefix().Len <= p.Len {
				return nil
			}
			touched = true
		}
	}
	if !touched {
		return []keyspace.Prefix{p}
	}
	low, high := p.Halves()
	return append(uncovered(low, held), uncovered(high, held)...)
}

// sweepPrefix deletes the heads last, since they show that there is work left.
func sweepPrefix(s *store.Store, p keyspace.Prefix) error {
	const namesPerBatch = 10_000
	for span := store.Under(store.Names.Text("")); span.Start != nil; {
		err := s.Write(store.Buffered, func(b *store.Batch) error {
			rest, seen := span, 0
			span.Start = nil
			return s.Scan(rest, func(key, _ []byte) error {
				if seen++; seen > namesPerBatch {
					span.Start = append(span.Start, key...)
					return store.ErrStop
				}
				if p.Contains(nameAt(key)) {
					b.Delete(key)
				}
				return nil
			})
		})
		if err != nil {
			return err
		}
	}
	return s.Write(store.Synced, func(b *store.Batch) error {
		for _, space := range store.DocumentSpaces {
			b.DeleteSpan(space.Of(p))
		}
		return nil
	})
}

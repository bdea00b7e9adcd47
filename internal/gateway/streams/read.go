package streams

import (
	"context"
	"fmt"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
)

// segment is the part of a stream that lies in one document: from that
// document's fork point to end. It is empty if end comes first.
type segment struct {
	name string
	*state
	end Offset
}

// lineage returns a stream's own segment, and then those of its sources for as
// long as further says so of the last.
func (s *Store) lineage(ctx context.Context, name string, st *state, further func(*state) bool) ([]segment, error) {
	chain := []segment{{name, st, st.tail()}}
	for last := chain[0]; last.isFork() && further(last.state); chain = append(chain, last) {
		source, point, held, err := s.holder(ctx, last.source, life{last.name, last.birth})
		if err != nil {
			return nil, err
		}
		if !held || point != last.point || len(chain) > maxDepth {
			return nil, s.lost(ctx, name, st)
		}
		if last.end.bytes < point.bytes {
			point = last.end
		}
		last = segment{last.source.name, source, point}
	}
	return chain, nil
}

// lost explains why data that st vouches for is not there.
func (s *Store) lost(ctx context.Context, name string, st *state) error {
	now, err := s.latest(ctx, name)
	switch {
	case err != nil:
		return err
	case now.birth != st.birth:
		return noStream(name)
	case now.ended:
		return now.mustBeLive(name)
	default:
		return api.Errorf(api.Trimmed, "what the fork %q inherits is gone: a source was changed under /v1/docs, or restored without it; read on from %v", name, st.point)
	}
}

// read returns the data of whole appends after an offset, up to the one that
// takes it to limit bytes, and the offset after them.
func (s *Store) read(ctx context.Context, name string, st *state, from Offset, limit uint64) (parts [][]byte, next Offset, err error) {
	tail := st.tail()
	if from == tail {
		return nil, from, nil
	}
	if from.bytes >= tail.bytes {
		return nil, from, foreignOffset(name, from)
	}
	chain, err := s.lineage(ctx, name, st, func(fork *state) bool { return from.bytes < fork.point.bytes })
	if err != nil {
		return nil, from, err
	}
	next = from
	for _, seg := range slices.Backward(chain) {
		for next.bytes < seg.end.bytes {
			if next.record < seg.point.record || next.bytes < seg.point.bytes {
				return nil, from, foreignOffset(name, from)
			}
			chunks, err := s.chunks(ctx, seg, seg.birth+next.record-seg.point.record, limit)
			if api.CodeOf(err) == api.Trimmed {
				err = s.lost(ctx, name, st)
			}
			if err != nil {
				return nil, from, err
			}
			if len(chunks) == 0 || seg.point.bytes+chunks[0].start != next.bytes {
				return nil, from, foreignOffset(name, from)
			}
			for _, c := range chunks {
				data := c.data[:min(uint64(len(c.data)), seg.end.bytes-next.bytes)]
				parts, next = append(parts, data), seg.offsetAt(c.at, c.start+uint64(len(data)))
				if next.bytes >= seg.end.bytes {
					next = seg.end
				}
				if next.bytes-from.bytes >= limit || len(parts) == api.MaxPage {
					return parts, next, nil
				}
				if next == seg.end {
					break
				}
			}
		}
	}
	return parts, next, nil
}

// chunks returns the next appends of a segment after a timestamp: at least one,
// if there is any. It fails with Trimmed if the document no longer has them.
func (s *Store) chunks(ctx context.Context, seg segment, after, limit uint64) ([]chunk, error) {
	if after >= seg.recentAfter {
		if i := slices.IndexFunc(seg.recent, func(c chunk) bool { return c.at > after }); i >= 0 {
			return seg.recent[i:], nil
		}
		return nil, nil
	}
	// Renewals and holds lie between the appends, so a page may have none.
	through := min(seg.last, seg.birth+seg.end.record-seg.point.record)
	for count := min(limit, api.MaxPage); after < through; count = api.MaxPage {
		page, err := s.fetch(ctx, seg.name, after, int(min(count, through-after)))
		if err != nil {
			return nil, err
		}
		if len(page.Patches) == 0 {
			return nil, &api.Error{Code: api.Trimmed}
		}
		var chunks []chunk
		for _, patch := range page.Patches {
			after++
			r, err := decodeRecord(patch)
			if err != nil {
				return nil, notAStream(seg.name, fmt.Errorf("patch %d cannot be read, since %w", after, err))
			}
			if len(r.data) > 0 {
				chunks = append(chunks, chunk{after, r.start, r.data})
			}
		}
		if len(chunks) > 0 {
			return chunks, nil
		}
	}
	return nil, nil
}

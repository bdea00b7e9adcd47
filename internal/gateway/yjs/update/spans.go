package update

import (
	"cmp"
	"slices"
	"sort"
)

// span is the clocks from start up to, but not including, end.
type span struct{ start, end uint64 }

func (s span) bounds() span { return s }

// spanned is a span, or a run. Lists of them are sorted and do not overlap.
type spanned interface{ bounds() span }

// endingAfter returns the index of the first in the list that ends after clock.
func endingAfter[T spanned](list []T, clock uint64) int {
	return sort.Search(len(list), func(i int) bool { return list[i].bounds().end > clock })
}

// uncovered appends the parts of s that nothing in the list covers.
func uncovered[T spanned](dst []span, s span, list []T) []span {
	for _, cover := range list[endingAfter(list, s.start):] {
		c := cover.bounds()
		if c.start >= s.end {
			break
		}
		if c.start > s.start {
			dst = append(dst, span{s.start, c.start})
		}
		s.start = c.end
	}
	if s.start < s.end {
		dst = append(dst, s)
	}
	return dst
}

// merge returns two lists as one, in order of their starts.
func merge[T spanned](a, b []T) []T {
	both := make([]T, 0, len(a)+len(b))
	for len(a) > 0 && len(b) > 0 {
		if b[0].bounds().start < a[0].bounds().start {
			a, b = b, a
		}
		both, a = append(both, a[0]), a[1:]
	}
	return append(append(both, a...), b...)
}

// normalize sorts spans, and joins those that overlap or touch, in place.
func normalize(spans []span) []span {
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	joined := spans[:0]
	for _, s := range spans {
		if n := len(joined); n > 0 && s.start <= joined[n-1].end {
			joined[n-1].end = max(joined[n-1].end, s.end)
		} else {
			joined = append(joined, s)
		}
	}
	return joined
}

// unite adds more to spans. It sorts only the stretch that more touches, since
// the usual case is one deletion among thousands.
func unite(spans, more []span) []span {
	if len(more) == 0 {
		return spans
	}
	from := sort.Search(len(spans), func(i int) bool { return spans[i].end >= more[0].start })
	to := sort.Search(len(spans), func(i int) bool { return spans[i].start > more[len(more)-1].end })
	return slices.Replace(spans, from, to, normalize(merge(spans[from:to], more))...)
}

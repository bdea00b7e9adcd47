package load

import (
	"math"
	"math/bits"
	"sync/atomic"
	"time"
)

// precision is the number of bits kept after a duration's leading one.
const precision = 7

// Histogram counts durations to within 0.4%, in fixed memory. The zero value is
// empty. It is safe for concurrent use.
type Histogram struct {
	buckets [(64 - precision) << precision]atomic.Uint64
	longest atomic.Int64
}

// Record adds a duration. A negative one counts as 0.
func (h *Histogram) Record(d time.Duration) {
	d = max(d, 0)
	shift := max(0, bits.Len64(uint64(d))-precision-1)
	h.buckets[shift<<precision+int(d>>shift)].Add(1)
	for old := h.longest.Load(); int64(d) > old && !h.longest.CompareAndSwap(old, int64(d)); {
		old = h.longest.Load()
	}
}

// Count returns the number of durations.
func (h *Histogram) Count() (n uint64) {
	for i := range h.buckets {
		n += h.buckets[i].Load()
	}
	return n
}

// Percentile returns the least duration that p percent of all do not exceed, or
// 0 if there is none. Percentile(100) is exact.
func (h *Histogram) Percentile(p float64) time.Duration {
	count, longest := h.Count(), time.Duration(h.longest.Load())
	// The margin keeps a rank that is whole on paper from being rounded up.
	rank := uint64(max(1, math.Ceil(p*float64(count)/100-1e-6)))
	if rank >= count {
		return longest
	}
	i := 0
	for seen := h.buckets[0].Load(); seen < rank; seen += h.buckets[i].Load() {
		i++
	}
	shift := max(0, i>>precision-1)
	low, width := time.Duration(i-shift<<precision)<<shift, time.Duration(1)<<shift
	return min(low+width/2, longest)
}

// Millis is [Histogram.Percentile] in milliseconds.
func (h *Histogram) Millis(p float64) float64 {
	return float64(h.Percentile(p)) / float64(time.Millisecond)
}

package load

import (
	"bytes"
	"compress/flate"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestWarmupIsLeftOutAndTheLastOperationsFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg := Config{Workers: 4, Warmup: 100 * time.Millisecond, Duration: time.Second}
		res, err := Run(t.Context(), cfg, func(ctx context.Context, _ int, _ uint64) error {
			time.Sleep(30 * time.Millisecond)
			return ctx.Err()
		})
		// A worker's operations end at 30, 60, … 1110 ms, three of them in the warm-up.
		if err != nil || res.Latency.Count() != 4*34 || res.Elapsed != 1010*time.Millisecond || res.PerSecond() != 4*34/res.Elapsed.Seconds() {
			t.Errorf("%d operations in %v, %v", res.Latency.Count(), res.Elapsed, err)
		}
		if got := res.Latency.Millis(100); got != 30 {
			t.Errorf("the longest took %v ms", got)
		}
	})
}

func TestCountRunsEachNumberOnceAndFailuresAreNotMeasured(t *testing.T) {
	var calls [1000]atomic.Int32
	res, err := Run(t.Context(), Config{Workers: 8, Count: 1000, Tolerate: 100}, func(_ context.Context, _ int, n uint64) error {
		if calls[n].Add(1); n%10 == 0 {
			return errors.New("refused")
		}
		return nil
	})
	if err != nil || res.Latency.Count() != 900 || res.Failed != 100 {
		t.Errorf("%d succeeded, %d failed, %v", res.Latency.Count(), res.Failed, err)
	}
	for n := range calls {
		if got := calls[n].Load(); got != 1 {
			t.Errorf("number %d ran %d times", n, got)
		}
	}
}

func TestOneFailureTooManyEndsTheLoadWithItsError(t *testing.T) {
	refused := errors.New("refused")
	res, err := Run(t.Context(), Config{Workers: 3, Duration: time.Hour}, func(ctx context.Context, worker int, _ uint64) error {
		if worker == 0 {
			return refused
		}
		<-ctx.Done()
		return ctx.Err()
	})
	if !errors.Is(err, refused) || res.Failed != 1 {
		t.Errorf("%d failed, %v", res.Failed, err)
	}
}

func TestLoadWithoutABoundIsRefused(t *testing.T) {
	for _, cfg := range []Config{{Workers: 1}, {Count: 1}} {
		if _, err := Run(t.Context(), cfg, nil); err == nil {
			t.Errorf("%+v was accepted", cfg)
		}
	}
}

func TestPercentilesAgreeWithSorting(t *testing.T) {
	var h Histogram
	if got := h.Percentile(50); got != 0 {
		t.Errorf("the median of nothing is %v", got)
	}
	random := rand.New(rand.NewPCG(1, 2))
	all := []time.Duration{0, math.MaxInt64}
	for len(all) < 1000 {
		all = append(all, time.Duration(random.Int64()>>random.IntN(63)))
	}
	for _, d := range all {
		h.Record(d)
	}
	slices.Sort(all)
	for i, want := range all {
		p := float64(i+1) / 10
		if got := h.Percentile(p); (got - want).Abs() > want/250 {
			t.Errorf("percentile %v is %d, want %d", p, got, want)
		}
	}
}

func TestPatchesKeepTheirNumberAndDoNotCompress(t *testing.T) {
	var packed bytes.Buffer
	packer, _ := flate.NewWriter(&packed, flate.BestCompression)
	patch := make([]byte, 100)
	for n := range uint64(1000) {
		Fill(patch, n)
		if got, ok := Number(patch); !ok || got != n {
			t.Fatalf("patch %d has the number %d", n, got)
		}
		_, _ = packer.Write(patch)
	}
	if err := packer.Close(); err != nil || packed.Len() < 100_000 {
		t.Errorf("100,000 bytes became %d, %v", packed.Len(), err)
	}
	if _, ok := Number(patch[:7]); ok {
		t.Error("seven bytes hold a number")
	}
}

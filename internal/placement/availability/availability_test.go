package availability

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	_ "github.com/ctrm-project/ctrm/internal/tools/seeded"
)

func near(a, b float64) bool { return math.Abs(a-b) < 1e-9 }

func TestEstimatorsOnKnownHistories(t *testing.T) {
	at := func(age time.Duration, value float64) Measurement {
		return Measurement{Age: age * time.Second, Value: value}
	}
	for name, c := range map[string]struct {
		ms                  []Measurement
		average, regression float64
	}{
		"one cluster has no trend":     {[]Measurement{at(0, 0.1), at(2, 0.5)}, 0.3, 0.3},
		"only regression sees a fall":  {[]Measurement{at(3, 0.3), at(6, 0.4), at(9, 0.5)}, 0.4, 0.2},
		"a crowded cluster is a point": {[]Measurement{at(0, 0.2), at(3, 0.5), at(3, 0.5), at(6, 0.2)}, 0.35, 0.3},
		"the line stops at zero":       {[]Measurement{at(6, 0.1), at(9, 0.9)}, 0.5, 0},
		"the line stops at one":        {[]Measurement{at(6, 0.9), at(9, 0.1)}, 0.5, 1},
	} {
		if got, ok := Average(c.ms); !ok || !near(got, c.average) {
			t.Errorf("%s: average %v, want %v", name, got, c.average)
		}
		if got, ok := Regression(c.ms, 3*time.Second); !ok || !near(got, c.regression) {
			t.Errorf("%s: regression %v, want %v", name, got, c.regression)
		}
	}
}

func TestNoMeasurementsGiveNoEstimate(t *testing.T) {
	_, averaged := Average(nil)
	_, fitted := Regression(nil, time.Second)
	if averaged || fitted {
		t.Fatalf("averaged %v, fitted %v", averaged, fitted)
	}
}

func TestRegressionRecoversAnyLine(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now := rapid.Float64Range(0.3, 0.7).Draw(t, "now")
		slope := rapid.Float64Range(-0.02, 0.02).Draw(t, "slope")
		var ms []Measurement
		for _, age := range append(rapid.SliceOf(rapid.IntRange(0, 14)).Draw(t, "ages"), 1, 13) {
			ms = append(ms, Measurement{Age: time.Duration(age) * time.Second, Value: now + slope*float64(age)})
		}
		if got, _ := Regression(ms, 3*time.Second); !near(got, now) {
			t.Fatalf("got %v, want %v", got, now)
		}
	})
}

func TestReplicasAreTheFewestThatMeetTheTarget(t *testing.T) {
	for p, want := range map[float64]int{-1: 64, 0: 64, 0.01: 64, 0.2: 21, 0.5: 7, 0.9: 2, 0.99: 1, 1: 1, math.NaN(): 64} {
		if got := Replicas(p, 0.99, 64); got != want {
			t.Errorf("at %v: %d replicas, want %d", p, got, want)
		}
	}
}

func TestHistoryCountsAMeasurementOnceAndAgesIt(t *testing.T) {
	h := NewHistory(10, 8)
	h.Add(100, Measurement{1, 2, 0.5}, Measurement{2, 8, 0.25})
	h.Add(101, Measurement{1, 3, 0.5})
	if got, want := h.All(101), []Measurement{{1, 3, 0.5}, {2, 9, 0.25}}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
	if got, want := h.All(102), []Measurement{{1, 4, 0.5}}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestHistoryIgnoresImpossibleMeasurements(t *testing.T) {
	h := NewHistory(10, 8)
	h.Add(0, Measurement{1, -1, 0.5}, Measurement{2, 10, 0.5}, Measurement{3, 0, 1.5}, Measurement{4, 0, math.NaN()})
	if got := h.All(0); len(got) != 0 {
		t.Fatalf("kept %v", got)
	}
}

func TestHistoryAndItsSamplesAreBounded(t *testing.T) {
	h := NewHistory(10, 6)
	for id := range uint64(9) {
		h.Add(0, Measurement{ID: id})
	}
	if got := h.All(0); len(got) != 6 || got[0].ID != 3 || len(h.known) != 6 {
		t.Fatalf("kept %v", got)
	}
	if got, want := h.Sample(0, 3), []Measurement{{ID: 4}, {ID: 6}, {ID: 8}}; !slices.Equal(got, want) {
		t.Fatalf("sampled %v, want %v", got, want)
	}
}

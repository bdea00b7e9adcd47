// Package availability estimates how likely a peer is to be online, from noisy
// measurements that peers pass to each other, and says how many replicas that
// calls for. It follows section 4.4 of Knežević's thesis (2007). It also keeps a
// peer's record of the hours at which it is online.
//
// It knows no network and reads no clock. Measurements travel with their age, so
// for them no two clocks have to agree. For hours they should, roughly.
package availability

import (
	"math"
	"time"
)

// Measurement is the outcome of one peer's round of probes.
type Measurement struct {
	// ID is chosen at random by the peer that probed. A measurement arrives by
	// many paths and must count once.
	ID uint64 `codec:"id"`
	// Age is how long ago the probes were made.
	Age time.Duration `codec:"age"`
	// Value is the share of probes that succeeded.
	Value float64 `codec:"value"`
}

// Average returns the mean of the measurements, or false if there are none. It
// is the steadier estimator, but lags a change by half the history.
func Average(ms []Measurement) (float64, bool) {
	if len(ms) == 0 {
		return 0, false
	}
	var sum float64
	for _, m := range ms {
		sum += m.Value
	}
	return sum / float64(len(ms)), true
}

// Regression averages the measurements in clusters of the given positive
// length, fits a line through the clusters by least squares, and returns its
// value at the present, within [0, 1]. One cluster shows no trend and gives its
// mean. The result is false if there are no measurements.
func Regression(ms []Measurement, cluster time.Duration) (float64, bool) {
	points := clusters(ms, cluster)
	if len(points) == 0 {
		return 0, false
	}
	var meanAge, meanValue float64
	for _, p := range points {
		meanAge += p.age / float64(len(points))
		meanValue += p.value / float64(len(points))
	}
	var covariance, variance float64
	for _, p := range points {
		covariance += (p.age - meanAge) * (p.value - meanValue)
		variance += (p.age - meanAge) * (p.age - meanAge)
	}
	if variance > 0 {
		meanValue -= covariance / variance * meanAge
	}
	return min(max(meanValue, 0), 1), true
}

// point is a cluster. It stands at the mean age of its measurements, not at its
// middle, so that measurements on a line give exactly that line.
type point struct {
	index             time.Duration
	count, age, value float64
}

func clusters(ms []Measurement, length time.Duration) []point {
	var points []point
	for _, m := range ms {
		index, i := m.Age/length, 0
		for i < len(points) && points[i].index != index {
			i++
		}
		if i == len(points) {
			points = append(points, point{index: index})
		}
		points[i].count++
		points[i].age += m.Age.Seconds()
		points[i].value += m.Value
	}
	for i := range points {
		points[i].age /= points[i].count
		points[i].value /= points[i].count
	}
	return points
}

// Replicas returns the fewest replicas, from 1 to limit, of which at least one
// is online with probability target when each is online with probability p.
// It returns limit if even that many fall short.
func Replicas(p, target float64, limit int) int {
	// The slack keeps rounding from adding a replica where the target is met exactly.
	const slack = 1e-9
	needed := math.Ceil(math.Log1p(-target)/math.Log1p(-p) - slack)
	switch {
	case p >= 1:
		return 1
	case p > 0 && needed < float64(limit):
		return max(int(needed), 1)
	default:
		return limit
	}
}

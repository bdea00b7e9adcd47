package report

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/ctrm-project/ctrm/compare/internal/results"
)

// point is a row with the range of its runs.
type point struct{ x, mean, low, high float64 }

// series is one metric of one protocol in one mode, by rising x.
type series struct {
	protocol string
	mode     results.Mode
	points   []point
}

// label never leaves the mode out: a simulated figure must not pass for a live one.
func (s series) label() string { return s.protocol + " (" + string(s.mode) + ")" }

// chart is one metric of an experiment.
type chart struct {
	experiment results.Experiment
	metric     results.Metric
	series     []series
	xs         []float64 // of all series, rising
	fewestRuns int
	mostRuns   int
}

// chartsOf returns a chart for each metric that has a finite value, be it
// described by the experiment or not.
func chartsOf(e results.Experiment) []chart {
	metrics := slices.Clone(e.Metrics)
	for _, row := range e.Rows {
		if !slices.ContainsFunc(metrics, func(m results.Metric) bool { return m.Name == row.Metric }) {
			metrics = append(metrics, results.Metric{Name: row.Metric})
		}
	}
	var charts []chart
	for _, m := range metrics {
		m.Label = cmp.Or(m.Label, m.Name)
		c := chart{experiment: e, metric: m, fewestRuns: math.MaxInt}
		for _, row := range e.Rows {
			if row.Metric == m.Name && finite(row.X) && finite(row.Value) {
				c.add(row)
			}
		}
		for _, s := range c.series {
			slices.SortStableFunc(s.points, func(a, b point) int { return cmp.Compare(a.x, b.x) })
		}
		slices.Sort(c.xs)
		c.xs = slices.Compact(c.xs)
		if len(c.xs) > 0 {
			charts = append(charts, c)
		}
	}
	return charts
}

func (c *chart) add(row results.Row) {
	i := slices.IndexFunc(c.series, func(s series) bool { return s.protocol == row.Protocol && s.mode == row.Mode })
	if i < 0 {
		i = len(c.series)
		c.series = append(c.series, series{protocol: row.Protocol, mode: row.Mode})
	}
	p := point{row.X, row.Value, row.Value, row.Value}
	for _, run := range row.Runs {
		if finite(run) {
			p.low, p.high = min(p.low, run), max(p.high, run)
		}
	}
	c.series[i].points = append(c.series[i].points, p)
	c.xs = append(c.xs, row.X)
	runs := max(len(row.Runs), 1)
	c.fewestRuns, c.mostRuns = min(c.fewestRuns, runs), max(c.mostRuns, runs)
}

func finite(v float64) bool { return !math.IsNaN(v) && !math.IsInf(v, 0) }

// at returns the series' point at x.
func (s series) at(x float64) (point, bool) {
	i := slices.IndexFunc(s.points, func(p point) bool { return p.x == x })
	if i < 0 {
		return point{}, false
	}
	return s.points[i], true
}

// thin returns all of xs if they are at most limit, and otherwise five of them,
// spread evenly from the first to the last.
func thin(xs []float64, limit int) []float64 {
	if len(xs) <= limit {
		return xs
	}
	kept := make([]float64, 5)
	for i := range kept {
		kept[i] = xs[i*(len(xs)-1)/(len(kept)-1)]
	}
	return kept
}

// short prints three significant digits, or more where the integer part has
// more or where rounding would turn an imperfect rate into 1.
func short(v float64) string {
	if v == 0 {
		return "0"
	}
	decimals := max(0, 2-int(math.Floor(math.Log10(math.Abs(v)))))
	text := strconv.FormatFloat(v, 'f', decimals, 64)
	for v < 1 && strings.HasPrefix(text, "1.") && decimals < 9 {
		decimals++
		text = strconv.FormatFloat(v, 'f', decimals, 64)
	}
	if decimals > 0 {
		text = strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
	}
	return text
}

// Package results holds what experiments measure and say about themselves. It
// knows neither how a figure was got nor how it is shown.
package results

import (
	"math"
	"time"
)

// Mode says what kind of network a figure comes from.
type Mode string

// The modes.
const (
	Live      Mode = "live"
	Simulated Mode = "simulated"
)

// Row is one measurement: one line of results.csv.
type Row struct {
	Suite      string
	Experiment string
	Protocol   string
	Mode       Mode
	X          float64
	Metric     string
	// Value is the mean of Runs.
	Value float64
	// Runs has the value of each independent run, for spreads.
	Runs []float64
}

// Metric describes one of an experiment's metrics.
type Metric struct {
	// Name is the Metric of its rows.
	Name string
	// Label is the text of its axis, with the unit.
	Label string
	// Log asks for a logarithmic axis, where all values are positive.
	Log bool
	// Detail marks a metric that is left out of the summary table.
	Detail bool
}

// Experiment is a set of rows with what a reader needs to understand them. A
// report draws one plot per metric, with one line per protocol and mode.
type Experiment struct {
	Suite string
	Name  string
	Title string
	// Method says, in plain paragraphs parted by blank lines, what was done
	// and what was counted.
	Method string
	// Notes are warnings about this very run, such as a loaded machine.
	Notes []string
	// XLabel is the text of the x axis, and LogX asks for a logarithmic one.
	XLabel string
	LogX   bool
	// Discrete says that x numbers separate cases, which no line should join.
	Discrete bool
	// Metrics lists the metrics of Rows, the main one first.
	Metrics []Metric
	Rows    []Row
}

// Add appends a row whose value is the mean of the runs. A run that is NaN
// measured nothing and is left out, as is a row with no other run.
func (e *Experiment) Add(protocol string, mode Mode, x float64, metric string, runs ...float64) {
	row := Row{Suite: e.Suite, Experiment: e.Name, Protocol: protocol, Mode: mode, X: x, Metric: metric}
	for _, run := range runs {
		if !math.IsNaN(run) {
			row.Runs = append(row.Runs, run)
			row.Value += run
		}
	}
	if len(row.Runs) > 0 {
		row.Value /= float64(len(row.Runs))
		e.Rows = append(e.Rows, row)
	}
}

// Report is the outcome of one comparison.
type Report struct {
	// Command repeats the comparison, and names its seed.
	Command string
	// Machine describes the hardware and the Go version.
	Machine string
	// Elapsed is how long the comparison took.
	Elapsed time.Duration
	// Method is what holds for all experiments, in the form of Experiment.Method.
	Method string
	// Experiments are in the order of showing, those of a suite together.
	Experiments []Experiment
}

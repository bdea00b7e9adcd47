package main

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/report"
	"github.com/ctrm-project/ctrm/compare/internal/results"
)

const suite = "peers"

// The metrics.
const (
	opsPerSecond = "ops_per_s"
	p50          = "p50_ms"
	p99          = "p99_ms"
	longest      = "max_ms"
	updateRate   = "updates_per_s"
	kills        = "kills"
	failures     = "failed"
	serverCPU    = "server_cpu_us_per_op"
	clientCPU    = "client_cpu_us_per_op"
	diskPerPatch = "disk_bytes_per_patch"
	peakMemory   = "peak_rss_mb"
)

var metrics = map[string]results.Metric{
	opsPerSecond: {Label: "Operations per second"},
	p50:          {Label: "Median latency (ms)"},
	p99:          {Label: "99th percentile of latency (ms)"},
	longest:      {Label: "Longest (ms)", Detail: true},
	updateRate:   {Label: "Updates sent per second", Detail: true},
	kills:        {Label: "Leaders killed in a round", Detail: true},
	failures:     {Label: "Operations that failed, and were not counted", Detail: true},
	serverCPU:    {Label: "Processor time of the three servers per operation (µs)", Detail: true},
	clientCPU:    {Label: "Processor time of the clients per operation (µs)", Detail: true},
	diskPerPatch: {Label: "Growth of one member's files per patch (bytes)"},
	peakMemory:   {Label: "Highest peak of resident memory among the peers (MB)"},
}

const method = `Each measurement runs on a new cluster of three processes on loopback, alone. Patches are 100 incompressible bytes, and each writer waits for its acknowledgement. Only acknowledged updates count, and all are read back afterwards. A figure is the median of the rounds.

ctrm has its default settings, and its Go client is given all three addresses. nats is JetStream with three replicas on file storage, sync_interval: always, a subject per document and a Nats-Msg-Id on each update. nats-default acknowledges before fsync. etcd takes one put per update. The rivals' clients are connected to the leader.`

type figure struct {
	metric string
	value  float64
}

type figures []figure

// record collects the figures of a run.
type record struct {
	options
	loadBefore float64
	rows       []results.Row
}

func (r *record) add(s slot, measured figures) {
	for _, f := range measured {
		row := r.find(s.experiment.name, s.system.name, s.x, f.metric)
		if row == nil {
			r.rows = append(r.rows, results.Row{
				Suite: suite, Experiment: s.experiment.name, Protocol: s.system.name, Mode: results.Live, X: float64(s.x), Metric: f.metric,
			})
			row = &r.rows[len(r.rows)-1]
		}
		row.Runs = append(row.Runs, f.value)
		row.Value = median(row.Runs)
	}
}

// anyX matches the first size that an experiment ran.
const anyX = -1

func (r *record) find(experiment, system string, x int, metric string) *results.Row {
	for i, row := range r.rows {
		if row.Experiment == experiment && row.Protocol == system && row.Metric == metric && (x == anyX || row.X == float64(x)) {
			return &r.rows[i]
		}
	}
	return nil
}

func (r *record) report(elapsed time.Duration) results.Report {
	all := results.Report{
		Command: strings.Join(append([]string{"go run -C compare/peers ."}, os.Args[1:]...), " "),
		Machine: machine(), Elapsed: elapsed, Method: method,
	}
	for _, e := range r.experiments {
		shown := results.Experiment{Suite: suite, Name: e.name, Title: e.title, Method: e.method, XLabel: e.xLabel}
		for _, row := range r.rows {
			if row.Experiment != e.name {
				continue
			}
			shown.Rows = append(shown.Rows, row)
			if m, described := metrics[row.Metric]; described {
				if m.Name = row.Metric; !slices.Contains(shown.Metrics, m) {
					shown.Metrics = append(shown.Metrics, m)
				}
			}
			if row.Metric == failures && slices.Max(row.Runs) > 0 {
				shown.Notes = append(shown.Notes, fmt.Sprintf("Up to %.0f operations of %s failed in a round.", slices.Max(row.Runs), row.Protocol))
			}
		}
		for _, v := range r.verdicts() {
			if v.experiment == e.name {
				shown.Method += fmt.Sprintf("\n\nTarget for ctrm: %s %s. Measured: %s, %s.", v.metric, v.wanted, v.measured, v.word())
			}
		}
		if len(shown.Rows) > 0 {
			all.Experiments = append(all.Experiments, shown)
		}
	}
	if r.loadBefore > float64(runtime.NumCPU())/2 && len(all.Experiments) > 0 {
		first := &all.Experiments[0]
		first.Notes = append(first.Notes, fmt.Sprintf("The load average was %.1f before this run, so other work may have disturbed all of it.", r.loadBefore))
	}
	return all
}

func (r *record) publish(w io.Writer, elapsed time.Duration) error {
	all := r.report(elapsed)
	if r.out != "" {
		if err := writeFiles(r.out, all); err != nil {
			return err
		}
	}
	if err := report.Summary(w, all); err != nil {
		return err
	}
	if err := printVerdicts(w, r.verdicts()); err != nil || r.out == "" {
		return err
	}
	dir, err := filepath.Abs(r.out)
	if err == nil {
		_, err = fmt.Fprintf(w, "\nWrote %s and %s to %s\n", report.CSVFile, report.HTMLFile, dir)
	}
	return err
}

// writeFiles corrects the captions, since package report takes each row's value
// for a mean.
func writeFiles(dir string, all results.Report) error {
	if err := report.Write(dir, all); err != nil {
		return err
	}
	path := filepath.Join(dir, report.HTMLFile)
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, bytes.ReplaceAll(page, []byte("Mean and range"), []byte("Median and range")), 0o644)
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// rounded prints three significant digits, or the whole part if that has more.
func rounded(v float64) string {
	if math.Abs(v) >= 100 {
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	return strconv.FormatFloat(v, 'g', 3, 64)
}

package main

import (
	"fmt"
	"io"
	"text/tabwriter"
)

// target bounds the ratio of CTRM's figure to a rival's in the same run.
type target struct {
	experiment, metric, rival string
	ratio                     float64
	atMost                    bool
	// stretch marks one that is worth chasing, at unequal durability.
	stretch bool
}

var targets = []target{
	{experiment: "many-docs", metric: opsPerSecond, rival: "nats", ratio: 1.5},
	{experiment: "many-docs", metric: opsPerSecond, rival: "etcd", ratio: 4},
	{experiment: "many-docs", metric: opsPerSecond, rival: "nats-default", ratio: 1, stretch: true},
	{experiment: "hot-doc", metric: opsPerSecond, rival: "nats", ratio: 1.5},
	{experiment: "one-writer", metric: p50, rival: "nats", ratio: 1, atMost: true},
	{experiment: "fan-out", metric: p99, rival: "nats", ratio: 1, atMost: true},
	{experiment: "catch-up", metric: opsPerSecond, rival: "nats", ratio: 2},
	{experiment: "read", metric: opsPerSecond, rival: "etcd", ratio: 1.5},
	{experiment: "failover", metric: p50, rival: "etcd", ratio: 0.25, atMost: true},
}

// The targets of scale, at its larger size.
const (
	scaleRatio     = 0.75
	scaleMegabytes = 500
)

type verdict struct {
	experiment, metric, wanted, measured string
	met                                  bool
}

func (v verdict) word() string {
	if v.met {
		return "met"
	}
	return "missed"
}

// verdicts judges the targets for which the run has both figures.
func (r *record) verdicts() (all []verdict) {
	ratioOf := func(own, other float64) string {
		return fmt.Sprintf("%.3f× (%s / %s)", own/other, rounded(own), rounded(other))
	}
	for _, t := range targets {
		own, other := r.find(t.experiment, "ctrm", anyX, t.metric), r.find(t.experiment, t.rival, anyX, t.metric)
		if own == nil || other == nil {
			continue
		}
		bound, met := "at least", own.Value >= t.ratio*other.Value
		if t.atMost {
			bound, met = "at most", own.Value <= t.ratio*other.Value
		}
		wanted := fmt.Sprintf("%s %v× %s", bound, t.ratio, t.rival)
		if t.stretch {
			wanted += " (stretch)"
		}
		all = append(all, verdict{t.experiment, t.metric, wanted, ratioOf(own.Value, other.Value), met})
	}
	small, large := r.find("scale", "ctrm", r.scaleDocuments, opsPerSecond), r.find("scale", "ctrm", 10*r.scaleDocuments, opsPerSecond)
	if small != nil && large != nil {
		wanted := fmt.Sprintf("at least %v× a tenth of the size", scaleRatio)
		all = append(all, verdict{"scale", opsPerSecond, wanted, ratioOf(large.Value, small.Value), large.Value >= scaleRatio*small.Value})
	}
	if peak := r.find("scale", "ctrm", 10*r.scaleDocuments, peakMemory); peak != nil {
		all = append(all, verdict{"scale", peakMemory, fmt.Sprint("under ", scaleMegabytes), rounded(peak.Value), peak.Value < scaleMegabytes})
	}
	return all
}

func printVerdicts(w io.Writer, all []verdict) error {
	if len(all) == 0 {
		return nil
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nTargets for ctrm")
	for _, v := range all {
		fmt.Fprintf(table, "  %s\t%s\t%s\t%s\t%s\n", v.experiment, v.metric, v.wanted, v.measured, v.word())
	}
	return table.Flush()
}

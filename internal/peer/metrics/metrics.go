// Package metrics defines what one peer exposes to Prometheus. Each peer has a
// registry of its own, since several may share a process.
package metrics

import (
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Metrics are one peer's instruments.
type Metrics struct {
	Requests      *prometheus.CounterVec
	Latency       *prometheus.HistogramVec
	Patches       prometheus.Counter
	Watches       prometheus.Gauge
	Elections     prometheus.Counter
	MemberChanges *prometheus.CounterVec
	Transfers     *prometheus.CounterVec
	TransferBytes *prometheus.CounterVec
	Suspicion     *prometheus.GaugeVec
	Suspicions    prometheus.Counter
	Behind        prometheus.Counter
	Audits        *prometheus.CounterVec
	Rebuilds      prometheus.Counter

	registry *prometheus.Registry
}

// New returns a peer's instruments, all at zero.
func New() *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	m := &Metrics{
		registry: registry,
		Requests: counters("ctrm_requests_total", "Requests that entered at this peer, by operation and by error code or ok.", "op", "code"),
		Latency: with.NewHistogramVec(prometheus.HistogramOpts{
			Name: "ctrm_request_duration_seconds", Help: "Time to answer the requests that entered at this peer.",
			Buckets: prometheus.ExponentialBuckets(0.00025, 2, 16),
		}, []string{"op"}),
		Patches:       counters("ctrm_updates_patches_total", "Patches committed by the updates that entered at this peer.").WithLabelValues(),
		Watches:       with.NewGauge(prometheus.GaugeOpts{Name: "ctrm_watches", Help: "Watches open at this peer."}),
		Elections:     counters("ctrm_elections_total", "Times that this peer became responsible for a group.").WithLabelValues(),
		MemberChanges: counters("ctrm_member_changes_total", "Changes of members that this peer made.", "step"),
		Transfers:     counters("ctrm_transfers_total", "Replicas transferred as snapshots.", "direction"),
		TransferBytes: counters("ctrm_transfer_bytes_total", "Bytes of snapshots transferred.", "direction"),
		Suspicion: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "ctrm_suspicion_level", Help: "The failure detector's level for each watched peer; from 8 it is suspected.",
		}, []string{"peer"}),
		Behind:     counters("ctrm_up_to_date_failures_total", "Periodic checks at which a replica here could not show that it was up to date.").WithLabelValues(),
		Audits:     counters("ctrm_audits_total", "Comparisons of holders' checksums that this peer led.", "result"),
		Rebuilds:   counters("ctrm_rebuilds_total", "Times that this peer set a damaged store aside and began anew.").WithLabelValues(),
		Suspicions: counters("ctrm_suspicions_total", "Times that this peer began to suspect another.").WithLabelValues(),
	}
	for _, direction := range []string{"sent", "received"} {
		m.Transfers.WithLabelValues(direction)
		m.TransferBytes.WithLabelValues(direction)
	}
	m.Audits.WithLabelValues("equal")
	m.Audits.WithLabelValues("different")
	return m
}

// Overlay is what the metrics read from the DHT.
type Overlay interface {
	Lookups() uint64
	Peers() []string
}

// Observe adds the metrics that are read when they are scraped.
func (m *Metrics) Observe(overlay Overlay, report func() state.Report) {
	with := promauto.With(m.registry)
	with.NewCounterFunc(prometheus.CounterOpts{Name: "ctrm_dht_lookups_total", Help: "Lookups that this peer made in the DHT."},
		func() float64 { return float64(overlay.Lookups()) })
	gauge := func(name, help string, read func() int) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(read()) })
	}
	gauge("ctrm_connected_peers", "Peers to which this one has a link.", func() int { return len(overlay.Peers()) })
	gauge("ctrm_groups", "Groups of which this peer holds a replica.", func() int { return len(report().Held) })
	gauge("ctrm_groups_responsible", "Groups for which this peer is responsible.", func() int { return len(report().Led) })
	gauge("ctrm_groups_under_replicated", "Of those, the groups with fewer live voters than they should have.", func() int {
		return len(slices.DeleteFunc(report().Led, func(g api.GroupHealth) bool { return !g.UnderReplicated }))
	})
	gauge("ctrm_member_lag_entries", "The most committed entries that a member of those groups lacks.", func() int {
		var lag uint64
		for _, g := range report().Led {
			for _, member := range g.Members {
				lag = max(lag, member.Lag)
			}
		}
		return int(lag)
	})
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

// Package metrics defines what one peer exposes to Prometheus. Each peer has a
// registry of its own, since several may share a process.
package metrics

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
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
		Suspicions: counters("ctrm_suspicions_total", "Times that this peer began to suspect another.").WithLabelValues(),
	}
	for _, direction := range []string{"sent", "received"} {
		m.Transfers.WithLabelValues(direction)
		m.TransferBytes.WithLabelValues(direction)
	}
	return m
}

// Counter adds a counter that is read when it is scraped.
func (m *Metrics) Counter(name, help string, read func() float64) {
	m.registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, read))
}

// Gauge adds a gauge that is read when it is scraped.
func (m *Metrics) Gauge(name, help string, read func() float64) {
	m.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, read))
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

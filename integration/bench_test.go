//go:build linux

package integration

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

// Each benchmark here is one experiment with a fixed size. Run them alone:
//
//	go test ./integration -run '^$' -bench . -benchtime 1x -timeout 30m

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

func mean(values []float64) float64 {
	var total float64
	for _, v := range values {
		total += v
	}
	return total / float64(len(values))
}

func millisSince(t time.Time) float64 { return time.Since(t).Seconds() * 1000 }

// procField returns the n-th word after a marker in a file of /proc/PID.
func (c *cluster) procField(p *rig.Peer, file, marker string, n int) (value float64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.PID(), file))
	c.must(err)
	_, rest, _ := strings.Cut(string(text), marker)
	_, err = fmt.Sscan(strings.Fields(rest)[n], &value)
	c.must(err)
	return value
}

func (c *cluster) peakMegabytes(p *rig.Peer) float64 {
	return c.procField(p, "status", "VmHWM:", 0) * 1024 / 1e6
}

// cpuSeconds reads user and system time, which are in hundredths of a second.
func (c *cluster) cpuSeconds(p *rig.Peer) float64 {
	return (c.procField(p, "stat", ") ", 11) + c.procField(p, "stat", ") ", 12)) / 100
}

func (c *cluster) sum(series string) (total float64) {
	for _, p := range c.Running() {
		total += c.metric(p, series)
	}
	return total
}

// fill sends the updates numbered from up to to, each one patch of 100 bytes
// under a key of its own, round the documents.
func (c *cluster) fill(cl *client.Client, from, to, documents int) {
	var next atomic.Int64
	next.Store(int64(from))
	var wg sync.WaitGroup
	for range 256 {
		wg.Go(func() {
			for n := int(next.Add(1) - 1); n < to; n = int(next.Add(1) - 1) {
				patch := fmt.Appendf(nil, "%0100x", uint64(n+1)*0x9e3779b97f4a7c15)
				if _, err := cl.Append(c.ctx, fmt.Sprint("doc-", n%documents), patch); err != nil {
					c.t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}

// BenchmarkMillionPatches reports the highest peak of resident memory among the
// peers, and the time from starting three killed peers to the first read, also
// as a ratio to that with a tenth of the history.
func BenchmarkMillionPatches(b *testing.B) {
	const documents, patches, restarts = 100_000, 1_000_000, 7
	c := start(b, 3, options{timeout: 20 * time.Minute})
	cl := c.client(c.Peers()...)
	var peak float64
	restart := func() float64 {
		rig.Kill(c.Peers()...)
		began := time.Now()
		c.restart(c.Peers()...)
		_, err := c.client(c.Peers()...).Get(c.ctx, "doc-0")
		c.must(err)
		return millisSince(began)
	}
	// A restart replays the store's write-ahead log, whose length follows the
	// memtable and not the history. So each is done twice: with the same number
	// of fresh writes to replay, and with none.
	grow := func(from, to int) (busy, quiet float64) {
		const between = 9_000
		c.fill(cl, from, to-restarts*between, documents)
		var afterWrites, afterNone []float64
		for i := restarts; i > 0; i-- {
			c.fill(cl, to-i*between, to-(i-1)*between, documents)
			for _, p := range c.Peers() {
				peak = max(peak, c.peakMegabytes(p))
			}
			afterWrites, afterNone = append(afterWrites, restart()), append(afterNone, restart())
		}
		return median(afterWrites), median(afterNone)
	}
	shortBusy, shortQuiet := grow(0, patches/10)
	longBusy, longQuiet := grow(patches/10, patches)
	total := 0
	for doc, err := range cl.List(c.ctx, "") {
		c.must(err)
		total += int(doc.Timestamp)
	}
	if total != patches {
		b.Fatalf("the cluster holds %d patches", total)
	}
	b.ReportMetric(peak, "peak-MB")
	b.ReportMetric(longBusy, "restart-ms")
	b.ReportMetric(longBusy/shortBusy, "restart-ratio")
	b.ReportMetric(longQuiet, "idle-restart-ms")
	b.ReportMetric(longQuiet/shortQuiet, "idle-restart-ratio")
}

// BenchmarkFailover times an update that is sent to another peer right after a
// fault strikes the responsible one.
func BenchmarkFailover(b *testing.B) {
	signal := func(s syscall.Signal) func(*cluster, *rig.Peer, []*rig.Peer) {
		return func(c *cluster, leader *rig.Peer, _ []*rig.Peer) { c.must(leader.Signal(s)) }
	}
	hang := func(c *cluster, leader *rig.Peer, _ []*rig.Peer) { c.order(faults.Order{SyncStuck: true}, leader) }
	for _, fault := range []struct {
		name      string
		rounds    int
		faulty    bool
		syncDelay time.Duration
		strike    func(c *cluster, leader *rig.Peer, others []*rig.Peer)
	}{
		{name: "SIGKILL", rounds: 10, strike: signal(syscall.SIGKILL)},
		{name: "SIGSTOP", rounds: 10, strike: signal(syscall.SIGSTOP)},
		{name: "hung-fsync", rounds: 5, faulty: true, strike: hang},
		{name: "slow-fsync-kill", rounds: 5, faulty: true, syncDelay: slowSync, strike: signal(syscall.SIGKILL)},
		{name: "deaf", rounds: 5, faulty: true, strike: (*cluster).deafen},
	} {
		b.Run(fault.name, func(b *testing.B) {
			c := start(b, 3, options{faulty: fault.faulty})
			load := c.load(workload.Config{Writers: 4, Documents: 1, Pause: 5 * time.Millisecond})
			var times []float64
			for round := range fault.rounds {
				c.must(load.Advance(c.ctx, 500+37*round)) // to fall anywhere between two alive messages
				if fault.syncDelay > 0 {
					c.order(faults.Order{SyncDelay: fault.syncDelay}, c.Peers()...)
				}
				leader, others := c.responsible("doc")
				cl := c.client(others[round%2])
				_, err := cl.Append(c.ctx, "doc", []byte("before"))
				c.must(err)
				began := time.Now()
				fault.strike(c, leader, others)
				_, err = cl.Append(c.ctx, "doc", []byte("after"))
				c.must(err)
				times = append(times, millisSince(began))
				if rig.Kill(leader); fault.faulty {
					c.order(faults.Order{}, c.Peers()...)
				}
				c.restart(leader)
			}
			c.finish(load)
			b.ReportMetric(mean(times), "mean-ms")
			b.ReportMetric(median(times), "median-ms")
			b.ReportMetric(slices.Max(times), "worst-ms")
		})
	}
}

// BenchmarkElectionsUnderFullLoad counts elections during a minute in which
// writers and busy processes compete for every core.
func BenchmarkElectionsUnderFullLoad(b *testing.B) {
	c := start(b, 3, options{replaceAfter: time.Hour})
	before := c.sum("ctrm_elections_total")
	for range 2 * runtime.NumCPU() {
		busy := exec.CommandContext(c.ctx, "timeout", "65", "sh", "-c", "while :; do :; done")
		c.must(busy.Start())
		defer func() { _, _ = busy.Process.Signal(syscall.SIGTERM), busy.Wait() }()
	}
	cl, updates := c.client(c.Peers()...), 0
	for began := time.Now(); time.Since(began) < time.Minute; updates += 10_000 {
		c.fill(cl, updates, updates+10_000, 1000)
	}
	b.ReportMetric(c.sum("ctrm_elections_total")-before, "elections")
	b.ReportMetric(c.sum("ctrm_suspicions_total"), "suspicions")
	b.ReportMetric(float64(updates), "updates")
}

// BenchmarkIdle reports the share of one core that settled peers use, and the
// DHT lookups that warm updates then make.
func BenchmarkIdle(b *testing.B) {
	for _, size := range []int{3, 12} {
		b.Run(fmt.Sprint("peers=", size), func(b *testing.B) {
			const window = 30 * time.Second
			c := start(b, size, options{replaceAfter: quickly})
			c.whole(func(found api.Cluster) error { return errors.Join(groups(size/4)(found), converged(found)) })
			time.Sleep(10 * time.Second) // for the overlay's refreshes after the joins
			shares := make([]float64, size)
			for i, p := range c.Peers() {
				shares[i] = c.cpuSeconds(p)
			}
			time.Sleep(window)
			for i, p := range c.Peers() {
				shares[i] = 100 * (c.cpuSeconds(p) - shares[i]) / window.Seconds()
			}
			b.ReportMetric(median(shares), "median-%core")
			b.ReportMetric(slices.Max(shares), "worst-%core")

			var lookups float64
			for range 2 { // the first round warms each peer's directory
				lookups = c.sum("ctrm_dht_lookups_total")
				for _, p := range c.Peers() {
					c.fill(c.client(p), 0, 1000, 1000)
				}
			}
			b.ReportMetric(c.sum("ctrm_dht_lookups_total")-lookups, "warm-lookups")
		})
	}
}

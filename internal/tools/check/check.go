// Package check is the fault checker. It runs real peer processes on loopback,
// drives traffic at them while it injects faults, heals them, and holds all that
// it saw against the promises in docs/guarantees.md.
//
// It knows peers only from outside: by their replies, their logs and their
// exits. The checks are functions of a recorded history, and know nothing of
// processes, so tests can hand them a history that is wrong.
package check

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// Bounds on a Config. The history is kept in memory, and Porcupine's search
// takes memory by the square of a document's operations.
const (
	MinPeers    = replicas
	MaxPeers    = 16
	MinDuration = 2 * time.Second
	MaxDuration = 30 * time.Minute
)

const (
	replicas = 3
	// replaceAfter is short, so that groups split and move within a run.
	replaceAfter  = 2 * time.Second
	startPatience = time.Minute
	// shortDay lets the faults of a run show in the hours of its peers.
	shortDay = 24 * time.Second
	// searchPatience is for one document, whose search takes milliseconds.
	searchPatience = 10 * time.Second
)

// Config describes a run.
type Config struct {
	Peers    int
	Duration time.Duration
	Seed     uint64
	// Faults are some of those that Faults returns.
	Faults []string
	// Placement and Target are as in state.Settings.
	Placement string
	Target    float64
	// Dir is an empty directory for the peers' data and all that the run saves.
	Dir string
	// Command returns a command that calls faults.Serve with the flags.
	Command func(flags ...string) *exec.Cmd
	// Progress gets a line for each fault and phase.
	Progress io.Writer
}

// policy words the settings of placement that are not the defaults.
func (cfg Config) policy() (text string) {
	if placement.Named(cfg.Placement) != (placement.Closest{}) {
		text = ", placement " + cfg.Placement
	}
	if cfg.Target > 0 {
		text += fmt.Sprint(", target availability ", cfg.Target)
	}
	return text
}

// character returns the flags that make a peer differ from the others. Among
// equal peers, the policies that do not go by nearness would move nothing.
func (cfg Config) character(peer int) []string {
	if placement.Named(cfg.Placement) == (placement.Closest{}) {
		return nil
	}
	random := rand.New(rand.NewPCG(cfg.Seed, uint64(peer)))
	return []string{
		"--day", shortDay.String(), "--capacity", fmt.Sprint(int64(200e6) << random.IntN(5)), "--zone", fmt.Sprint("zone-", random.IntN(2)),
	}
}

// run is a Config under way.
type run struct {
	Config
	history *history
	cluster *cluster
	traffic *traffic
}

// Run checks a new cluster, and leaves no process behind. A broken rule is in
// the report. An error means that the run did not come to a verdict: it could
// not start or save, or ctx ended.
func Run(ctx context.Context, cfg Config) (*Report, error) {
	data := filepath.Join(cfg.Dir, "peers")
	if err := os.Mkdir(data, 0o700); err != nil {
		return nil, err
	}
	starting, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	started, err := rig.Start(starting, rig.Config{
		Dir: data, Command: cfg.Command, Faulty: true,
		Flags: []string{"--replace-after", replaceAfter.String()}, OwnFlags: cfg.character,
		Settings: state.Settings{Replicas: replicas, Placement: cfg.Placement, Target: cfg.Target},
	}, cfg.Peers)
	if err != nil {
		started.Close()
		return nil, fmt.Errorf("start the cluster: %w", err)
	}
	defer started.Close()
	before, err := readLogs(started.Peers())
	if err != nil {
		return nil, err
	}

	// The transport has no proxy: all traffic stays on loopback.
	web := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: requesters}}
	defer web.CloseIdleConnections()
	r := &run{Config: cfg, history: newHistory()}
	r.cluster = newCluster(started, r.history)
	r.traffic = &traffic{
		history: r.history, documents: spreadDocuments(), peers: r.cluster.peers, web: web,
		seed: cfg.Seed, duration: cfg.Duration, latest: map[string]uint64{}, watched: map[string]uint64{},
	}
	r.cluster.look(starting, startPatience)
	report := r.exercise(ctx)
	started.Close()
	if err := errors.Join(ctx.Err(), r.history.save(cfg.Dir)); err != nil {
		return nil, err
	}

	after, err := readLogs(started.Peers())
	if err != nil {
		return nil, err
	}
	report.moves, report.snapshots = after.moves-before.moves, after.snapshots-before.snapshots
	report.findings = append(r.history.findings, after.findings...)
	if err := r.judge(ctx, report); err != nil {
		return nil, err
	}
	if report.Verdict() == Pass { // the stores are evidence only of a failure
		for _, p := range started.Peers() {
			err = errors.Join(err, p.Wipe())
		}
		err = errors.Join(err, os.Remove(started.KeyFile()))
	}
	return report, errors.Join(err, os.WriteFile(filepath.Join(cfg.Dir, "report.txt"), []byte(report.text(math.MaxInt)), 0o600))
}

// exercise runs the traffic and the faults, then heals the cluster and reads it
// back. Nothing records once it returns.
func (r *run) exercise(ctx context.Context) *Report {
	ctx, stop := context.WithDeadline(ctx, r.history.began.Add(r.Duration+healPatience))
	defer stop()
	faulting, stopFaults := context.WithDeadline(ctx, r.history.began.Add(r.Duration))
	defer stopFaults()
	docs := r.traffic.documents

	var background, load sync.WaitGroup
	var excused excuses
	background.Go(func() { excused = r.cluster.observe(ctx, docs) })
	for i, doc := range docs {
		background.Go(func() { r.traffic.requester(requesters+len(docs)+i).watch(ctx, doc) })
	}
	for i := range requesters {
		load.Go(func() { r.traffic.requester(i).run(faulting) })
	}
	r.announce("", fmt.Sprintf("%d peers are ready; the seed is %d", r.Peers, r.Seed))()
	in := &injector{
		cluster: r.cluster, documents: docs, web: r.traffic.web, maxPeers: r.Peers + maxGrowth,
		announce: r.announce, losing: make(chan struct{}, 1),
	}
	in.run(ctx, faulting, schedule(r.Seed, r.Faults, r.Duration))
	load.Wait()

	var groups []api.GroupHealth
	if !errors.Is(ctx.Err(), context.Canceled) {
		end := r.announce("", "every fault is lifted")
		groups = r.finish(ctx)
		end()
	}
	report := &Report{cfg: r.Config, history: r.history, healed: r.history.now() - r.Duration, splits: max(0, len(groups)-1)}
	stop()
	background.Wait()
	r.cluster.view(func() {
		r.cluster.noteExits()
		report.peers = len(r.cluster.members)
	})
	for _, g := range groups {
		report.stalls = append(report.stalls, stallsOf(r.history, docs, g.Prefix, excused, r.Duration)...)
	}
	return report
}

func (r *run) announce(fault, what string) (end func()) {
	h := r.history
	e := &event{Fault: fault, What: what, From: h.now()}
	h.note(func() {
		h.events = append(h.events, e)
		fmt.Fprintf(r.Progress, "%5.1fs  %s\n", e.From.Seconds(), e)
	})
	return func() { h.note(func() { e.To = h.now() }) }
}

func (r *run) judge(ctx context.Context, report *Report) error {
	report.findings = append(report.findings, judgeCoverage(r.history.operations, r.Duration)...)
	for _, doc := range r.traffic.documents {
		if err := ctx.Err(); err != nil {
			return err
		}
		findings, order := judgeDocument(r.history, doc, searchPatience)
		report.findings = append(report.findings, findings...)
		if order != nil {
			if err := visualize(r.Dir, doc, order, r.history.events); err != nil {
				return err
			}
		}
	}
	return nil
}

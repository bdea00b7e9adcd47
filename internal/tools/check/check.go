// Package check is the fault checker. It runs real peer processes on loopback,
// drives traffic at them while it injects faults, heals them, and holds all that
// it saw against the promises in docs/guarantees.md.
//
// It knows peers only from outside: by their replies, their logs and their
// exits. The traffic and the rules are those of package trial.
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
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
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
	// There are many requesters, each slow, so that some are free while others
	// wait for a peer that is cut off.
	requesters = 24
	beat       = 50 * time.Millisecond
	// No cluster of a run is large enough to split into more groups than this,
	// so every group has documents.
	documents  = 16
	largeShare = 0.01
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
	trial    *trial.Trial
	timeline *timeline
	cluster  *cluster
	web      *http.Client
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
	r := &run{Config: cfg, cluster: newCluster(started), web: web}
	r.timeline = &timeline{began: time.Now(), progress: cfg.Progress}
	r.trial = trial.New(trial.Config{
		Seed: cfg.Seed, Duration: cfg.Duration, Requesters: requesters, Documents: documents, Beat: beat,
		LargeShare: largeShare, Replicas: replicas, Paths: r.paths,
		OwnPath: func(requester int) trial.OwnPath { return &viaClient{peers: r.cluster.peers, first: requester} },
	})
	r.cluster.trial = r.trial
	r.cluster.admit(started.Peers())
	r.cluster.look(starting, startPatience)
	report := r.exercise(ctx)
	started.Close()
	if err := errors.Join(ctx.Err(), r.save()); err != nil {
		return nil, err
	}

	after, err := readLogs(started.Peers())
	if err != nil {
		return nil, err
	}
	report.moves, report.snapshots = after.moves-before.moves, after.snapshots-before.snapshots
	report.findings = after.findings
	if err := r.judge(ctx, report); err != nil {
		return nil, err
	}
	if report.Verdict() == trial.Pass { // the stores are evidence only of a failure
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
	ctx, stop := context.WithDeadline(ctx, r.timeline.began.Add(r.Duration+healPatience))
	defer stop()
	faulting, stopFaults := context.WithDeadline(ctx, r.timeline.began.Add(r.Duration))
	defer stopFaults()
	docs := r.trial.Documents()

	var background, load sync.WaitGroup
	var excused excuses
	background.Go(func() { excused = r.cluster.observe(ctx, docs) })
	background.Go(func() { r.trial.Watch(ctx) })
	load.Go(func() { r.trial.Load(faulting) })
	r.timeline.announce("", fmt.Sprintf("%d peers are ready; the seed is %d", r.Peers, r.Seed))()
	in := &injector{
		cluster: r.cluster, documents: docs, web: r.web, maxPeers: r.Peers + maxGrowth,
		announce: r.timeline.announce, losing: make(chan struct{}, 1),
	}
	in.run(ctx, faulting, schedule(r.Seed, r.Faults, r.Duration))
	load.Wait()

	var groups []api.GroupHealth
	if !errors.Is(ctx.Err(), context.Canceled) {
		end := r.timeline.announce("", "every fault is lifted")
		groups = r.finish(ctx)
		end()
	}
	report := &Report{cfg: r.Config, healed: r.trial.Now() - r.Duration, splits: max(0, len(groups)-1)}
	stop()
	background.Wait()
	report.operations, report.events = r.trial.Operations(), r.timeline.events
	r.cluster.view(func() {
		r.cluster.noteExits()
		report.peers = len(r.cluster.members)
	})
	for _, g := range groups {
		report.groups = append(report.groups, g.Prefix)
		report.stalls = append(report.stalls, stallsOf(report.operations, docs, g.Prefix, excused, r.Duration)...)
	}
	return report
}

func (r *run) paths() (paths []trial.Path) {
	for _, peer := range r.cluster.peers() {
		paths = append(paths, viaHTTP{peer, r.web})
	}
	return paths
}

func (r *run) judge(ctx context.Context, report *Report) error {
	judged := r.trial.Judge()
	report.findings = slices.Concat(report.findings, judged.Findings, r.trial.Coverage(report.groups...))
	for _, order := range judged.Orders {
		if err := errors.Join(ctx.Err(), r.timeline.visualize(r.Dir, order)); err != nil {
			return err
		}
	}
	return nil
}

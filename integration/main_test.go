//go:build unix

// Package integration tests clusters of real peer processes.
package integration

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

// faultyPeer as the first argument makes this test binary run a peer.
const faultyPeer = "faulty-peer"

// injectedPanic is how a store ends its process when a test fails its disk.
var injectedPanic = regexp.MustCompile(`panic: (.*input/output error|\(\*fs.PathError\))`)

// binary is the ctrm program, installed as the README says.
var binary string

func TestMain(m *testing.M) {
	var err error
	if len(os.Args) > 1 && os.Args[1] == faultyPeer {
		err = faults.Serve(os.Args[2:], os.Stdin, os.Stdout)
	} else {
		err = installAndRun(m)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func installAndRun(m *testing.M) error {
	dir, err := os.MkdirTemp("", "ctrm-bin")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	install := exec.Command("go", "install", "./cmd/ctrm")
	install.Dir, install.Env = "..", append(os.Environ(), "CGO_ENABLED=0", "GOBIN="+dir)
	if err := run(install); err != nil {
		return err
	}
	binary = filepath.Join(dir, "ctrm")
	m.Run()
	return nil
}

// run runs a command, and puts its output in the error if it fails.
func run(cmd *exec.Cmd) error {
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return nil
}

// cluster is a rig.Cluster whose failures end the test.
type cluster struct {
	*rig.Cluster
	t   testing.TB
	ctx context.Context
	dir string
}

type options struct {
	faulty       bool
	replaceAfter time.Duration
	settings     state.Settings
	timeout      time.Duration
	// program, if set, creates the cluster and runs its peers in place of binary.
	program string
}

func faultyCommand(flags ...string) *exec.Cmd {
	return exec.Command(os.Args[0], append([]string{faultyPeer}, flags...)...)
}

func start(t testing.TB, peers int, o options) *cluster {
	t.Helper()
	// Faulty peers run this binary, so under -race they are checked too.
	if testing.Short() && !o.faulty {
		t.Skip("it runs the installed program, and -short is set")
	}
	ctx, cancel := context.WithTimeout(context.Background(), cmp.Or(o.timeout, 2*time.Minute))
	t.Cleanup(cancel)
	c := &cluster{t: t, ctx: ctx, dir: t.TempDir()}
	cfg := rig.Config{Dir: c.dir, Faulty: o.faulty, Settings: o.settings, Command: func(flags ...string) *exec.Cmd {
		if o.faulty {
			return faultyCommand(flags...)
		}
		return c.commandOf(cmp.Or(o.program, binary), append([]string{"serve"}, flags...)...)
	}}
	if o.program != "" {
		cfg.Init = func(dir string) error { return run(c.commandOf(o.program, "init", "--data", dir)) }
	}
	if o.replaceAfter > 0 {
		cfg.Flags = []string{"--replace-after", o.replaceAfter.String()}
	}
	var err error
	c.Cluster, err = rig.Start(ctx, cfg, peers)
	t.Cleanup(func() {
		c.Close()
		for _, p := range c.Peers() {
			log, _ := os.ReadFile(p.LogFile())
			if bytes.Contains(injectedPanic.ReplaceAll(log, nil), []byte("panic:")) || bytes.Contains(log, []byte("DATA RACE")) {
				t.Errorf("%s panicked or raced:\n%s", p.Name, log)
			} else if t.Failed() {
				t.Logf("%s:\n%s", p.Name, log[max(0, len(log)-6000):])
			}
		}
	})
	c.must(err)
	return c
}

func (c *cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *cluster) until(check func() error) {
	c.t.Helper()
	c.must(rig.Until(c.ctx, check))
}

func (c *cluster) await(what string, happened func() bool) {
	c.t.Helper()
	c.until(func() error {
		if happened() {
			return nil
		}
		return fmt.Errorf("still waiting for %s", what)
	})
}

// command runs ctrm far from the source tree.
func (c *cluster) command(args ...string) *exec.Cmd { return c.commandOf(binary, args...) }

func (c *cluster) commandOf(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(c.ctx, program, args...)
	cmd.Dir = c.dir
	return cmd
}

// ctrm runs a client command at a peer and returns its output.
func (c *cluster) ctrm(p *rig.Peer, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := c.command(append(args, "--server", p.URL())...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("ctrm %s: %w: %s", args[0], err, &stderr)
	}
	return string(output), err
}

func (c *cluster) client(peers ...*rig.Peer) *client.Client {
	c.t.Helper()
	var urls []string
	for _, p := range peers {
		urls = append(urls, p.URL())
	}
	cl, err := client.New(urls)
	c.must(err)
	c.t.Cleanup(func() { _ = cl.Close() })
	return cl
}

func (c *cluster) id(p *rig.Peer) string {
	c.t.Helper()
	id, err := p.ID(c.ctx)
	c.must(err)
	return id
}

func (c *cluster) byID(id string) *rig.Peer {
	for _, p := range c.Running() {
		if own, _ := p.ID(c.ctx); own == id {
			return p
		}
	}
	return nil
}

func (c *cluster) add() *rig.Peer {
	c.t.Helper()
	p, err := c.Add()
	c.must(err)
	c.must(p.WaitReady(c.ctx))
	return p
}

func (c *cluster) restart(peers ...*rig.Peer) {
	c.t.Helper()
	for _, p := range peers {
		c.must(p.Start())
	}
	for _, p := range peers {
		c.must(p.WaitReady(c.ctx))
	}
}

// responsible returns the responsible peer of a document's group, and the other
// running peers.
func (c *cluster) responsible(name string) (leader *rig.Peer, others []*rig.Peer) {
	c.t.Helper()
	cl := c.client(c.Running()...)
	defer cl.Close()
	c.until(func() error {
		group, err := cl.Locate(c.ctx, name)
		if leader = c.byID(group.Responsible); err == nil && leader == nil {
			err = fmt.Errorf("%q is responsible and is not running", group.Responsible)
		}
		return err
	})
	return leader, slices.DeleteFunc(c.Running(), func(p *rig.Peer) bool { return p == leader })
}

// holds reports whether a peer has a replica of its own.
func (c *cluster) holds(p *rig.Peer) (groups int, err error) {
	var status api.Status
	err = p.Get(c.ctx, "/v1/status", &status)
	return len(status.Groups), err
}

func (c *cluster) load(cfg workload.Config) *workload.Load {
	c.t.Helper()
	if cfg.URLs == nil {
		cfg.URLs = c.URLs
	}
	load := workload.Start(c.ctx, cfg)
	c.t.Cleanup(load.Stop)
	c.must(load.Advance(c.ctx, 2))
	return load
}

func (c *cluster) finish(load *workload.Load) {
	c.t.Helper()
	c.must(load.Advance(c.ctx, 2))
	updates, err := load.Finish(c.ctx)
	c.must(err)
	c.t.Logf("%d updates checked; %d requests failed and were repeated", updates, len(load.Failures()))
}

// crashed waits until a faulty peer has killed itself at its step.
func (c *cluster) crashed(p *rig.Peer, step state.Step) {
	c.t.Helper()
	_ = p.Wait(c.ctx) // the log tells how it ended
	if !c.logged(p, fmt.Sprintln(faults.Crashed, step)) {
		c.t.Fatalf("%s did not crash at %s", p.Name, step)
	}
	c.must(p.Order(faults.Order{}))
}

func (c *cluster) logged(p *rig.Peer, text string) bool {
	log, err := os.ReadFile(p.LogFile())
	c.must(err)
	return bytes.Contains(log, []byte(text))
}

// metric returns one series from a peer's /metrics.
func (c *cluster) metric(p *rig.Peer, series string) float64 {
	c.t.Helper()
	text, err := p.Fetch(c.ctx, "/metrics")
	c.must(err)
	_, rest, found := strings.Cut(string(text), "\n"+series+" ")
	if !found {
		c.t.Fatalf("%s has no metric %s", p.Name, series)
	}
	var value float64
	_, err = fmt.Sscan(rest, &value)
	c.must(err)
	return value
}

package rig

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
)

// Peer is a data directory, with the process that runs on it, if any.
type Peer struct {
	Name, Dir string
	cluster   *Cluster
	flags     []string

	mu           sync.Mutex
	listen, http string
	moved        bool // the directory does not know these addresses yet
	id           string
	command      func(flags ...string) *exec.Cmd
	faulty       bool
	order        faults.Order
	process      *process
}

type process struct {
	cmd           *exec.Cmd
	orders        io.Writer
	confirmations *bufio.Reader
	exited        chan struct{}
	err           error
}

// Move gives the peer new addresses for its next start.
func (p *Peer) Move() error {
	listen, err1 := FreeAddress()
	web, err2 := FreeAddress()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.listen, p.http, p.moved = listen, web, true
	return errors.Join(err1, err2)
}

// Install gives the peer another program for its next start. The arguments are
// as Command and Faulty in Config.
func (p *Peer) Install(command func(flags ...string) *exec.Cmd, faulty bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.command, p.faulty = command, faulty
}

// Wipe empties the directory of a peer that is not running.
func (p *Peer) Wipe() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.id, p.moved = "", true
	return os.RemoveAll(p.Dir)
}

// WipeStore deletes the replicas of a peer that is not running, and leaves it
// its identity.
func (p *Peer) WipeStore() error { return os.RemoveAll((&datadir.Dir{Path: p.Dir}).Store()) }

// URL returns the peer's HTTP address.
func (p *Peer) URL() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return "http://" + p.http
}

// Listen returns the peer's address for other peers.
func (p *Peer) Listen() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.listen
}

// LogFile returns the path of the output of all the peer's runs.
func (p *Peer) LogFile() string { return p.Dir + ".log" }

// Join starts the peer with the key and the addresses of the running peers.
func (p *Peer) Join(flags ...string) error {
	flags = append(flags, "--key-file", p.cluster.KeyFile())
	for _, url := range p.cluster.URLs() {
		flags = append(flags, "--join", url)
	}
	return p.Start(flags...)
}

// Start starts the process. It passes addresses only while the peer may not
// have stored them, so a restart gets no more than its directory.
func (p *Peer) Start(flags ...string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	flags = slices.Concat([]string{"--data", p.Dir}, p.cluster.cfg.Flags, p.flags, flags)
	if p.moved {
		flags = append(flags, "--listen", p.listen, "--http", p.http)
	}
	log, err := os.OpenFile(p.LogFile(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	run := &process{cmd: p.command(flags...), exited: make(chan struct{})}
	run.cmd.Stderr = log
	if p.faulty {
		run.cmd.SysProcAttr = tether()
		var output io.Reader
		if run.orders, err = run.cmd.StdinPipe(); err == nil {
			output, err = run.cmd.StdoutPipe()
		}
		if err != nil {
			return err
		}
		run.confirmations = bufio.NewReader(output)
	}
	if err := run.cmd.Start(); err != nil {
		return fmt.Errorf("start %s: %w", p.Name, err)
	}
	go func() {
		run.err = run.cmd.Wait()
		close(run.exited)
	}()
	p.process = run
	if p.faulty {
		return p.sendOrder()
	}
	return nil
}

// Order sets the faults of a faulty peer, for this run and later ones. The
// process must not be paused.
func (p *Peer) Order(order faults.Order) error {
	running := p.Running()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.order = order; !running {
		return nil
	}
	return p.sendOrder()
}

// orderPatience is how long a process may take to confirm an order. One that
// takes longer is killed, which ends the wait.
const orderPatience = 30 * time.Second

func (p *Peer) sendOrder() error {
	hung := p.process.cmd.Process
	defer time.AfterFunc(orderPatience, func() { _ = hung.Kill() }).Stop()
	err := json.NewEncoder(p.process.orders).Encode(p.order)
	if err == nil {
		_, err = p.process.confirmations.ReadString('\n')
	}
	if err != nil {
		return fmt.Errorf("give %s an order: %w", p.Name, err)
	}
	return nil
}

func (p *Peer) current() *process {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.process
}

// Running reports whether the peer has a process.
func (p *Peer) Running() bool {
	run := p.current()
	if run == nil {
		return false
	}
	select {
	case <-run.exited:
		return false
	default:
		return true
	}
}

// PID returns the ID of the peer's latest process.
func (p *Peer) PID() int { return p.current().cmd.Process.Pid }

// Signal sends a signal to the peer's process.
func (p *Peer) Signal(signal os.Signal) error { return p.current().cmd.Process.Signal(signal) }

// Wait waits for the process to end, and returns an *exec.ExitError unless it
// ended well.
func (p *Peer) Wait(ctx context.Context) error {
	run := p.current()
	select {
	case <-run.exited:
		return run.err
	case <-ctx.Done():
		return fmt.Errorf("%s is still running: %w", p.Name, ctx.Err())
	}
}

// Kill kills the peers' processes, all at once, and waits for them.
func Kill(peers ...*Peer) {
	for _, p := range peers {
		if p.Running() {
			_ = p.Signal(os.Kill) // it may just have ended
		}
	}
	for _, p := range peers {
		if run := p.current(); run != nil {
			<-run.exited
		}
	}
}

// WaitReady waits until the peer says that it is ready.
func (p *Peer) WaitReady(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	return Until(ctx, func() error {
		if !p.Running() {
			defer cancel()
			return fmt.Errorf("%s has ended (%w); see %s", p.Name, p.Wait(ctx), p.LogFile())
		}
		if _, err := p.ID(ctx); err != nil {
			return err
		}
		_, err := p.Fetch(ctx, "/readyz")
		return err
	})
}

// ID returns the peer's name in the overlay, asking it if need be.
func (p *Peer) ID(ctx context.Context) (string, error) {
	p.mu.Lock()
	id, moved := p.id, p.moved
	p.mu.Unlock()
	if id != "" && !moved {
		return id, nil
	}
	var status api.Status
	if err := p.Get(ctx, "/v1/status", &status); err != nil {
		return id, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.id, p.moved = status.Peer, false
	return p.id, nil
}

var web = &http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// Fetch returns the body of a GET that must succeed.
func (p *Peer) Fetch(ctx context.Context, path string) ([]byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, p.URL()+path, nil)
	if err != nil {
		return nil, err
	}
	resp, err := web.Do(req)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p.Name, err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: GET %s: %s", p.Name, path, body)
	}
	return body, err
}

// Get decodes the JSON that a GET returns.
func (p *Peer) Get(ctx context.Context, path string, into any) error {
	body, err := p.Fetch(ctx, path)
	if err != nil {
		return err
	}
	return json.Unmarshal(body, into)
}

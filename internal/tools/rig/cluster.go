// Package rig runs clusters of real peer processes on loopback, for tests and
// for the checker. It knows peers only by their command line and HTTP API.
package rig

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Config describes a cluster.
type Config struct {
	// Dir receives each peer's data directory and log.
	Dir string
	// Command returns the command that runs a peer with the flags of serve.
	Command func(flags ...string) *exec.Cmd
	// Faulty says that the command runs faults.Serve, and takes orders.
	Faulty bool
	// Flags are passed at every start.
	Flags []string
	// OwnFlags, if set, gives more of them for a peer, counted from 0.
	OwnFlags func(peer int) []string
	Settings state.Settings
	// Init, if set, makes the first peer's directory, and Settings is not used.
	Init func(dir string) error
}

func (cfg Config) initialise(dir string) error {
	if cfg.Init != nil {
		return cfg.Init(dir)
	}
	_, err := peer.Init(dir, cfg.Settings, nil)
	return err
}

// Cluster is a set of peer processes. It is safe for concurrent use.
type Cluster struct {
	cfg Config

	mu    sync.Mutex
	peers []*Peer
}

// Start creates a cluster of n peers and waits until all are ready. The caller
// must Close it even if that fails.
func Start(ctx context.Context, cfg Config, n int) (*Cluster, error) {
	c := &Cluster{cfg: cfg}
	first, err := c.New()
	if err != nil {
		return c, err
	}
	if err := cfg.initialise(first.Dir); err != nil {
		return c, err
	}
	key, err := datadir.ReadKey(datadir.ClusterKeyPath(first.Dir))
	if err == nil {
		// The key must outlast the first peer's directory.
		err = (&datadir.Dir{Path: cfg.Dir}).SaveClusterKey(key)
	}
	if err == nil {
		err = first.Start()
	}
	for i := 1; i < n && err == nil; i++ {
		_, err = c.Add()
	}
	for _, p := range c.Peers() {
		if err == nil {
			err = p.WaitReady(ctx)
		}
	}
	return c, err
}

// KeyFile returns the path of the cluster's secret.
func (c *Cluster) KeyFile() string { return datadir.ClusterKeyPath(c.cfg.Dir) }

// New returns a peer with a directory and addresses, which is not started.
func (c *Cluster) New() (*Peer, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := &Peer{Name: fmt.Sprint("peer", len(c.peers)+1), cluster: c, command: c.cfg.Command, faulty: c.cfg.Faulty}
	p.Dir = filepath.Join(c.cfg.Dir, p.Name)
	if c.cfg.OwnFlags != nil {
		p.flags = c.cfg.OwnFlags(len(c.peers))
	}
	c.peers = append(c.peers, p)
	return p, p.Move()
}

// Add starts a new peer that joins the running ones.
func (c *Cluster) Add() (*Peer, error) {
	p, err := c.New()
	if err != nil {
		return nil, err
	}
	return p, p.Join()
}

// Peers returns every peer that the cluster has had, in order.
func (c *Cluster) Peers() []*Peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.peers)
}

// Running returns the peers whose processes have not ended.
func (c *Cluster) Running() []*Peer {
	return slices.DeleteFunc(c.Peers(), func(p *Peer) bool { return !p.Running() })
}

// URLs returns the HTTP addresses of the running peers.
func (c *Cluster) URLs() []string {
	var urls []string
	for _, p := range c.Running() {
		urls = append(urls, p.URL())
	}
	return urls
}

// Close kills every process.
func (c *Cluster) Close() { Kill(c.Peers()...) }

// Until polls check until it succeeds, and returns its last error if ctx ends.
func Until(ctx context.Context, check func() error) error {
	var last error
	for {
		err := check()
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if !notify.Sleep(ctx, 50*time.Millisecond, nil) {
			return errors.Join(ctx.Err(), last)
		}
	}
}

var givenPorts sync.Map

// FreeAddress returns a loopback address on which nothing listens. Its port is
// below those that systems give to outgoing connections, so it stays free while
// a peer is down.
func FreeAddress() (string, error) {
	var err error
	for range 100 {
		address := fmt.Sprint("127.0.0.1:", 10_000+rand.IntN(22_000))
		if _, given := givenPorts.LoadOrStore(address, true); given {
			continue
		}
		var listener net.Listener
		if listener, err = net.Listen("tcp", address); err == nil {
			return address, listener.Close()
		}
	}
	return "", fmt.Errorf("find a free port: %w", err)
}

// Package devcluster runs a cluster of real peers inside one process, for
// trying things out and for tests. It owns the peers' directories and HTTP
// addresses, and stops, restarts and adds peers for the console. It knows nothing
// of flags or output.
package devcluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm"
)

const (
	// DefaultPeers is the size of a new cluster.
	DefaultPeers = 3
	// MaxPeers bounds the size, since every peer has a store and a network stack.
	MaxPeers = 64
	// DefaultHTTP is where the first peer serves clients.
	DefaultHTTP = "127.0.0.1:7400"

	startTimeout = 2 * time.Minute
	keyFile      = "cluster.key"
)

// Config describes a cluster. The zero value is a temporary one.
type Config struct {
	// Peers is the number of peers; 0 means as many as Dir holds, or DefaultPeers.
	Peers int
	// Dir holds a directory for each peer. If it is empty, the data is
	// temporary and Close removes it.
	Dir string
	// HTTP is the first peer's address for clients. The others take the ports
	// after it, or any free one. With port 0 all of them take free ones.
	HTTP string
	// Insecure and AllowOrigins are passed to every peer, and count only for
	// this run.
	Insecure     bool
	AllowOrigins []string
	// Logger may be nil.
	Logger *zap.Logger
}

// Cluster is a running cluster.
type Cluster struct {
	cfg       Config
	dir       string
	temporary bool

	// closing ends as Close begins.
	closing context.Context
	close   context.CancelFunc
	// turn lets one peer start or stop at a time, so that each one that starts
	// is given the addresses of all that run.
	turn sync.Mutex
	// changes are the starts and stops that buttons have asked for.
	changes sync.WaitGroup

	mu      sync.Mutex // guards members and their fields
	members []*member

	stopped  chan struct{}
	stopOnce sync.Once
	watchers sync.WaitGroup
}

// Start creates or restarts a cluster, and returns once every peer is ready.
// ctx bounds only the start.
func Start(ctx context.Context, cfg Config) (*Cluster, error) {
	cfg.HTTP, cfg.Logger = cmp.Or(cfg.HTTP, DefaultHTTP), cmp.Or(cfg.Logger, zap.NewNop())
	c := &Cluster{cfg: cfg, dir: cfg.Dir, temporary: cfg.Dir == "", stopped: make(chan struct{})}
	if c.temporary {
		var err error
		if c.dir, err = os.MkdirTemp("", "ctrm-dev-"); err != nil {
			return nil, fmt.Errorf("create a temporary data directory: %w", err)
		}
	}
	c.closing, c.close = context.WithCancel(context.Background())
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	if err := c.start(ctx); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context) error {
	if err := c.startAll(ctx); err != nil {
		return err
	}
	// Only now, because after a restart none is ready until a majority runs.
	for i, peer := range c.Peers() {
		if err := peer.WaitReady(ctx); err != nil {
			return fmt.Errorf("wait for %s to be ready: %w", peerName(i), err)
		}
	}
	return nil
}

func (c *Cluster) startAll(ctx context.Context) error {
	c.turn.Lock()
	defer c.turn.Unlock()
	n, err := c.prepare(c.cfg.Peers)
	if err != nil {
		return err
	}
	c.mu.Lock()
	for range n {
		c.enrol()
	}
	members := c.members
	c.mu.Unlock()
	for _, m := range members {
		if err := c.run(ctx, m); err != nil {
			return fmt.Errorf("start %s: %w", m.name, err)
		}
	}
	return nil
}

// prepare lays out the directories, creates the cluster if it is new, and
// returns the number of peers to run.
func (c *Cluster) prepare(wanted int) (int, error) {
	if exists(filepath.Join(c.dir, keyFile)) {
		return 0, fmt.Errorf("%s is the data directory of a single peer; run it with \"ctrm serve\", or give another directory", c.dir)
	}
	have := 0
	for exists(c.peerDir(have)) {
		have++
	}
	n := cmp.Or(wanted, have, DefaultPeers)
	if n < have {
		return 0, fmt.Errorf("%s holds a cluster of %d peers, and %d of them may lack a majority; run all %d, or give another directory", c.dir, have, n, have)
	}
	// All at once, so that a start that fails midway does not shrink the next.
	for i := range n {
		if err := os.MkdirAll(c.peerDir(i), 0o700); err != nil {
			return 0, fmt.Errorf("create the data directory: %w", err)
		}
	}
	if exists(filepath.Join(c.peerDir(0), keyFile)) {
		return n, nil
	}
	_, err := ctrm.Init(c.peerDir(0), ctrm.InitOptions{})
	return n, err
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func peerName(i int) string { return "peer" + strconv.Itoa(i+1) }

func (c *Cluster) peerDir(i int) string { return filepath.Join(c.dir, peerName(i)) }

// httpAddress returns the address of peer i. The first never moves, since
// clients expect it where it was asked for.
func httpAddress(first string, i int) string {
	host, port, err := net.SplitHostPort(first)
	if i == 0 || err != nil {
		return first
	}
	if n, _ := strconv.Atoi(port); n > 0 {
		next := net.JoinHostPort(host, strconv.Itoa(n+i))
		if probe, err := net.Listen("tcp", next); err == nil && probe.Close() == nil {
			return next
		}
	}
	return net.JoinHostPort(host, "0")
}

// Dir returns the directory that holds the peers' data.
func (c *Cluster) Dir() string { return c.dir }

// Peers returns the latest run of each peer, in the order of their directories.
func (c *Cluster) Peers() []*ctrm.Peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	var peers []*ctrm.Peer
	for _, m := range c.members {
		if m.peer != nil {
			peers = append(peers, m.peer)
		}
	}
	return peers
}

// Done is closed once any peer has halted or been closed, other than by a
// button of the console.
func (c *Cluster) Done() <-chan struct{} { return c.stopped }

// Close stops the peers, removes temporary data, and returns their faults.
func (c *Cluster) Close() error {
	c.mu.Lock()
	c.close() // under the lock, so that no change begins after it
	c.mu.Unlock()
	c.changes.Wait()

	errs := make([]error, len(c.members))
	var closing sync.WaitGroup
	for i, m := range c.members {
		closing.Go(func() {
			if m.peer != nil {
				if err := m.peer.Close(); err != nil {
					errs[i] = fmt.Errorf("%s: %w", m.name, err)
				}
			}
			if m.door != nil {
				m.door.close()
			}
		})
	}
	closing.Wait()
	c.watchers.Wait()
	c.stopOnce.Do(func() { close(c.stopped) })
	if c.temporary {
		errs = append(errs, os.RemoveAll(c.dir))
	}
	return errors.Join(errs...)
}

// Package live runs real peers in one process, on loopback with injected
// latency, and counts what they send. The shipped CTRM and the baselines use
// the same peers' overlays, one protocol at a time. It knows nothing of
// experiments, and its peers do not depart.
package live

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
)

const (
	// MaxPeers is the size of the largest live network.
	MaxPeers = 64
	// replaceAfter is far below the product's default, so that groups split and
	// move within seconds. It has no bearing on a settled cluster.
	replaceAfter = time.Second
	// growTimeout bounds one Grow.
	growTimeout = 3 * time.Minute
)

// Cluster is a set of real peers. Their stores are in memory.
type Cluster struct {
	dir      string
	replicas int
	links    faults.Links
	meter    meter
	members  []*member
	groups   []api.Group
	restless bool
	services int // opened for baselines so far
}

type member struct {
	*peer.Peer
	// overlay counts nothing by itself.
	overlay directory.Overlay
	point   keyspace.Point
}

// New returns a cluster with no peers yet, which must be closed.
func New(replicas int) (*Cluster, error) {
	dir, err := os.MkdirTemp("", "ctrm-compare-")
	if err != nil {
		return nil, fmt.Errorf("create a directory for live peers: %w", err)
	}
	return &Cluster{dir: dir, replicas: replicas}, nil
}

// Restless reports whether any Grow ended while members were still moving.
func (c *Cluster) Restless() bool { return c.restless }

// SetLatency delays all that is sent from now on.
func (c *Cluster) SetLatency(oneWay time.Duration) { c.links.Set(nil, oneWay) }

// Grow adds peers until there are n, and waits until the groups have settled.
func (c *Cluster) Grow(ctx context.Context, n int) error {
	ctx, cancel := context.WithTimeout(ctx, growTimeout)
	defer cancel()
	c.SetLatency(0)
	for len(c.members) < n {
		if err := c.add(ctx); err != nil {
			return fmt.Errorf("start live peer %d: %w", len(c.members)+1, err)
		}
	}
	if err := c.settle(ctx); err != nil {
		return err
	}
	for _, m := range c.members {
		if err := m.WaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) add(ctx context.Context) (err error) {
	m := &member{}
	cfg := peer.Config{
		Dir: filepath.Join(c.dir, strconv.Itoa(len(c.members))), Listen: "127.0.0.1:0", DisableHTTP: true, ReplaceAfter: replaceAfter,
		Hooks: peer.Hooks{FS: vfs.NewMem(), WrapLink: c.links.Wrap, WrapOverlay: func(o directory.Overlay) directory.Overlay {
			m.overlay = o
			return &metered{Overlay: o, meter: &c.meter, lookups: &c.meter.background}
		}},
	}
	if len(c.members) == 0 {
		_, err = peer.Init(cfg.Dir, state.Settings{Replicas: c.replicas}, cfg.FS)
	} else {
		cfg.Join, cfg.KeyFile = c.members[len(c.members)/2].Addresses(), datadir.ClusterKeyPath(filepath.Join(c.dir, "0"))
	}
	if err == nil {
		m.Peer, err = peer.Start(ctx, cfg)
	}
	if err == nil {
		m.point, c.members = dht.PointOf(m.ID()), append(c.members, m)
	}
	return err
}

// settle waits until the holders of every group agree on it, all its members
// vote, and nothing has changed for longer than any move takes to fall due. On
// a busy machine false suspicions keep members moving, so after a while it takes
// the first moment at which the groups are whole.
func (c *Cluster) settle(ctx context.Context) error {
	const poll, quiet, patience = 200 * time.Millisecond, 5 * replaceAfter / 2, 40 * time.Second
	var last string
	began := time.Now()
	for since := time.Now(); notify.Sleep(ctx, poll, nil); {
		groups, whole := c.survey(ctx)
		if now := fmt.Sprint(groups); !whole || now != last {
			last, since = now, time.Now()
		}
		if settled := time.Since(since) >= quiet; whole && (settled || time.Since(began) > patience) {
			c.groups, c.restless = groups, c.restless || !settled
			return nil
		}
	}
	return fmt.Errorf("%d live peers did not settle; the machine may be too busy for so many: %w", len(c.members), ctx.Err())
}

func (c *Cluster) survey(ctx context.Context) (groups []api.Group, whole bool) {
	byPrefix := map[string]api.Group{}
	for _, m := range c.members {
		resp, err := m.Do(ctx, &api.Request{Op: api.OpStatus})
		if err != nil {
			return nil, false
		}
		for _, g := range resp.Status.Groups {
			other, seen := byPrefix[g.Prefix]
			if seen && (other.Responsible != g.Responsible || !slices.Equal(other.Members, g.Members)) ||
				g.Responsible == "" || len(g.Members) != min(c.replicas, len(c.members)) ||
				slices.ContainsFunc(g.Members, func(m api.Member) bool { return !m.Voter }) {
				return nil, false
			}
			byPrefix[g.Prefix] = g
		}
	}
	return slices.SortedFunc(maps.Values(byPrefix), func(a, b api.Group) int { return cmp.Compare(a.Prefix, b.Prefix) }), true
}

// Close stops the peers and removes their directories.
func (c *Cluster) Close() error {
	c.SetLatency(0)
	errs := make([]error, len(c.members))
	parallel(len(c.members), func(i int) { errs[i] = c.members[i].Close() })
	return errors.Join(append(errs, os.RemoveAll(c.dir))...)
}

func parallel(n int, task func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { task(i) })
	}
	wg.Wait()
}

// clock is the part of a testbed.Bed that is the same for every protocol.
type clock struct {
	ctx   context.Context
	began time.Time
}

func (c clock) Now() time.Duration             { return time.Since(c.began) }
func (c clock) Sleep(d time.Duration)          { notify.Sleep(c.ctx, d, nil) }
func (clock) Parallel(n int, task func(i int)) { parallel(n, task) }

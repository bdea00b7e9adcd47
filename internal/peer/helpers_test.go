package peer_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// cluster is real peers in this process, on links that the test controls.
type cluster struct {
	t     testing.TB
	ctx   context.Context
	dir   string
	nodes []*node
	// tune, if set, adjusts each new peer.
	tune func(*peer.Config)
}

type node struct {
	*peer.Peer
	cfg   peer.Config
	links faults.Links
	logs  *observer.ObservedLogs
	up    bool
}

func newCluster(t testing.TB, size int, settings state.Settings, tune func(*peer.Config)) *cluster {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 4*time.Minute)
	t.Cleanup(cancel)
	c := &cluster{t: t, ctx: ctx, dir: t.TempDir(), tune: tune}
	t.Cleanup(c.close)
	first := c.newNode()
	_, err := peer.Init(first.cfg.Dir, settings, first.cfg.FS)
	c.must(err)
	c.start(first)
	for range size - 1 {
		c.add()
	}
	c.ready(c.nodes...)
	return c
}

func (c *cluster) close() {
	for _, n := range c.nodes {
		n.links.Set(nil, 0)
	}
	for i, n := range c.nodes {
		if n.up {
			c.stop(n)
		}
		if c.t.Failed() && len(c.nodes) < 10 {
			for _, entry := range n.logs.All() {
				c.t.Log(i, entry.Time.Format("04:05.000"), entry.Message, entry.ContextMap())
			}
		}
	}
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

func (c *cluster) newNode() *node {
	core, logs := observer.New(zap.InfoLevel)
	listen, err1 := rig.FreeAddress()
	web, err2 := rig.FreeAddress()
	c.must(errors.Join(err1, err2))
	n := &node{logs: logs, cfg: peer.Config{
		Dir: filepath.Join(c.dir, fmt.Sprint(len(c.nodes))), Listen: listen, HTTP: web, Logger: zap.New(core),
	}}
	n.cfg.WrapLink = n.links.Wrap
	if c.tune != nil {
		c.tune(&n.cfg)
	}
	c.nodes = append(c.nodes, n)
	return n
}

func (c *cluster) add() *node {
	c.t.Helper()
	through, n := c.running()[0], c.newNode()
	n.cfg.Join, n.cfg.KeyFile = through.Addresses(), datadir.ClusterKeyPath(through.cfg.Dir)
	c.start(n)
	return n
}

func (c *cluster) start(nodes ...*node) {
	c.t.Helper()
	for _, n := range nodes {
		var err error
		n.Peer, err = peer.Start(c.ctx, n.cfg)
		c.must(err)
		n.up = true
	}
}

func (c *cluster) ready(nodes ...*node) {
	c.t.Helper()
	for _, n := range nodes {
		c.must(n.WaitReady(c.ctx))
	}
}

func (c *cluster) stop(nodes ...*node) {
	c.t.Helper()
	for _, n := range nodes {
		n.up = false
		if err := n.Close(); err != nil {
			c.t.Error(err)
		}
	}
}

func (c *cluster) running() []*node {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return !n.up })
}

func (c *cluster) urls() (urls []string) {
	for _, n := range c.running() {
		urls = append(urls, n.URL())
	}
	return urls
}

// roles returns the responsible peer of "doc" as the given peer sees it, and the
// other running peers.
func (c *cluster) roles(at *node) (leader *node, others []*node) {
	c.t.Helper()
	c.until(func() error {
		group, err := at.Client().Locate(c.ctx, "doc")
		others = nil
		for _, n := range c.running() {
			if n.ID() == group.Responsible {
				leader = n
			} else {
				others = append(others, n)
			}
		}
		if err == nil && leader == nil {
			err = errors.New("no running peer is responsible")
		}
		return err
	})
	return leader, others
}

// separate holds all traffic between two sides.
func separate(one, other []*node) {
	ids := func(nodes []*node) (ids []string) {
		for _, n := range nodes {
			ids = append(ids, n.ID())
		}
		return ids
	}
	for _, n := range one {
		n.links.Set(ids(other), 0)
	}
	for _, n := range other {
		n.links.Set(ids(one), 0)
	}
}

func (c *cluster) heal() {
	for _, n := range c.nodes {
		n.links.Set(nil, 0)
	}
}

// try makes one request at a peer, which gives up after half a second.
func (c *cluster) try(n *node, req api.Request) (*api.Response, error) {
	req.WaitMillis = 500
	return n.Do(c.ctx, &req)
}

func (c *cluster) put(n *node, patch string) uint64 {
	c.t.Helper()
	commit, err := n.Client().Append(c.ctx, "doc", []byte(patch))
	c.must(err)
	return commit.First
}

func update(key, patch string) api.Request {
	return api.Request{Op: api.OpUpdate, Name: "doc", Key: key, Patches: [][]byte{[]byte(patch)}}
}

func (n *node) logged(message string) int { return n.logs.FilterMessage(message).Len() }

// Package core is a peer without its sockets and its data directory: the store,
// the groups in it, the directory and the router, on any overlay and any file
// system. A real peer and the simulation both run it.
package core

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/peer/route"
	"github.com/ctrm-project/ctrm/internal/peer/survey"
	"github.com/ctrm-project/ctrm/internal/state"
)

// readyTimeout keeps a readiness probe from waiting out a whole failover.
const readyTimeout = time.Second

// Config is what a Core needs.
type Config struct {
	// Groups lacks Life, Store, Directory and OnFault, which the Core supplies.
	Groups group.Config
	// FS and Path are where the store is. A nil FS is the real one.
	FS   vfs.FS
	Path string
	// Own is what a survey tells of this peer that never changes.
	Own api.PeerHealth
	// Alone reports whether the peer knows of no other to rebuild from.
	Alone func() bool
	// Halt is told of a fault after which the Core must be closed. It must not block.
	Halt func(error)
}

// Core serves the requests that enter at one peer, and its part in the groups.
type Core struct {
	id        string
	directory *directory.Directory
	holder    *holder
	router    *route.Router
	surveyor  *survey.Surveyor

	stop       context.CancelFunc
	supervised chan struct{}
}

// Start opens or creates the store, and takes part in the overlay's groups.
func Start(cfg Config) (*Core, error) {
	overlay := cfg.Groups.Overlay
	c := &Core{id: overlay.ID(), directory: directory.New(overlay), supervised: make(chan struct{})}
	cfg.Groups.Directory = c.directory
	c.holder = &holder{cfg: cfg.Groups, fs: cmp.Or(cfg.FS, vfs.Default), path: cfg.Path, alone: cfg.Alone}
	if err := c.holder.open(); err != nil {
		c.directory.Close()
		return nil, err
	}
	c.router = route.New(c.id, overlay, c.holder, c.directory)
	c.surveyor = survey.New(overlay, c.directory, cfg.Own, c.holder)
	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	go func() {
		defer close(c.supervised)
		if err := c.holder.supervise(ctx); err != nil {
			cfg.Halt(err)
		}
	}()
	return c, nil
}

// Close stops the Core at once. Call HandOver first to spare the groups an election.
func (c *Core) Close() error {
	c.stop()
	<-c.supervised
	err := c.holder.close()
	c.surveyor.Close()
	c.router.Close()
	c.directory.Close()
	return err
}

// HandOver passes on each responsibility that another member can take.
func (c *Core) HandOver(ctx context.Context) {
	c.holder.use(func(host *group.Host) { host.HandOver(ctx) })
}

// Leave returns once the groups have replaced this peer.
func (c *Core) Leave(ctx context.Context) error {
	var err error = errNoStore
	c.holder.use(func(host *group.Host) { err = host.Leave(ctx) })
	return err
}

// Report describes this peer's replicas.
func (c *Core) Report() state.Report { return c.holder.Report() }

// Survey returns all the peers and groups that this peer can find.
func (c *Core) Survey(ctx context.Context) ([]api.PeerHealth, []api.GroupHealth) {
	return c.surveyor.Survey(ctx)
}

// Do serves a checked request about documents, or about lost groups.
func (c *Core) Do(ctx context.Context, req *api.Request) (*api.Response, error) {
	switch req.Op {
	case api.OpLostGroups:
		return &api.Response{Recoveries: c.surveyor.LostGroups(ctx)}, nil
	case api.OpRecover:
		return &api.Response{}, c.surveyor.Recover(ctx, req.Prefix, req.Keeper)
	case api.OpWatch:
		return nil, api.Errorf(api.Invalid, "a watch is a stream, not a single request")
	default:
		return c.router.Do(ctx, req)
	}
}

// Watch serves a checked watch, as api.Service describes it.
func (c *Core) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	return c.router.Watch(ctx, req, to)
}

// Ready succeeds once the group around the peer's own place in the hash space
// answers it, its replicas have caught up, and it has its vote wherever it is due
// one. So peers that are all ready can lose one.
func (c *Core) Ready(ctx context.Context) error {
	if c.Report().DiskStuck {
		return api.Errorf(api.Unavailable, "the disk is stuck: a write to the store has not finished; check the device")
	}
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	point, locate := dht.PointOf(c.id), &api.Request{Op: api.OpLocate}
	answer, err := c.router.Send(ctx, state.Task{Point: point, Request: locate})
	if err != nil {
		return err
	}
	voters := slices.DeleteFunc(slices.Clone(answer.Response.Group.Members), func(m api.Member) bool { return !m.Voter })
	votes := slices.Contains(voters, api.Member{Peer: c.id, Voter: true})
	if desc := c.directory.Find(point); desc == nil || len(voters) < desc.Replicas && !votes {
		return api.Errorf(api.Unavailable, "the group is short of voters, and this peer is not one yet")
	}
	for _, desc := range c.Report().Held {
		if _, err := c.holder.Serve(ctx, state.Task{Point: desc.Prefix.Anchor, Request: locate}); err != nil {
			return api.Errorf(api.Unavailable, "the replica of group %q is not up to date: %v", desc.Prefix, err)
		}
	}
	if votes && len(c.Report().Held) == 0 {
		return api.Errorf(api.Unavailable, "the peer is fetching its replica")
	}
	return nil
}

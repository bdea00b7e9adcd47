package core

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

var ownerKey = store.Local.Text("owner")

// owner is made with a store. Its life is part of the peer's ID as a member, so
// a peer that has lost its store is never mistaken for the member that it was.
type owner struct {
	Peer string `codec:"peer"`
	Life string `codec:"life"`
}

func openStore(fs vfs.FS, path, peer string, logger *zap.Logger) (db *store.Store, life string, err error) {
	if db, err = store.Open(fs, path, logger); err != nil {
		return nil, "", err
	}
	o := owner{Peer: peer, Life: rand.Text()[:12]}
	found, err := db.Load(ownerKey, &o)
	if err == nil && !found {
		err = db.Save(ownerKey, &o)
	}
	if err == nil && o.Peer != peer {
		err = fmt.Errorf("%s is the store of another peer, %s; stores cannot be moved between directories", path, o.Peer)
	}
	if err != nil {
		return nil, "", errors.Join(err, db.Close())
	}
	return db, o.Life, nil
}

// Found creates the store of a new cluster's first peer. A nil fs is the real one.
func Found(fs vfs.FS, path, peer string, settings state.Settings) error {
	db, life, err := openStore(cmp.Or(fs, vfs.Default), path, peer, zap.NewNop())
	if err != nil {
		return err
	}
	err = db.Write(store.Synced, func(b *store.Batch) error {
		group.Create(b, peer, life, settings)
		return nil
	})
	return errors.Join(err, db.Close())
}

// holder is the peer's store and the replicas in it. When the store turns out
// to be damaged, it sets that aside and starts an empty one, while the rest of
// the peer goes on forwarding requests. The groups see a new life of the peer,
// and fill it like any new member.
type holder struct {
	cfg  group.Config // without what belongs to one life
	fs   vfs.FS
	path string
	// alone reports whether the peer knows of no other to rebuild from.
	alone  func() bool
	faults chan error

	mu   sync.RWMutex
	life *life // nil between lives
}

type life struct {
	store *store.Store
	host  *group.Host
	users sync.WaitGroup
}

// open starts a life on the store, or on a new one if that is damaged.
func (h *holder) open() error {
	err := h.begin()
	if errors.Is(err, store.ErrDamaged) {
		err = h.rebuild(err)
	}
	return err
}

func (h *holder) begin() (err error) {
	cfg, l, faults := h.cfg, &life{}, make(chan error, 1)
	if l.store, cfg.Life, err = openStore(h.fs, h.path, cfg.Overlay.ID(), cfg.Logger); err != nil {
		return err
	}
	cfg.Store, cfg.OnFault = l.store, func(err error) {
		select {
		case faults <- err:
		default: // the first is the cause
		}
	}
	if l.host, err = group.Open(cfg); err != nil {
		return errors.Join(err, l.store.Close())
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.life, h.faults = l, faults
	return nil
}

func (h *holder) rebuild(damage error) error {
	if h.alone() {
		return fmt.Errorf("%w\nthere is no other peer to rebuild from; see \"Damage\" in docs/operations.md", damage)
	}
	aside := fmt.Sprintf("%s.damaged-%s", h.path, time.Now().UTC().Format("20060102-150405.000"))
	h.cfg.Logger.Error(state.Rebuilding, zap.String("kept_as", aside), zap.String("damage", damage.Error()))
	h.cfg.Metrics.Rebuilds.Inc()
	if err := h.fs.Rename(h.path, aside); err != nil {
		return errors.Join(damage, err)
	}
	return h.begin()
}

// supervise rebuilds after each damage, and returns any other fault.
func (h *holder) supervise(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case fault := <-h.faults:
			if !errors.Is(fault, store.ErrDamaged) {
				return fault
			}
			_ = h.close() // a damaged store may not close well
			if err := h.rebuild(fault); err != nil {
				return err
			}
		}
	}
}

func (h *holder) close() error {
	h.mu.Lock()
	l := h.life
	h.life = nil
	h.mu.Unlock()
	if l == nil {
		return nil
	}
	l.host.Close()
	l.users.Wait()
	return l.store.Close()
}

// use runs f on the current life, whose store stays open meanwhile, and reports
// whether there is one.
func (h *holder) use(f func(*group.Host)) bool {
	h.mu.RLock()
	l := h.life
	if l != nil {
		l.users.Add(1)
		defer l.users.Done()
	}
	h.mu.RUnlock()
	if l != nil {
		f(l.host)
	}
	return l != nil
}

var errNoStore = api.Errorf(api.Unavailable, "the peer is stopping or replacing its store; try again")

func (h *holder) Serve(ctx context.Context, task state.Task) (answer state.Answer, err error) {
	if !h.use(func(host *group.Host) { answer, err = host.Serve(ctx, task) }) {
		err = state.NotApplied("%s", errNoStore.Detail)
	}
	return answer, err
}

func (h *holder) Suspects(peer string) (suspected bool) {
	h.use(func(host *group.Host) { suspected = host.Suspects(peer) })
	return suspected
}

func (h *holder) Report() (report state.Report) {
	h.use(func(host *group.Host) { report = host.Report() })
	return report
}

func (h *holder) Recover(ctx context.Context, lost []state.Descriptor) error {
	var err error = errNoStore
	h.use(func(host *group.Host) { err = host.Recover(ctx, lost) })
	return err
}

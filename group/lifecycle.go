package group

import (
	"errors"
	"fmt"
	"maps"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/transfer"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// running returns the replicas by their anchors. The caller must not change the map.
func (h *Host) running() map[keyspace.Point]*replica { return *h.replicas.Load() }

func (h *Host) replicaOf(p keyspace.Point) *replica {
	for _, r := range h.running() {
		if r.record().Prefix().Contains(p) {
			return r
		}
	}
	return nil
}

// reshape runs a change to the stored replicas, and then brings the running
// replicas and the stored documents in line with the records.
func (h *Host) reshape(change func() error) error {
	h.lifecycle.Lock()
	defer h.lifecycle.Unlock()
	if h.crew.Err() != nil {
		return consensus.ErrStopped
	}
	err := change()
	fault := h.startReplicas()
	if fault == nil {
		fault = transfer.Sweep(h.cfg.Store)
	}
	if fault != nil {
		h.fail(fault)
	}
	return errors.Join(err, fault)
}

// rework is reshape for a change to one replica, which it stops first. It does
// nothing if that has been replaced, and takes an error for a fault of the store.
func (h *Host) rework(r *replica, change func() error) error {
	return h.reshape(func() error {
		if h.running()[r.anchor] != r {
			return errReplaced
		}
		h.stopReplica(r.anchor)
		err := change()
		if err != nil {
			r.fail(err)
		}
		return err
	})
}

var errReplaced = errors.New("the replica has been replaced")

func (h *Host) startReplicas() error {
	records, err := apply.LoadRecords(h.cfg.Store.View)
	if err != nil {
		return err
	}
	for _, rec := range records {
		if h.running()[rec.Anchor()] != nil || h.crew.Err() != nil {
			continue
		}
		r, err := startReplica(h.crew, h.commons, rec, orders{
			halt:  h.fail,
			split: func() { h.crew.Go(func() { _ = h.reshape(func() error { return nil }) }) }, // it reports its own faults
		})
		if err != nil {
			return fmt.Errorf("start the replica of group %q: %w", rec.Prefix(), err)
		}
		next := maps.Clone(h.running())
		next[r.anchor] = r
		h.replicas.Store(&next)
		// These may stop the replica, so they are not among its own goroutines.
		h.crew.Go(func() { h.watchForRemoval(r) })
		h.crew.Go(func() { h.watchForSplit(r) })
	}
	return nil
}

// stopReplica returns the replica that it stopped, if there was one.
func (h *Host) stopReplica(anchor keyspace.Point) *replica {
	r := h.running()[anchor]
	if r != nil {
		next := maps.Clone(h.running())
		delete(next, anchor)
		h.replicas.Store(&next)
		r.stop()
	}
	return r
}

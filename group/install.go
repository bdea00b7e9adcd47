package group

import (
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/transfer"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// acceptSnapshot returns nil once this peer has all that the snapshot does.
func (h *Host) acceptSnapshot(offer *transfer.Offer) (term uint64, err error) {
	rec := &offer.Record
	if earlier, busy := h.receiving.LoadOrStore(rec.Anchor(), offer); busy {
		// Its sender may have been cut off and deposed. This one tries again.
		earlier.(*transfer.Offer).AbandonIfSilent()
		return 0, errors.New("another snapshot of the group is arriving")
	}
	defer h.receiving.Delete(rec.Anchor())
	defer func() {
		if r := h.running()[rec.Anchor()]; r != nil {
			term = r.node.Term()
		}
	}()
	h.cfg.Directory.Learn(rec.Describe(0, "")) // which retires replicas of an earlier era
	if err := h.makeWay(rec); err != nil {
		return 0, err
	}
	if err := h.mayInstall(rec); err != nil {
		return 0, err
	}
	r := h.running()[rec.Anchor()]
	if r != nil && r.node.Covers(rec.Applied) {
		return 0, nil
	}
	// A voter needs its replica whatever the limits say.
	if r == nil && !rec.Members.Votes(h.self) {
		release, err := h.observer.Admit(placement.Group{Prefix: rec.Prefix(), Bytes: offer.Bytes})
		if err != nil {
			return 0, err
		}
		defer release()
	}
	staging := h.cfg.Store.Stage()
	defer staging.Discard()
	if err := offer.Fetch(staging, h.arrived); err != nil {
		return 0, err
	}
	if err := staging.Seal(); err != nil {
		return 0, err
	}
	return 0, h.install(staging, rec)
}

func (h *Host) arrived(bytes int) error {
	if h.monitor.Own().Full {
		return errors.New("the disk is nearly full")
	}
	h.cfg.Metrics.TransferBytes.WithLabelValues("received").Add(float64(bytes))
	h.cfg.OnStep(state.Receiving)
	return h.crew.Err()
}

// mayInstall refuses a snapshot that is older than this peer's removal from the
// group, or that overlaps another of its replicas. That one has yet to split or
// to be dropped.
func (h *Host) mayInstall(rec *apply.Record) error {
	ballot, err := consensus.LoadBallot(h.cfg.Store.View, rec.Anchor())
	if err != nil {
		return err
	}
	if rec.Era < ballot.Era || rec.Era == ballot.Era && rec.Applied.Index < ballot.DroppedAt {
		return errors.New("the snapshot is from before this peer's removal")
	}
	held, err := apply.LoadRecords(h.cfg.Store.View)
	for _, other := range held {
		if (other.Anchor() != rec.Anchor() || other.Era != rec.Era) && other.Prefix().Overlaps(rec.Prefix()) {
			return fmt.Errorf("group %q overlaps this peer's replica of %q", rec.Prefix(), other.Prefix())
		}
	}
	return err
}

// install replaces the group's replica, if any, with the staged one. Documents,
// record and log change in one durable step, so a crash leaves the old replica
// or the new.
//
// It needs no check of the sender's term. A snapshot is committed state, and a
// log that does not cover it holds nothing after it that could ever commit.
func (h *Host) install(staging *store.Staging, rec *apply.Record) error {
	return h.reshape(func() error {
		// From here on no split can bear a replica within the prefix, except
		// one of the replica that is about to be stopped.
		if err := h.mayInstall(rec); err != nil {
			return err
		}
		if err := h.startReplicas(); err != nil {
			return err
		}
		if old := h.stopReplica(rec.Anchor()); old != nil {
			if old.node.Covers(rec.Applied) {
				return nil
			}
			if err := old.finishSplits(rec.Splits...); err != nil {
				old.fail(err)
				return err
			}
		}
		// Ingestion does not wait for buffered commits, and a birth among
		// them must not be lost once its parent's log is gone.
		err := h.cfg.Store.Sync()
		if err == nil {
			h.cfg.OnStep(state.Staged)
			err = staging.Commit()
		}
		if err != nil {
			h.fail(err) // it may have taken effect and not be durable
			return err
		}
		h.cfg.OnStep(state.Installed)
		h.cfg.Logger.Info("installed a snapshot", zap.Stringer("prefix", rec.Prefix()), zap.Uint64("index", rec.Applied.Index))
		h.cfg.Metrics.Transfers.WithLabelValues("received").Inc()
		return nil
	})
}

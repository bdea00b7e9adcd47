package group

import (
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// receiveSnapshot serves one transfer.
func (h *Host) receiveSnapshot(from string, stream *frames) {
	var rec preface
	message, err := stream.read()
	if err == nil {
		_, message, err = h.open(from, message)
	}
	if err == nil {
		err = wire.Unmarshal(message, &rec)
	}
	if err == nil {
		err = h.acceptSnapshot(stream, &rec.record, rec.Bytes)
	}
	v := verdict{Have: err == nil}
	if r := h.replica(rec.anchor()); r != nil {
		v.Term = r.raft.CurrentTerm()
	}
	if err != nil {
		v.Refusal = err.Error()
	}
	_ = stream.write(wire.Marshal(&v)) // the sender tries again
}

func (h *Host) acceptSnapshot(stream *frames, rec *record, bytes uint64) error {
	if _, busy := h.receiving.LoadOrStore(rec.anchor(), true); busy {
		return errors.New("another snapshot of the group is arriving")
	}
	defer h.receiving.Delete(rec.anchor())
	h.directory.Learn(rec.describe(0, "")) // which retires replicas of an earlier era
	if err := h.mayInstall(rec); err != nil {
		return err
	}
	if r := h.replica(rec.anchor()); r != nil && r.covers(rec.Applied) {
		return nil
	}
	release, err := h.admit(rec, bytes)
	if err != nil {
		return err
	}
	defer release()
	if err := stream.write(wire.Marshal(&verdict{})); err != nil {
		return err
	}
	staging := h.store.Stage()
	defer staging.Discard()
	if err := h.stageChunks(stream, staging, rec.prefix()); err != nil {
		return err
	}
	return h.install(staging, rec)
}

func (h *Host) stageChunks(stream *frames, staging *store.Staging, prefix keyspace.Prefix) error {
	spaces := 0
	for h.ctx.Err() == nil {
		frame, err := stream.read()
		var c chunk
		if err == nil {
			err = wire.Unmarshal(frame, &c)
		}
		if err != nil {
			return err
		}
		if h.monitor.own().Full {
			return errors.New("the disk is nearly full")
		}
		h.metrics.TransferBytes.WithLabelValues("received").Add(float64(len(frame)))
		switch {
		case c.Last && spaces == len(snapshotSpaces):
			return nil
		case len(c.Keys) != len(c.Values):
			err = errors.New("a chunk of the snapshot is malformed")
		case spaces > 0 && c.Space == snapshotSpaces[spaces-1]:
		case spaces == len(snapshotSpaces) || c.Space != snapshotSpaces[spaces]:
			err = fmt.Errorf("the snapshot has space %q where this version expects another", c.Space)
		case c.Space == store.Names:
			spaces, err = spaces+1, staging.Merge(spanOf(c.Space, prefix))
		default:
			spaces, err = spaces+1, staging.Replace(spanOf(c.Space, prefix))
		}
		for i := 0; err == nil && i < len(c.Keys); i++ {
			err = staging.Set(c.Keys[i], c.Values[i])
		}
		if err != nil {
			return err
		}
		h.reach(state.Receiving)
	}
	return errStopped
}

// covers reports whether the replica has the committed entry at p, and so needs
// no snapshot taken there. Installing one would discard the entries after p,
// which it may have acknowledged.
func (r *replica) covers(p position) bool {
	// The log reaches past all that is applied.
	return r.log.end().Index >= p.Index && (r.applier.index() >= p.Index || r.log.holds(p)) && r.log.syncing.Load().wait() == nil
}

// mayInstall refuses a snapshot that is older than this peer's removal from the
// group, or that overlaps another of its replicas. That one has yet to split or
// to be dropped.
func (h *Host) mayInstall(rec *record) error {
	if !rec.prefix().Valid() {
		return errors.New("the snapshot's prefix is malformed")
	}
	votes, err := openVotes(h.store, rec.anchor())
	if err != nil {
		return err
	}
	if b := votes.ballot; rec.Era < b.Era || rec.Era == b.Era && rec.Applied.Index < b.DroppedAt {
		return errors.New("the snapshot is from before this peer's removal")
	}
	held, err := loadRecords(h.store.View)
	for _, other := range held {
		if (other.anchor() != rec.anchor() || other.Era != rec.Era) && other.prefix().Overlaps(rec.prefix()) {
			return fmt.Errorf("group %q overlaps this peer's replica of %q", rec.prefix(), other.prefix())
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
func (h *Host) install(staging *store.Staging, rec *record) error {
	err := errors.Join(
		staging.Replace(store.Under(rec.key())),
		staging.Set(rec.key(), wire.Marshal(rec)),
		staging.Replace(store.Under(store.Log.Group(rec.anchor()))),
		staging.Set(store.Log.Group(rec.anchor(), rec.Applied.Index), wire.Marshal(standIn(rec.Applied))),
	)
	if err != nil {
		return err
	}
	return h.reshape(func() error {
		// From here on no split can bear a replica within the prefix, except
		// one of the replica that is about to be stopped.
		if err := h.mayInstall(rec); err != nil {
			return err
		}
		if err := h.startReplicas(); err != nil {
			return err
		}
		if old := h.stopReplica(rec.anchor()); old != nil {
			if old.covers(rec.Applied) {
				return nil
			}
			if err := old.finishSplits(rec.Splits); err != nil {
				old.fail(err)
				return err
			}
		}
		// Ingestion does not wait for buffered commits, and a birth among
		// them must not be lost once its parent's log is gone.
		if err := h.store.Sync(); err != nil {
			return err
		}
		h.reach(state.Staged)
		if err := staging.Commit(); err != nil {
			// It may have taken effect and not be durable.
			h.fail(err)
			return err
		}
		h.reach(state.Installed)
		h.logger.Info("installed a snapshot", zap.Stringer("prefix", rec.prefix()), zap.Uint64("index", rec.Applied.Index))
		h.metrics.Transfers.WithLabelValues("received").Inc()
		return nil
	})
}

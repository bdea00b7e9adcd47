package group

import (
	"context"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/state"
)

const (
	confirmTimeout = time.Second
	// catchUpWait is how long a read waits for this holder to catch up before
	// it is better sent to the responsible peer.
	catchUpWait = 250 * time.Millisecond
)

// freshness is how a replica proves the up-to-date conditions: the responsible
// peer confirms the latest index, and the replica holds everything up to it.
type freshness struct {
	rounds rounds
	// provedAt is when the last successful proof began.
	provedAt atomic.Pointer[time.Time]
	// askedAt is when the last read or poll came.
	askedAt atomic.Pointer[time.Time]
}

// watched reports whether this replica has had a reader or a watcher lately.
func (r *replica) watched() bool {
	at := r.freshness.askedAt.Load()
	return at != nil && time.Since(*at) < 2*state.PollWait
}

func (f *freshness) provedWithin(d time.Duration) bool {
	at := f.provedAt.Load()
	return at != nil && time.Since(*at) < d
}

// catchUp returns once this replica has applied everything that was committed
// when it was called.
func (r *replica) catchUp(ctx context.Context) error {
	began := time.Now()
	var index uint64
	var err error
	t := r.tenure.Load()
	if t != nil {
		index, err = t.readIndex(ctx)
	} else {
		index, err = r.freshness.rounds.join(ctx)
	}
	if err != nil {
		return err
	}
	if r.applier.index() < index {
		if t == nil {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, catchUpWait)
			defer cancel()
		}
		if !r.applier.advanced.Until(ctx, r.ctx.Done(), func() bool { return r.applier.index() >= index }) {
			return state.NotApplied("this holder is still catching up")
		}
	}
	r.freshness.provedAt.Store(&began)
	return nil
}

// checkUp tests the up-to-date conditions when no read has done so lately. The
// question itself makes the responsible peer send what this holder has missed.
func (r *replica) checkUp() {
	const beats = 25
	for sleepBeats(r.ctx, beats) {
		if r.tenure.Load() != nil || r.freshness.provedWithin(beats*beat) {
			continue
		}
		if err := r.catchUp(r.ctx); err != nil && r.ctx.Err() == nil {
			r.host.metrics.Behind.Inc()
			r.logger.Debug("the replica is not known to be up to date", zap.Error(err))
		}
	}
}

func (t *tenure) readIndex(ctx context.Context) (uint64, error) {
	if err := t.awaitEstablished(ctx); err != nil {
		return 0, err
	}
	return t.reads.join(ctx)
}

// confirm returns the commit index, having proved that no later term had a
// responsible peer when the call began: a majority of the voters, asked after
// that, were still in this term or an earlier one.
//
// Raft's VerifyLeader will not do. It counts non-voters, and replies to
// messages that were sent before it was called.
func (t *tenure) confirm() (uint64, error) {
	r := t.replica
	index, voters := r.raft.CommitIndex(), r.members().voters()
	if !r.leads(t.term) {
		return 0, errDeposed
	}
	missing := voters.quorum()
	if voters.has(r.host.self) {
		missing--
	}
	if missing == 0 {
		return index, nil
	}
	for _, reply := range r.probe(t.ctx, &t.wg, voters, confirmTimeout) {
		if reply.Term <= t.term {
			if missing--; missing == 0 {
				return index, nil
			}
		}
	}
	return 0, state.NotApplied("the responsible peer cannot reach a majority of its group")
}

type readIndexRequest struct {
	// Applied is how far the asking member has got.
	Applied uint64
}

func (r *replica) askReadIndex() (uint64, error) {
	_, leader := r.leader()
	if leader == "" || leader == r.host.self || r.host.lost(leader) {
		return 0, errNoResponsible
	}
	ctx, cancel := context.WithTimeout(r.ctx, confirmTimeout)
	defer cancel()
	index, err := call[uint64](ctx, r, verbReadIndex, leader, &readIndexRequest{Applied: r.applier.index()})
	if err != nil {
		return 0, state.NotApplied("the responsible peer did not confirm the read: %v", err)
	}
	return index, nil
}

var errNoResponsible = state.NotApplied("the group has no responsible peer within reach")

func (r *replica) onReadIndex(ctx context.Context, env envelope, req *readIndexRequest) (uint64, error) {
	t := r.tenure.Load()
	if t == nil {
		return 0, errDeposed
	}
	index, err := t.readIndex(ctx)
	if err == nil {
		// The member may have had no notice, or have restarted since.
		r.followers.update(t.term, env.From, func(f *follower) { f.told, f.asked = min(f.told, req.Applied), time.Now() })
		r.announceCommit(t.term, false)
	}
	return index, err
}

package group

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/uct"
)

// tenure is a replica's time as the responsible peer, in one term.
type tenure struct {
	replica *replica
	term    uint64

	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	proposer proposer
	reads    rounds
	// established is closed once an entry of this term has been applied. Only
	// then is all that earlier terms committed known to be applied here: this
	// is the paper's initialisation of the counters.
	established chan struct{}
	// shortage says why an update could not be acknowledged now, if so.
	shortage atomic.Pointer[error]
	// crowded is a live member whose disk is nearly full, if there is one.
	crowded atomic.Pointer[memberID]
	outlook atomic.Pointer[placement.Outlook]
}

var errDeposed = state.NotApplied("the responsible peer has changed")

func newTenure(r *replica, term uint64) *tenure {
	t := &tenure{replica: r, term: term, established: make(chan struct{})}
	t.ctx, t.cancel = context.WithCancel(r.ctx)
	t.outlook.Store(&placement.Outlook{})
	t.proposer.init(t)
	t.reads.start(t.ctx, &t.wg, t.confirm)
	r.logger.Info("responsible for the group", zap.Stringer("prefix", r.applier.record().prefix()), zap.Uint64("term", term))
	r.host.metrics.Elections.Inc()
	return t
}

// begin starts the work, once the applier can find the tenure to report to.
func (t *tenure) begin() {
	t.wg.Go(t.proposer.run)
	t.wg.Go(func() {
		if t.proposer.submit(t.ctx, kindCommands, nil).err != nil {
			return
		}
		close(t.established)
		t.wg.Go(t.publish)
		t.wg.Go(t.compareHolders)
		t.steward()
	})
}

func (t *tenure) end() {
	t.cancel()
	t.wg.Wait()
}

func (t *tenure) awaitEstablished(ctx context.Context) error {
	select {
	case <-t.established:
		return nil
	case <-t.ctx.Done():
		return errDeposed
	case <-ctx.Done():
		return state.NotApplied("the new responsible peer has not reached a majority of its group")
	}
}

// write runs one write through the log. It returns once the write is applied
// here and is on the disks of a majority and of δ members.
func (t *tenure) write(ctx context.Context, req *api.Request) (*api.Response, error) {
	if err := t.awaitEstablished(ctx); err != nil {
		return nil, err
	}
	// A write that cannot be acknowledged is better refused than left in
	// doubt. A resolve goes ahead: it needs no δ to answer "aborted".
	if err := t.shortage.Load(); err != nil && req.Op != api.OpResolve {
		return nil, *err
	}
	if err := t.admit(req); err != nil {
		return nil, err
	}
	t.replica.host.reach(state.Received)
	result := t.proposer.submit(ctx, kindCommands, uct.Encode(req))
	if result.err != nil {
		return nil, result.err
	}
	t.replica.host.reach(state.Committed)
	resp := result.outcome.Response
	if result.outcome.Err != nil || req.Op == api.OpResolve && !resp.Committed {
		return resp, result.outcome.Err
	}
	// A duplicate waits too: the first attempt may have failed at this step.
	if err := t.awaitCopies(ctx, result.index); err != nil {
		return nil, err
	}
	return resp, nil
}

// awaitCopies waits until δ members have the entry.
func (t *tenure) awaitCopies(ctx context.Context, index uint64) error {
	r := t.replica
	threshold := r.applier.record().Settings.AckThreshold
	copies := 0
	enough := threshold <= 1 || r.followers.changed.Until(ctx, t.ctx.Done(), func() bool {
		copies = 0
		for _, m := range r.members() {
			if m.ID == r.host.self || r.followers.match(t.term, m.ID) >= index {
				copies++
			}
		}
		return copies >= threshold
	})
	if !enough {
		return state.Unknown("the write is on %d members, and the ack threshold is %d", copies, threshold)
	}
	return nil
}

// publish keeps the group's descriptor in the DHT. A put can fail without a
// word, and records expire, so it is repeated.
func (t *tenure) publish() {
	const timeout, renewal = 5 * time.Second, 5 * time.Minute
	r := t.replica
	var published state.Descriptor
	var at time.Time
	for sleepBeats(t.ctx, 5) {
		desc := r.describe()
		if desc.Prefix == published.Prefix && desc.Epoch == published.Epoch && time.Since(at) < renewal {
			continue
		}
		ctx, cancel := context.WithTimeout(t.ctx, timeout)
		// The lookup also connects this peer to those nearest the anchor.
		near, _ := r.host.overlay.Closest(ctx, r.anchor)
		r.host.directory.Introduce(desc, near)
		if err := r.host.directory.Publish(ctx, desc); err != nil {
			r.logger.Debug("could not publish the descriptor", zap.Error(err))
		}
		cancel()
		published, at = desc, time.Now()
	}
}

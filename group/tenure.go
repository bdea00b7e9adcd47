package group

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/audit"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/propose"
	"github.com/ctrm-project/ctrm/group/internal/steward"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/uct"
)

// tenure is a replica's time as the responsible peer. It ends with its Lead.
type tenure struct {
	lead     *consensus.Lead
	proposer *propose.Proposer
	steward  *steward.Steward
}

func (r *replica) beginTenure(lead *consensus.Lead) {
	t := &tenure{lead: lead, proposer: propose.New(lead, lead.Term, lead.Propose)}
	t.steward = steward.New(steward.Config{
		Self: r.self, Lead: lead, Proposer: t.proposer, Replica: r.applier, Monitor: r.monitor, Observer: r.observer,
		ReplaceAfter: r.cfg.ReplaceAfter, SyncTime: r.cfg.Store.SyncTime, Step: r.cfg.OnStep, Logger: r.logger, Metrics: r.cfg.Metrics,
	})
	auditor := &audit.Auditor{
		Every: r.cfg.AuditEvery, Own: r.audits, Line: r.line, Proposer: t.proposer, Record: r.record,
		Lost: r.monitor.Lost, Logger: r.logger, Metrics: r.cfg.Metrics,
	}
	r.logger.Info("responsible for the group", zap.Stringer("prefix", r.record().Prefix()), zap.Uint64("term", lead.Term))
	r.cfg.Metrics.Elections.Inc()
	r.tenure.Store(t)
	r.crew.Go(t.proposer.Run)
	r.crew.Go(func() {
		// This entry establishes the Lead.
		if t.proposer.Submit(lead, apply.Commands, nil).Err == nil {
			r.crew.Go(func() { r.publish(lead) })
			r.crew.Go(func() { auditor.Run(lead) })
			t.steward.Run()
		}
	})
}

// write runs one write through the log. It returns once the write is applied
// here and is on the disks of a majority and of δ members.
func (r *replica) write(ctx context.Context, t *tenure, req *api.Request) (*api.Response, error) {
	if err := t.lead.AwaitEstablished(ctx); err != nil {
		return nil, err
	}
	// A write that cannot be acknowledged is better refused than left in
	// doubt. A resolve goes ahead: it needs no δ to answer "aborted".
	if err := t.steward.Shortage(); err != nil && req.Op != api.OpResolve {
		return nil, err
	}
	size, full := req.Size(), t.steward.Crowded()
	if !r.disk.Takes(size) {
		full = r.self
	}
	if size > 0 && full != "" {
		return nil, api.Errorf(api.DiskFull, "the disk of peer %s is nearly full; free some space there, or delete or trim documents", full.Peer())
	}
	r.cfg.OnStep(state.Received)
	result := t.proposer.Submit(ctx, apply.Commands, uct.Encode(req))
	if result.Err != nil {
		return nil, result.Err
	}
	r.cfg.OnStep(state.Committed)
	resp := result.Outcome.Response
	if result.Outcome.Err != nil || req.Op == api.OpResolve && !resp.Committed {
		return resp, result.Outcome.Err
	}
	// A duplicate waits too: the first attempt may have failed at this step.
	if err := t.lead.AwaitCopies(ctx, result.Index); err != nil {
		return nil, err
	}
	return resp, nil
}

// publish keeps the group's descriptor in the DHT. A put can fail without a
// word, and records expire, so it is repeated.
func (r *replica) publish(ctx context.Context) {
	const timeout, renewal = 5 * time.Second, 5 * time.Minute
	var published state.Descriptor
	var at time.Time
	for notify.SleepBeats(ctx, 5) {
		desc := r.describe()
		if desc.Prefix == published.Prefix && desc.Epoch == published.Epoch && time.Since(at) < renewal {
			continue
		}
		ctx, cancel := context.WithTimeout(ctx, timeout)
		// The lookup also connects this peer to those nearest the anchor.
		near, _ := r.cfg.Overlay.Closest(ctx, r.anchor)
		r.cfg.Directory.Introduce(desc, near)
		if err := r.cfg.Directory.Publish(ctx, desc); err != nil {
			r.logger.Debug("could not publish the descriptor", zap.Error(err))
		}
		cancel()
		published, at = desc, time.Now()
	}
}

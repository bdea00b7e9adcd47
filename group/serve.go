package group

import (
	"context"
	"errors"
	"time"

	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/uct"
)

var errNotHere = state.NotApplied("the peer holds no replica of the group")

// Serve makes one attempt at a task on this peer's replica. Writes and signals
// need the responsible peer; any holder serves a read. It fails with an
// *api.Error that is final, or with a *state.RetryError.
func (h *Host) Serve(ctx context.Context, task state.Task) (state.Answer, error) {
	r, req := h.replicaOf(task.Point), task.Request
	if r == nil {
		return state.Answer{}, errNotHere
	}
	if !req.Op.Writes() {
		r.node.WantCommits()
	}
	relayed := req.Op == api.OpSignal || req.Op == api.OpListen
	// Only the responsible peer knows the reasons for a name's members.
	explained := req.Op == api.OpLocate && req.Name != "" && !req.Stale
	switch t := r.responsible(); {
	case h.crew.Err() != nil, r.crew.Err() != nil && (!req.Stale || task.Poll):
		return state.Answer{}, consensus.ErrStopped
	case t == nil && (req.Op.Writes() || relayed || explained):
		return state.Answer{}, consensus.ErrLeaderless
	case req.Op.Writes():
		resp, err := r.write(ctx, t, req)
		return state.Answer{Response: resp}, err
	case relayed:
		return h.relay(ctx, r, t, task)
	case task.Poll:
		return h.screen(h.poll(ctx, r, task))
	case !req.Stale:
		if err := r.node.CatchUp(ctx); err != nil {
			return state.Answer{}, err
		}
	}
	return h.screen(h.read(ctx, r, task))
}

// screen sends a read that met damage on to another holder.
func (h *Host) screen(answer state.Answer, err error) (state.Answer, error) {
	if errors.Is(err, store.ErrDamaged) {
		h.cfg.Store.NoteDamage(err)
		err = state.NotApplied("the store of peer %s is damaged", h.self.Peer())
	}
	return answer, err
}

// maxReading bounds the reads that are building their results, each of which can
// be as large as a document, before anything else can count that memory.
const maxReading = 16

func (h *Host) read(ctx context.Context, r *replica, task state.Task) (state.Answer, error) {
	if task.Request.Op == api.OpLocate {
		desc := r.describe()
		if !desc.Prefix.Contains(task.Point) {
			return state.Answer{}, state.ErrOutside
		}
		g := desc.Group()
		if t := r.responsible(); t != nil && task.Request.Name != "" {
			g.Placement, g.Reasons = r.record().Settings.Policy(), t.steward.Explain()
		}
		return state.Answer{Response: &api.Response{Group: &g}, Prefix: desc.Prefix}, nil
	}
	var err error
	if task.Request.Op == api.OpList {
		_, err = r.applier.Flush()
	} else {
		err = r.applier.FlushDocument(keyspace.HashOf(task.Request.Name))
	}
	// A halted replica has stored less than it applied, which will do for a
	// stale read and for no other.
	if err != nil && !task.Request.Stale {
		return state.Answer{}, consensus.ErrStopped
	}
	select {
	case h.reading <- struct{}{}:
		defer func() { <-h.reading }()
	case <-ctx.Done():
		return state.Answer{}, state.NotApplied("the holder is busy with other reads")
	}
	view := h.cfg.Store.Freeze()
	defer view.Close()
	// The prefix comes from the same view as the documents, which a split or
	// a removal may be taking away.
	var rec struct {
		Documents state.Documents `codec:"documents"`
	}
	found, err := view.Load(store.Replicas.Group(r.anchor), &rec)
	if err != nil {
		return state.Answer{}, err
	}
	prefix := rec.Documents.Prefix
	if !found || !prefix.Contains(task.Point) {
		return state.Answer{}, state.ErrOutside
	}
	resp, err := uct.Read(view, prefix, task.Request)
	return state.Answer{Response: resp, Prefix: prefix}, err
}

// poll returns the next page of a watch, waiting a while for one. Applied
// patches are committed, so they need no proof of freshness; saying that there
// are none does, or a holder that is cut off would keep its watchers waiting.
func (h *Host) poll(ctx context.Context, r *replica, task state.Task) (state.Answer, error) {
	timeout := time.NewTimer(state.PollWait)
	defer timeout.Stop()
	hash := keyspace.HashOf(task.Request.Name)
	for {
		changed, release := h.feed.Await(hash)
		answer, err := h.read(ctx, r, task)
		if err == nil && len(answer.Response.Patches) == 0 && !r.node.CaughtUpWithin(state.PollWait) {
			err = r.node.CatchUp(ctx)
		}
		again := false
		if err == nil && len(answer.Response.Patches) == 0 {
			select {
			case <-changed:
				again = true
			case <-timeout.C:
			case <-ctx.Done():
			case <-r.crew.Done():
				err = consensus.ErrStopped
			}
		}
		if release(); !again {
			return answer, err
		}
	}
}

// relay posts a signal or polls for some. The responsible peer is only the place
// where senders and watchers meet, so it asks no other member.
func (h *Host) relay(ctx context.Context, r *replica, t *tenure, task state.Task) (state.Answer, error) {
	req, resp := task.Request, &api.Response{}
	switch {
	case !r.record().Prefix().Contains(task.Point):
		return state.Answer{}, state.ErrOutside
	case req.Op == api.OpSignal:
		h.signals.Post(req.Name, req.Data)
	default:
		ctx, cancel := context.WithTimeout(ctx, state.PollWait)
		defer cancel()
		resp.Signals, resp.Cursor = h.signals.Poll(ctx, t.lead.Done(), req.Name, req.Cursor)
	}
	return state.Answer{Response: resp}, nil
}

package group

import (
	"context"
	"errors"
	"sync"
	"time"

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
	if r != nil && !req.Op.Writes() {
		r.freshness.askedAt.Store(new(time.Now()))
	}
	switch {
	case r == nil:
		return state.Answer{}, errNotHere
	case h.ctx.Err() != nil, r.ctx.Err() != nil && (!req.Stale || task.Poll):
		return state.Answer{}, errStopped
	case req.Op.Writes():
		t := r.tenure.Load()
		if t == nil {
			return state.Answer{}, errNoResponsible
		}
		resp, err := t.write(ctx, req)
		return state.Answer{Response: resp}, err
	case req.Op == api.OpSignal, req.Op == api.OpListen:
		t := r.tenure.Load()
		if t == nil {
			return state.Answer{}, errNoResponsible
		}
		return t.relay(ctx, task)
	case req.Op == api.OpLocate && req.Name != "" && !req.Stale && r.tenure.Load() == nil:
		return state.Answer{}, errNoResponsible // which alone knows the reasons
	case task.Poll:
		return h.screen(r.poll(ctx, task))
	case !req.Stale:
		if err := r.catchUp(ctx); err != nil {
			return state.Answer{}, err
		}
	}
	return h.screen(r.read(ctx, task))
}

// screen sends a read that met damage on to another holder.
func (h *Host) screen(answer state.Answer, err error) (state.Answer, error) {
	if errors.Is(err, store.ErrDamaged) {
		h.store.NoteDamage(err)
		err = state.NotApplied("the store of peer %s is damaged", h.self.peer())
	}
	return answer, err
}

// maxReading bounds the reads that are building their results, each of which can
// be as large as a document, before anything else can count that memory.
const maxReading = 16

func (r *replica) read(ctx context.Context, task state.Task) (state.Answer, error) {
	if task.Request.Op == api.OpLocate {
		desc := r.describe()
		if !desc.Prefix.Contains(task.Point) {
			return state.Answer{}, state.ErrOutside
		}
		g := desc.Group()
		if t := r.tenure.Load(); t != nil && task.Request.Name != "" {
			g.Placement, g.Reasons = r.applier.record().Settings.Policy(), t.explain()
		}
		return state.Answer{Response: &api.Response{Group: &g}, Prefix: desc.Prefix}, nil
	}
	var document *keyspace.Hash
	if task.Request.Op != api.OpList {
		document = new(keyspace.HashOf(task.Request.Name))
	}
	// A halted replica has stored less than it applied, which will do for a
	// stale read and for no other.
	if err := r.applier.flush(document); err != nil && !task.Request.Stale {
		return state.Answer{}, errStopped
	}
	select {
	case r.host.reading <- struct{}{}:
		defer func() { <-r.host.reading }()
	case <-ctx.Done():
		return state.Answer{}, state.NotApplied("the holder is busy with other reads")
	}
	view := r.host.store.Freeze()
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
func (r *replica) poll(ctx context.Context, task state.Task) (state.Answer, error) {
	timeout := time.NewTimer(state.PollWait)
	defer timeout.Stop()
	hash := keyspace.HashOf(task.Request.Name)
	for {
		changed, release := r.host.watchers.await(hash)
		answer, err := r.read(ctx, task)
		if err == nil && len(answer.Response.Patches) == 0 && !r.freshness.provedWithin(state.PollWait) {
			err = r.catchUp(ctx)
		}
		again := false
		if err == nil && len(answer.Response.Patches) == 0 {
			select {
			case <-changed:
				again = true
			case <-timeout.C:
			case <-ctx.Done():
			case <-r.ctx.Done():
				err = errStopped
			}
		}
		if release(); !again {
			return answer, err
		}
	}
}

// watchers wakes the polls that wait for a document to change.
type watchers struct {
	mu      sync.Mutex
	waiting map[keyspace.Hash]*waiters
}

type waiters struct {
	changed chan struct{}
	n       int
}

func (ws *watchers) await(hash keyspace.Hash) (changed <-chan struct{}, release func()) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.waiting[hash]
	if w == nil {
		w = &waiters{changed: make(chan struct{})}
		if ws.waiting == nil {
			ws.waiting = map[keyspace.Hash]*waiters{}
		}
		ws.waiting[hash] = w
	}
	w.n++
	return w.changed, func() {
		ws.mu.Lock()
		defer ws.mu.Unlock()
		if w.n--; w.n == 0 && ws.waiting[hash] == w {
			delete(ws.waiting, hash)
		}
	}
}

func (ws *watchers) wake(outcomes []state.Outcome) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, o := range outcomes {
		if w := ws.waiting[o.Document]; w != nil && o.Err == nil {
			close(w.changed)
			delete(ws.waiting, o.Document)
		}
	}
}

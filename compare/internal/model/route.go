package model

import (
	"strconv"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/api"
)

// The product's settings, from package route.
const (
	firstPause = 2 * time.Millisecond
	maxPause   = 100 * time.Millisecond
	slowAfter  = 200 * time.Millisecond
	slowPoll   = 50 * time.Millisecond
	askAfter   = 750 * time.Millisecond
	askEvery   = 250 * time.Millisecond
	stuckAfter = 1500 * time.Millisecond
)

func (h *host) Update(document string, data []byte) (uint64, error) {
	key := strconv.FormatUint(h.node.Rand().Uint64(), 36)
	v, err := h.route(task{point: protocol.KeyOf(document), command: &command{document, key, data}})
	return v.Version, err
}

func (h *host) Read(document string) (protocol.Value, error) {
	return h.route(task{point: protocol.KeyOf(document), document: document})
}

// route makes attempts at a task until one gives a final answer or time is up.
func (h *host) route(t task) (protocol.Value, error) {
	deadline := h.node.Now() + api.FailoverWait
	for pause := firstPause; h.node.Now() < deadline; pause = min(2*pause, maxPause) {
		before := h.directory.find(t.point)
		if a := h.attempt(t, deadline); a.final {
			return a.value, a.err
		}
		h.question(t.point, true)
		if pause == firstPause || h.directory.find(t.point) == before {
			h.directory.changed.wait(h.node, min(pause, deadline-h.node.Now()))
		}
	}
	return protocol.Value{}, protocol.ErrFailed
}

// attempt tries an update at the responsible peer, and a read here first.
func (h *host) attempt(t task, deadline time.Duration) answer {
	desc := h.directory.find(t.point)
	if t.command == nil || desc == nil || desc.responsible == h.self {
		if a := h.serve(t, deadline); a.final || a.unknown {
			return a
		}
	}
	if desc == nil || desc.responsible == nobody || desc.responsible == h.self || h.suspects(desc.responsible) {
		return answer{}
	}
	return h.forward(t, desc.responsible, deadline)
}

// forward sends a task to the responsible peer, and asks the members for news at
// short intervals while the answer is slow.
func (h *host) forward(t task, target protocol.Peer, deadline time.Duration) answer {
	var a answer
	began, done := h.node.Now(), h.node.NewSignal()
	h.node.Go(func() {
		// The product's call has no timeout of its own, so silence ends nothing.
		if reply, err := h.node.Call(target, t); err == nil || h.node.Now()-began < protocol.CallTimeout {
			a, _ = reply.(answer)
			done.Fire()
		}
	})
	askAt := slowAfter + askAfter
	for wait := slowAfter; !done.Wait(min(wait, deadline-h.node.Now())); wait = slowPoll {
		now := h.directory.find(t.point)
		if now == nil || now.responsible != nobody && now.responsible != target || h.suspects(target) || h.node.Now() >= deadline {
			return answer{}
		}
		if h.node.Now()-began >= askAt {
			askAt += askEvery
			h.question(t.point, h.node.Now()-began > slowAfter+stuckAfter)
		}
	}
	h.directory.learn(a.hint)
	return a
}

// serve makes one attempt at a task on this peer's replica.
func (h *host) serve(t task, deadline time.Duration) answer {
	r := h.replicaOf(t.point)
	if r != nil && t.command == nil {
		r.watchedUntil = h.node.Now() + watchedFor
	}
	switch {
	case r == nil || t.command != nil && r.tenure == nil:
		return answer{}
	case t.command != nil:
		return r.tenure.write(t.command, deadline)
	case !r.catchUp(deadline) || !r.applied.prefix.Contains(t.point):
		return answer{}
	case t.document == "":
		return answer{final: true}
	default:
		v, err := ValueOf(r.documents.read(t.document))
		return answer{final: true, value: v, err: err}
	}
}

package trial

import (
	"fmt"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/ctrm-project/ctrm/internal/api"
)

// step is an operation, with its result, that happens at one instant.
type step struct {
	kind api.Type
	req  Request
	got  result
	// bound is the timestamp at which a refused update committed after all, or
	// 0. From there on, the answer had to be that it is a duplicate.
	bound uint64
	// content is set for a get whose content depends on where deletes fell.
	content func(base uint64) bool
}

func (s *step) take(h head) (legal bool, next head) {
	want, next := h.answer(s.kind, s.req)
	return want == s.got && (s.bound == 0 || h.latest < s.bound) && (s.content == nil || s.content(h.base)), next
}

func (s *step) String() string {
	what := string(s.req.Op)
	switch r := s.req; {
	case r.Expect != nil:
		what = fmt.Sprint(r.Key, " if ", *r.Expect)
	case r.Op == api.OpUpdate:
		what = r.Key
	case r.At != nil:
		what = fmt.Sprint(what, " at ", *r.At)
	case r.Through > 0:
		what = fmt.Sprint(what, " through ", r.Through)
	case r.Op == api.OpGet, r.Op == api.OpPatches:
		what = "read"
	}
	return fmt.Sprint(what, " → ", s.got)
}

// fromState reports whether a refusal depends on the state of the document.
func fromState(code api.Code) bool {
	return slices.Contains([]api.Code{api.NotFound, api.Invalid, api.Conflict, api.WrongType, api.Trimmed}, code)
}

// isFresh reports whether a read's reply must be linearizable. Even a stale read
// may say that a document or a timestamp is missing only if that is true.
func isFresh(op *Operation) bool {
	return op.Code == api.NotFound || op.Code == api.Invalid || !op.Stale && (op.Code == "" || fromState(op.Code))
}

// steps turns the settled history into steps. All the attempts under a key make
// one step, between the call of the first that can have committed it and the
// first reply that says that it has. No step is left open, which is what keeps
// the search short.
func (j *judge) steps() (steps []porcupine.Operation) {
	add := func(op *Operation, call time.Duration, s step) {
		s.kind = j.doc.Type
		steps = append(steps, porcupine.Operation{ClientId: op.Requester, Input: &s, Call: int64(call), Return: int64(op.Return), Metadata: op.String()})
	}
	for _, w := range j.writes {
		var bound uint64
		if commit := w.commit(); commit != nil {
			from, _ := w.span()
			bound = commit.First
			add(commit, from, step{req: w.Request, got: result{first: commit.First, last: commit.Last}})
		}
		for _, op := range w.attempts {
			if fromState(op.Code) {
				add(op, op.Call, step{req: w.Request, got: result{code: op.Code, timestamp: op.Timestamp}, bound: bound})
			}
		}
	}
	implied := impliedReads(j.ops)
	for _, op := range j.ops {
		if implied[op] || !op.isRead() || !isFresh(op) {
			continue
		}
		s := step{req: op.Request, got: result{code: op.Code, timestamp: op.Timestamp, trimmed: op.Trimmed}}
		if op.Code == "" && op.Op == api.OpGetSnapshot {
			s.got.snapshot = op.Content
		}
		if op.Code == "" && op.Op == api.OpGet && len(j.past.deletes) > 0 {
			s.content = func(base uint64) bool { return j.replay.gives(base, op.Timestamp, op.Content) }
		}
		add(op, op.Call, s)
	}
	for _, op := range j.listings {
		if !op.Stale {
			add(op, op.Call, step{req: op.Request, got: rowResult(j.rowOf(op))})
		}
	}
	return steps
}

// impliedReads finds each read that was under way for the whole of another with the
// same question and answer. It fits wherever that one does. Many readers wait out one
// failover together, and the search would otherwise try every subset of them.
func impliedReads(ops []*Operation) map[*Operation]bool {
	type reading struct {
		op                            api.Op
		past                          bool
		at, after, timestamp, trimmed uint64
		code                          api.Code
		content                       string
	}
	// inner is the read of each kind that began last, of those that have returned.
	implied, inner := map[*Operation]bool{}, map[reading]*Operation{}
	for _, op := range slices.SortedStableFunc(slices.Values(ops), byReturn) {
		if !op.isRead() || !isFresh(op) {
			continue
		}
		r := reading{op.Op, op.At != nil, 0, op.After, op.Timestamp, op.Trimmed, op.Code, op.Content}
		if r.past {
			r.at = *op.At
		}
		if other := inner[r]; other != nil && other.Call >= op.Call {
			implied[op] = true
		} else {
			inner[r] = op
		}
	}
	return implied
}

// firstMisfit returns the step that returned first among those that the longest
// legal order leaves out.
func firstMisfit(steps []porcupine.Operation, info porcupine.LinearizationInfo) (misfit porcupine.Operation) {
	var longest []int
	for _, order := range info.PartialLinearizations()[0] {
		if len(order) > len(longest) {
			longest = order
		}
	}
	placed := make([]bool, len(steps))
	for _, i := range longest {
		placed[i] = true
	}
	for i, s := range steps {
		if !placed[i] && (misfit.Input == nil || s.Return < misfit.Return) {
			misfit = s
		}
	}
	return misfit
}

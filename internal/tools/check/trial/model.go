package trial

import (
	"fmt"

	"github.com/anishathalye/porcupine"

	"github.com/ctrm-project/ctrm/internal/api"
)

// The model of a document is its latest timestamp. That is enough, because the
// other checks hold every patch and content that anyone saw against the one
// final log: a timestamp stands for exactly one state.
var model = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		return input.(step).take(state.(uint64))
	},
	DescribeOperation: func(input, _ any) string { return input.(step).String() },
	DescribeState:     func(state any) string { return fmt.Sprint("timestamp ", state) },
}

// step is an operation, with its result, that happens at one instant.
type step interface {
	fmt.Stringer
	take(latest uint64) (legal bool, next uint64)
}

// committed is an update that took effect.
type committed struct {
	key         string
	expect      *uint64
	first, last uint64
}

func (s committed) take(latest uint64) (bool, uint64) {
	return s.first == latest+1 && (s.expect == nil || *s.expect == latest), s.last
}

func (s committed) String() string {
	if s.expect != nil {
		return fmt.Sprintf("%s if %d → %d–%d", s.key, *s.expect, s.first, s.last)
	}
	return fmt.Sprintf("%s → %d–%d", s.key, s.first, s.last)
}

// conflicted is a conditional update that was refused.
type conflicted struct {
	key           string
	expect, found uint64
	// bound is the timestamp at which the key committed after all, or 0. From
	// there on, the answer had to be that it is a duplicate.
	bound uint64
}

func (s conflicted) take(latest uint64) (bool, uint64) {
	return s.found == latest && s.expect != latest && (s.bound == 0 || latest < s.bound), latest
}

func (s conflicted) String() string {
	return fmt.Sprintf("%s if %d → conflict at %d", s.key, s.expect, s.found)
}

// observed is a read that found a timestamp: 0 for not_found.
type observed uint64

func (s observed) take(latest uint64) (bool, uint64) { return uint64(s) == latest, latest }

func (s observed) String() string {
	if s == 0 {
		return "read → not_found"
	}
	return fmt.Sprint("read → ", uint64(s))
}

// stepsOf turns one document's settled history into steps. All the attempts
// under a key make one step, between the call of the first that can have
// committed it and the first reply that says that it has. No step is left open,
// which is what keeps the search short.
func stepsOf(ops []*Operation, writes []*write) (steps []porcupine.Operation) {
	add := func(op *Operation, call int64, s step) {
		steps = append(steps, porcupine.Operation{ClientId: op.Requester, Input: s, Call: call, Return: int64(op.Return), Metadata: op.String()})
	}
	for _, w := range writes {
		var bound uint64
		if commit := w.commit(); commit != nil {
			// A commit with no such interval breaks another rule. It keeps
			// its place, so that it does not make every later step illegal.
			call, possible := w.earliest()
			if bound = commit.First; !possible || call > commit.Return {
				call = 0
			}
			add(commit, int64(call), committed{w.Key, w.Expect, commit.First, commit.Last})
		}
		for _, op := range w.attempts {
			if op.Code == api.Conflict && op.Expect != nil {
				add(op, int64(op.Call), conflicted{w.Key, *op.Expect, op.Timestamp, bound})
			}
		}
	}
	for _, op := range ops {
		// Even a stale read may say not_found only if that is true.
		if isRead(op) && (op.Code == "" && !op.Stale || op.Code == api.NotFound) {
			add(op, int64(op.Call), observed(op.Timestamp))
		}
	}
	return steps
}

func isRead(op *Operation) bool { return op.Op == api.OpGet || op.Op == api.OpPatches }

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

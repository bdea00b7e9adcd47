package uct

import (
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	_ "github.com/ctrm-project/ctrm/internal/tools/seeded"
)

// failer is what testing.T and rapid.T have in common.
type failer interface {
	Helper()
	Fatalf(string, ...any)
	Cleanup(func())
}

// holder is a machine on a store in memory.
type holder struct {
	t       failer
	store   *store.Store
	machine Machine
	state   state.Documents
	keys    int
}

func newHolder(t failer) *holder {
	s, err := store.Open(vfs.NewMem(), "store", zap.NewNop())
	if err != nil {
		t.Fatalf("%v", err)
	}
	t.Cleanup(func() { _ = s.Close() })
	h := &holder{t: t, store: s}
	h.warm()
	return h
}

func (h *holder) warm() {
	err := h.machine.Warm(h.state.Prefix, func(span store.Span, visit func(key, value []byte)) error {
		return h.store.Scan(span, func(key, value []byte) error {
			visit(key, value)
			return nil
		})
	})
	if err != nil {
		h.t.Fatalf("%v", err)
	}
}

func (h *holder) tryEntry(elapsed time.Duration, commands []byte) (outcomes []state.Outcome, err error) {
	err = h.store.Write(store.Buffered, func(b *store.Batch) error {
		outcomes, err = h.machine.Apply(b, &h.state, elapsed, commands)
		return err
	})
	return outcomes, err
}

// entry applies the requests as one entry of the log.
func (h *holder) entry(elapsed time.Duration, reqs ...api.Request) []state.Outcome {
	h.t.Helper()
	var commands []byte
	for _, req := range reqs {
		if req.Key == "" {
			h.keys++
			req.Key = fmt.Sprint("own-", h.keys)
		}
		commands = slices.Concat(commands, Encode(&req))
	}
	outcomes, err := h.tryEntry(elapsed, commands)
	if err != nil {
		h.t.Fatalf("apply: %v", err)
	}
	return outcomes
}

func (h *holder) do(req api.Request) (*api.Response, error) {
	h.t.Helper()
	if !req.Op.Writes() {
		return Read(h.store.View, h.state.Prefix, &req)
	}
	outcome := h.entry(0, req)[0]
	return outcome.Response, outcome.Err
}

func (h *holder) must(req api.Request) *api.Response {
	h.t.Helper()
	resp, err := h.do(req)
	if err != nil {
		h.t.Fatalf("%s: %v", req.Op, err)
	}
	return resp
}

func (h *holder) refuses(code api.Code, req api.Request) api.Error {
	h.t.Helper()
	_, err := h.do(req)
	if api.CodeOf(err) != code {
		h.t.Fatalf("%s: got %v, want %s", req.Op, err, code)
	}
	return *api.AsError(err)
}

func (h *holder) count(space store.Space) (n int) {
	if err := h.store.Scan(store.Under(space.Text("")), func(_, _ []byte) error { n++; return nil }); err != nil {
		h.t.Fatalf("%v", err)
	}
	return n
}

func update(name, key string, patches ...string) api.Request {
	req := api.Request{Op: api.OpUpdate, Name: name, Key: key}
	for _, p := range patches {
		req.Patches = append(req.Patches, []byte(p))
	}
	return req
}

func typed(t api.Type, req api.Request) api.Request {
	req.Type = t
	return req
}

func splice(position, deleted int, inserted string) string {
	patch, _ := json.Marshal([][]any{{position, deleted, inserted}})
	return string(patch)
}

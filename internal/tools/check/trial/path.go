package trial

import (
	"context"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Path is a way for a requester to reach the cluster.
type Path interface {
	// String names the path in the history.
	String() string
	Do(ctx context.Context, req Request) Reply
	// Watch delivers patches until deliver returns false, which ends it with
	// no code, or until it fails.
	Watch(ctx context.Context, req Request, deliver func(Patch) bool) Reply
}

// OwnPath is a path that belongs to one requester, such as a client library.
type OwnPath interface {
	Path
	Close()
}

// EndedInSilence is the end of a watch that gave no reason for it.
var EndedInSilence = Reply{Code: api.Internal, Detail: "the watch ended without an error"}

// nowhere is the path while no peer is up.
type nowhere struct{}

func (nowhere) String() string                    { return "no peer" }
func (nowhere) Do(context.Context, Request) Reply { return Reply{Code: Unreachable} }

func (nowhere) Watch(context.Context, Request, func(Patch) bool) Reply {
	return Reply{Code: Unreachable}
}

// ask sends a request in full, and returns the reply in the short form that a
// history keeps.
func ask(ctx context.Context, via Path, req Request) Reply {
	full := req
	full.Patches = nil
	for _, p := range req.Patches {
		full.Patches = append(full.Patches, expand(p))
	}
	got := via.Do(ctx, full)
	for i, p := range got.Read {
		got.Read[i].Data = condense(p.Data)
	}
	if got.Code == "" && req.Op == api.OpGet {
		got.Content = digest(got.Content)
	}
	return got
}

func (r Reply) failure(req Request, via Path) error {
	if r.Code == "" {
		return nil
	}
	return fmt.Errorf("%s via %s: %w", req.Op, via, &api.Error{Code: r.Code, Detail: r.Detail})
}

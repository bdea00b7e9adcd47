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
	// no code, or until it fails. It delivers a signal as a Patch with no timestamp.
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
	if req.Op == api.OpList {
		return listAll(ctx, via, req)
	}
	full := req
	full.Patches, full.Data = nil, expand(req.Data)
	for _, p := range req.Patches {
		full.Patches = append(full.Patches, expand(p))
	}
	got := via.Do(ctx, full)
	if got.Code != "" {
		return got
	}
	switch req.Op {
	case api.OpGet:
		got.Content = contentDigest(req.Type, got.Content)
	case api.OpGetSnapshot:
		got.Content = condense(got.Content)
	case api.OpPatches:
		got.Trimmed = 0 // not every path tells
		for i, p := range got.Read {
			got.Read[i].Data = condense(p.Data)
		}
	case api.OpTrim, api.OpSeed:
		got.Last = got.Trimmed // which is how a resolve gives it
	default:
	}
	return got
}

// maxPages is more than any trial has documents.
const maxPages = 1024

func listAll(ctx context.Context, via Path, req Request) (all Reply) {
	for range maxPages {
		page := via.Do(ctx, req)
		if page.Code != "" {
			return page
		}
		if all.Docs, req.Cursor = append(all.Docs, page.Docs...), page.Next; page.Next == "" {
			return all
		}
	}
	return Reply{Code: api.Internal, Detail: "the listing does not end"}
}

// failure returns nil if the request was served. To have no snapshot is no failure.
func (r Reply) failure(req Request, via Path) error {
	if r.Code == "" || r.Code == api.NotFound && req.Op == api.OpGetSnapshot {
		return nil
	}
	return fmt.Errorf("%s via %s: %w", req.Op, via, &api.Error{Code: r.Code, Detail: r.Detail})
}

package route

import (
	"context"
	"encoding/base64"
	"math"
	"slices"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
)

// list merges a page from every group. A cursor is the last name of a page, so
// it stays good whatever happens to the groups.
func (r *Router) list(ctx context.Context, req *api.Request) (*api.Response, error) {
	after, err := base64.RawURLEncoding.DecodeString(req.Cursor)
	if err != nil || len(after) > 0 && api.CheckName(string(after)) != nil {
		return nil, api.Errorf(api.Invalid, "the cursor is not one that a listing returned; pass it unchanged, or leave it out to start again")
	}
	part := *req
	part.Cursor = string(after)
	limit := req.PageLimit()
	var docs []api.Doc
	more := false
	for point := keyspace.Point(0); ; point++ {
		answer, err := r.Send(ctx, state.Task{Point: point, Request: &part})
		if err != nil {
			return nil, err
		}
		// A stale replica may not have split yet, and repeat earlier names.
		docs = append(docs, answer.Response.Docs...)
		slices.SortStableFunc(docs, func(a, b api.Doc) int { return strings.Compare(a.Name, b.Name) })
		docs = slices.CompactFunc(docs, func(a, b api.Doc) bool { return a.Name == b.Name })
		more = more || answer.Response.Cursor != "" || len(docs) > limit
		docs = docs[:min(len(docs), limit)]
		if point = answer.Prefix.Last(); point == math.MaxUint64 {
			break
		}
	}
	resp := &api.Response{Docs: docs}
	if more {
		resp.Cursor = base64.RawURLEncoding.EncodeToString([]byte(docs[len(docs)-1].Name))
	}
	return resp, nil
}

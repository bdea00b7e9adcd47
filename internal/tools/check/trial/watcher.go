package trial

import (
	"context"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// watch follows a document until ctx ends, with one watch after another. It
// leaves a watch after a number of patches and never after a time, which would
// hide one that hangs.
func (r *requester) watch(ctx context.Context, doc Document) {
	defer r.close()
	req, k := doc.request(api.OpWatch), r.known[doc.Name]
	for cutOff := false; notify.Sleep(ctx, r.cfg.Beat, nil); {
		via, quota, back := r.path(r.random, req), 20+r.random.IntN(100), r.random.Uint64N(4)
		req.Seen, req.Signals = r.random.IntN(2) == 0, r.random.IntN(3) == 0
		if !cutOff { // or it would meet the same trim or delete again
			req.After -= min(req.After, back)
		}
		_, own := via.(OwnPath)
		req.Seen = req.Seen && req.After > 0 && !cutOff && !own
		r.note(func() { k.listens = req.Signals })
		got := r.history.record(r.id, via.String(), req, func() Reply { return r.follow(ctx, via, req, quota) })
		req.After += uint64(len(got.Read))
		if got.Code == api.Trimmed {
			req.After = max(req.After, got.Trimmed)
		}
		cutOff = got.Code == api.Trimmed || got.Code == api.NotFound
	}
}

// follow makes one watch, of at most quota patches.
func (r *requester) follow(ctx context.Context, via Path, req Request, quota int) Reply {
	k := r.known[req.Document]
	var read []Patch
	var heard []string
	got := via.Watch(ctx, req, func(p Patch) bool {
		if p.Timestamp == 0 {
			heard = append(heard, p.Data)
			r.note(func() { k.heard = p.Data })
			return true
		}
		read = append(read, Patch{p.Timestamp, condense(p.Data)})
		r.note(func() { k.watched = max(k.watched, p.Timestamp) })
		return len(read) < quota
	})
	got.Read, got.Heard = read, heard
	return got
}

package group

import (
	"context"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
)

// relay posts a signal or polls for some. The responsible peer is only the place
// where senders and watchers meet, so it asks no other member.
func (t *tenure) relay(ctx context.Context, task state.Task) (state.Answer, error) {
	r, req, resp := t.replica, task.Request, &api.Response{}
	switch {
	case !r.applier.record().prefix().Contains(task.Point):
		return state.Answer{}, state.ErrOutside
	case req.Op == api.OpSignal:
		r.host.signals.Post(req.Name, req.Data)
	default:
		ctx, cancel := context.WithTimeout(ctx, state.PollWait)
		defer cancel()
		resp.Signals, resp.Cursor = r.host.signals.Poll(ctx, t.ctx.Done(), req.Name, req.Cursor)
	}
	return state.Answer{Response: resp}, nil
}

package simulation

import (
	"context"
	"errors"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/peer/core"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

var errDied = errors.New("the peer died before it answered")

// service is a process as its clients see it.
type service struct {
	*process
	names namespace
}

// call voids whatever a process says after its death.
func (s service) call(ctx context.Context, req api.Request, f func(context.Context, *core.Core, *api.Request) error) error {
	c := s.await()
	if c == nil || !s.alive() {
		return trial.ErrUnreachable
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	s.names.enter(&req)
	if err := f(ctx, c, &req); s.alive() {
		return err
	}
	return errDied
}

func (s service) Do(ctx context.Context, req *api.Request) (resp *api.Response, err error) {
	err = s.call(ctx, *req, func(ctx context.Context, c *core.Core, req *api.Request) (err error) {
		if resp, err = c.Do(ctx, req); err == nil {
			s.names.leave(resp)
		}
		return err
	})
	return resp, err
}

func (s service) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	return s.call(ctx, *req, func(ctx context.Context, c *core.Core, req *api.Request) error {
		return c.Watch(ctx, req, api.Watcher{Deliver: func(page *api.Response) error {
			if !s.alive() {
				return errDied
			}
			return to.Deliver(page)
		}})
	})
}

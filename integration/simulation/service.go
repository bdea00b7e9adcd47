package simulation

import (
	"context"
	"errors"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/peer/core"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

var errDied = errors.New("the peer died before it answered")

// service is a process as its clients see it.
type service struct {
	*process
	// aliases has the name under which the cluster keeps each document of a trial.
	aliases map[string]string
}

// aliasOf returns a name that no other round uses, in the same group as the given one.
func aliasOf(name string, round int) string {
	place := func(name string) keyspace.Prefix { return keyspace.PrefixOf(keyspace.HashOf(name).Point(), 8) }
	for n := 0; ; n++ {
		if alias := fmt.Sprintf("%s.%d.%d", name, round, n); place(alias) == place(name) {
			return alias
		}
	}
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
	req.Name = s.aliases[req.Name]
	if err := f(ctx, c, &req); s.alive() {
		return err
	}
	return errDied
}

func (s service) Do(ctx context.Context, req *api.Request) (resp *api.Response, err error) {
	err = s.call(ctx, *req, func(ctx context.Context, c *core.Core, req *api.Request) (err error) {
		resp, err = c.Do(ctx, req)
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

package client_test

import (
	"context"
	"testing"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

// leaving answers status, and leave with err.
func leaving(err error) doFunc {
	return func(_ context.Context, req *api.Request) (*api.Response, error) {
		if req.Op == api.OpLeave {
			return &api.Response{}, err
		}
		return &api.Response{Status: &api.Status{}}, nil
	}
}

func TestLeaveAsksItsOnePeerOnce(t *testing.T) {
	t.Parallel()
	ctx := patient(t)
	willing := serve(t, leaving(nil))
	failure(t, connect(t, willing.address, willing.address).Leave(ctx), client.ErrInvalid)
	equal(t, "requests", len(willing.requests()), 0)
	must(t, connect(t, willing.address).Leave(ctx))

	for code, class := range map[api.Code]error{api.CannotLeave: client.ErrCannotLeave, api.Unavailable: client.ErrUnavailable} {
		p := serve(t, leaving(api.Errorf(code, "not now")))
		failure(t, connect(t, p.address).Leave(ctx), class)
		equal(t, "status and leave", len(p.requests()), 2)
	}
}

func TestEndingTheContextCallsLeaveOff(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(patient(t))
	defer cancel()
	calledOff := make(chan struct{})
	p := serve(t, func(served context.Context, req *api.Request) (*api.Response, error) {
		if req.Op == api.OpLeave {
			cancel()
			<-served.Done()
			close(calledOff)
		}
		return leaving(served.Err())(served, req)
	})
	failure(t, connect(t, p.address).Leave(ctx), client.ErrUnavailable)
	<-calledOff
}

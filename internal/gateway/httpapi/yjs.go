package httpapi

import (
	"context"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs"
)

func init() { adapters["/v1/yjs/"] = newYjsAdapter }

// yjsAdapter lets y-websocket providers into the peer's rooms.
type yjsAdapter struct {
	rooms *yjs.Rooms
	// held is for the documents of open rooms. They stay for hours, and would
	// keep a budget for transfers pressed.
	held budget
}

func newYjsAdapter(s *Server) adapter {
	a := &yjsAdapter{held: budget{limit: s.limits.held}}
	leases := func(b *budget) func() yjs.Lease {
		return func() yjs.Lease { return &yjsLease{lease{budget: b}} }
	}
	a.rooms = yjs.New(yjs.Config{
		Service:  yjsCaller{&caller{server: s, trusted: true}},
		Held:     leases(&a.held),
		Inbound:  leases(&s.requests),
		Outbound: leases(&s.results),
		Logger:   s.log,
	})
	return a
}

func (a *yjsAdapter) close() { a.rooms.Close() }

// serve takes all of rest for the room's name, since a provider does not encode
// its slashes. It ignores parameters but the token: applications add their own.
func (a *yjsAdapter) serve(x *exchange, rest string) error {
	s := x.server
	if err := x.authenticate(x.r, true); err != nil {
		return err
	}
	name, err := unescape(rest)
	if err != nil {
		return err
	}
	if err := api.CheckName(name); err != nil {
		return err
	}
	if err := x.admit(&api.Request{Op: api.OpWatch, Name: name}); err != nil {
		return err
	}
	if err := s.openStream(); err != nil {
		return err
	}
	defer s.streams.Done()
	defer s.watches.Add(-1)
	if s.watches.Add(1) > s.limits.allWatches {
		return errTooManyWatches
	}

	link, err := x.accept("docs/yjs.md")
	if err != nil {
		return err
	}
	life, release := x.lifetime()
	defer release()
	client := yjs.Client{Requester: yjsCaller{&x.caller}, Writer: x.admit(&api.Request{Op: api.OpUpdate, Name: name}) == nil}
	err = a.rooms.Serve(life, name, client, &yjsSocket{link})
	s.log.Debug("Yjs WebSocket ended", zap.String("client", x.r.RemoteAddr), zap.String("document", name), zap.Error(err))
	return nil
}

type yjsLease struct{ lease }

func (l *yjsLease) Resize(n int) bool { return l.resize(n) }

// yjsCaller is a caller as a yjs.Service. A room charges what it keeps of a result.
type yjsCaller struct{ *caller }

func (c yjsCaller) Do(ctx context.Context, req *api.Request) (*api.Response, error) {
	held := lease{budget: &c.server.results}
	defer held.release()
	return c.do(ctx, req, &held)
}

func (c yjsCaller) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	return c.watch(ctx, req, func(page *api.Response, _ *lease) error { return to.Deliver(page) }, nil)
}

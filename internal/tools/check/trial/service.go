package trial

import (
	"context"
	"errors"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Service is a peer in this process. Its methods are those of api.Service, but
// are given only checked requests.
//
// An *api.Error is the peer's own word, and is judged. Any other error says that
// no answer came, so a write is in doubt, unless it is ErrUnreachable.
type Service interface {
	Do(ctx context.Context, req *api.Request) (*api.Response, error)
	Watch(ctx context.Context, req *api.Request, to api.Watcher) error
}

// ErrUnreachable is how a Service says that the request never reached the peer.
var ErrUnreachable = errors.New("the peer is down")

// Via returns the path through a service.
func Via(name string, service Service) Path { return viaService{name, service} }

type viaService struct {
	name    string
	service Service
}

func (v viaService) String() string { return v.name }

func (r Request) toAPI() *api.Request {
	req := &api.Request{
		Op: r.Op, Name: r.Document, Key: r.Key, Expect: r.Expect, After: r.After, Limit: r.Limit, Stale: r.Stale,
		At: r.At, Through: r.Through, Data: []byte(r.Data), Seen: r.Seen, Signals: r.Signals,
		Prefix: r.Prefix, Cursor: r.Cursor, Deleted: r.Deleted,
	}
	if r.Op == api.OpUpdate || r.Op == api.OpSeed {
		req.Type = r.Type
	}
	for _, p := range r.Patches {
		req.Patches = append(req.Patches, []byte(p))
	}
	return req
}

func (v viaService) Do(ctx context.Context, r Request) Reply {
	req := r.toAPI()
	if err := req.Check(); err != nil {
		return serviceFailure(err)
	}
	resp, err := v.service.Do(ctx, req)
	if err != nil {
		return serviceFailure(err)
	}
	got := Reply{
		Duplicate: resp.Duplicate, Timestamp: resp.Timestamp, Read: patchesOf(resp), Content: string(resp.Data),
		Trimmed: resp.Trimmed, Docs: resp.Docs, Next: resp.Cursor, Group: resp.Group,
	}
	if r.Op.Writes() {
		got.First, got.Last, got.Committed = resp.First, resp.Last, resp.Committed || r.Op != api.OpResolve
	}
	return got
}

func patchesOf(page *api.Response) (patches []Patch) {
	for i, data := range page.Patches {
		patches = append(patches, Patch{page.First + uint64(i), string(data)})
	}
	for _, signal := range page.Signals {
		patches = append(patches, Patch{Data: string(signal)})
	}
	return patches
}

var errEnough = errors.New("the watcher has had enough")

func (v viaService) Watch(ctx context.Context, r Request, deliver func(Patch) bool) Reply {
	req := r.toAPI()
	if err := req.Check(); err != nil {
		return serviceFailure(err)
	}
	err := v.service.Watch(ctx, req, api.Watcher{Deliver: func(page *api.Response) error {
		for _, p := range patchesOf(page) {
			if !deliver(p) {
				return errEnough
			}
		}
		return nil
	}})
	switch {
	case err == nil:
		return EndedInSilence
	case errors.Is(err, errEnough):
		return Reply{}
	default:
		return serviceFailure(err)
	}
}

func serviceFailure(err error) Reply {
	if e, ok := errors.AsType[*api.Error](err); ok {
		return Reply{Code: e.Code, Detail: e.Detail, Timestamp: e.Timestamp, Trimmed: e.Trimmed}
	}
	if errors.Is(err, ErrUnreachable) {
		return Reply{Code: Unreachable, Detail: err.Error()}
	}
	return Reply{Code: NoAnswer, Detail: err.Error()}
}

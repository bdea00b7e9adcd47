package httpapi

import (
	"errors"
	"net/http"
	"strconv"

	"github.com/ctrm-project/ctrm/internal/api"
)

// replyFunc sends a result. It returns an error only if it has sent nothing.
type replyFunc func(*exchange, *api.Response) error

// call has the service do the request, and replies.
func (x *exchange) call(reply replyFunc) error {
	res, err := x.do(x.r.Context(), &x.req, &x.result)
	if err != nil {
		return err
	}
	return reply(x, res)
}

// answer returns the handler of a route that takes no body.
func answer(reply replyFunc) func(*exchange) error {
	return func(x *exchange) error { return x.call(reply) }
}

func postPatch(x *exchange) error {
	patch, err := x.readBody(api.MaxUpdate, "patch", "send several smaller ones")
	if err != nil {
		return err
	}
	x.req.Patches = [][]byte{patch}
	return x.call(replyUpdate)
}

func postBatch(x *exchange) error {
	body, err := x.readBody(maxBatchBody, "batch", "send several smaller ones")
	if err != nil {
		return err
	}
	if err := parseBatch(&x.req, body); err != nil {
		return err
	}
	return x.call(replyUpdate)
}

func postSignal(x *exchange) (err error) {
	if x.req.Data, err = x.readBody(api.MaxSignal, "signal", "send it as a patch"); err != nil {
		return err
	}
	return x.call(replyNothing)
}

func putSnapshot(x *exchange) (err error) {
	if x.req.Data, err = x.readBody(api.MaxContent, "snapshot", "split the document"); err != nil {
		return err
	}
	return x.call(replySnapshotStored)
}

func putSeed(x *exchange) (err error) {
	if x.req.Data, err = x.readBody(api.MaxContent, "content", "split the document"); err != nil {
		return err
	}
	return x.call(replyTrimmed)
}

func replyRecoveries(x *exchange, res *api.Response) error {
	groups := make([]api.Recovery, len(res.Recoveries))
	for i, group := range res.Recoveries {
		group.Lost, group.Survivors = orEmpty(group.Lost), orEmpty(group.Survivors)
		groups[i] = group
	}
	return x.sendJSON(map[string][]api.Recovery{"groups": groups})
}

func replyUpdate(x *exchange, res *api.Response) error {
	return x.sendJSON(struct {
		First     uint64 `json:"first"`
		Last      uint64 `json:"last"`
		Duplicate bool   `json:"duplicate,omitempty"`
	}{res.First, res.Last, res.Duplicate})
}

func replyOutcome(x *exchange, res *api.Response) error {
	type outcome struct {
		Outcome string `json:"outcome"`
		First   uint64 `json:"first,omitempty"`
		Last    uint64 `json:"last,omitempty"`
	}
	if !res.Committed {
		return x.sendJSON(outcome{Outcome: "aborted"})
	}
	return x.sendJSON(outcome{"committed", res.First, res.Last})
}

func replySnapshotStored(x *exchange, res *api.Response) error {
	x.w.Header().Set(timestampHeader, strconv.FormatUint(res.Timestamp, 10))
	return x.sendJSON(map[string]uint64{"timestamp": res.Timestamp})
}

func replySnapshot(x *exchange, res *api.Response) error {
	x.w.Header().Set(timestampHeader, strconv.FormatUint(res.Timestamp, 10))
	x.send(http.StatusOK, "application/octet-stream", res.Data)
	return nil
}

func replyTrimmed(x *exchange, res *api.Response) error {
	return x.sendJSON(map[string]uint64{"trimmed": res.Trimmed})
}

func replyNothing(x *exchange, _ *api.Response) error {
	x.noContent()
	return nil
}

func replyListing(x *exchange, res *api.Response) error {
	return x.sendJSON(struct {
		Docs   []api.Doc `json:"docs"`
		Cursor string    `json:"cursor,omitempty"`
	}{orEmpty(res.Docs), res.Cursor})
}

func replyGroup(x *exchange, res *api.Response) error {
	group := *res.Group
	group.Members = orEmpty(group.Members)
	return x.sendJSON(group)
}

func replyStatus(x *exchange, res *api.Response) error {
	status := *res.Status
	status.Addresses = orEmpty(status.Addresses)
	status.Groups = make([]api.Group, len(status.Groups))
	for i, group := range res.Status.Groups {
		group.Members = orEmpty(group.Members)
		status.Groups[i] = group
	}
	return x.sendJSON(status)
}

func replyCluster(x *exchange, res *api.Response) error { return x.sendJSON(res.Cluster) }

// orEmpty keeps an empty list from becoming null in JSON.
func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}

func healthz(x *exchange) error { return x.sendJSON(map[string]string{"status": "alive"}) }

func readyz(x *exchange) error {
	if x.server.closing.Err() != nil {
		return errClosing
	}
	err := x.server.service.Ready(x.r.Context())
	if err == nil {
		return x.sendJSON(map[string]string{"status": "ready"})
	}
	reason := err.Error()
	if e, ok := errors.AsType[*api.Error](err); ok {
		reason = e.Detail
	}
	return &api.Error{Code: api.Unavailable, Detail: reason}
}

func metrics(x *exchange) error {
	if x.server.metrics == nil {
		return misuse(http.StatusNotFound, "this peer was started without metrics")
	}
	x.renewWrite()
	x.server.metrics.ServeHTTP(x.w, x.r)
	return nil
}

func index(x *exchange) error {
	return x.sendJSON(map[string]string{
		"service":   "ctrm",
		"documents": "/v1/docs",
		"status":    "/v1/status",
		"websocket": "/v1/connect",
	})
}

package check

import (
	"context"
	"errors"
	"slices"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

// path is a way for a requester to reach the cluster.
type path interface {
	// String names the path in the history.
	String() string
	do(ctx context.Context, req request) reply
	// watch delivers patches until deliver returns false, which ends it with
	// no code, or until it fails.
	watch(ctx context.Context, req request, deliver func(patch) bool) reply
}

// viaClient is the Go client, with its own retries and failover. It belongs to
// one goroutine.
type viaClient struct {
	client *client.Client
	urls   []string
}

// follow makes sure that the client knows exactly the given peers. A new client
// starts at the n-th.
func (v *viaClient) follow(peers []address, n int) error {
	urls := make([]string, len(peers))
	for i := range peers {
		urls[i] = peers[(n+i)%len(peers)].url
	}
	if v.client != nil && slices.Equal(urls, v.urls) {
		return nil
	}
	c, err := client.New(urls, client.WithWatchPatience(api.WatchPatience))
	if err == nil {
		v.close()
		v.client, v.urls = c, urls
	}
	return err
}

func (v *viaClient) close() {
	if v.client != nil {
		_ = v.client.Close() // it never fails
	}
}

func (*viaClient) String() string { return "client" }

func (v *viaClient) do(ctx context.Context, req request) reply {
	r, err := v.call(ctx, req)
	if err != nil {
		return clientFailure(err)
	}
	return r
}

func (v *viaClient) call(ctx context.Context, req request) (reply, error) {
	var reading []client.ReadOption
	if req.Stale {
		reading = append(reading, client.Stale())
	}
	switch req.Op {
	case api.OpUpdate:
		options := []client.UpdateOption{client.Key(req.Key), client.OfType(client.Type(req.Type))}
		if req.Expect != nil {
			options = append(options, client.Expect(*req.Expect))
		}
		var patches [][]byte
		for _, p := range req.Patches {
			patches = append(patches, []byte(p))
		}
		commit, err := v.client.AppendBatch(ctx, req.Document, patches, options...)
		return reply{Committed: true, First: commit.First, Last: commit.Last, Duplicate: commit.Duplicate}, err
	case api.OpResolve:
		outcome, err := v.client.Resolve(ctx, req.Document, req.Key)
		return reply{Committed: outcome.Committed, First: outcome.First, Last: outcome.Last}, err
	case api.OpGet:
		doc, err := v.client.Get(ctx, req.Document, reading...)
		return reply{Timestamp: doc.Timestamp, Content: digest(string(doc.Content))}, err
	default:
		page, err := v.client.Patches(ctx, req.Document, req.After, append(reading, client.Limit(req.Limit))...)
		r := reply{Timestamp: page.Timestamp}
		for _, p := range page.Patches {
			r.Read = append(r.Read, patch{p.Timestamp, string(p.Data)})
		}
		return r, err
	}
}

func (v *viaClient) watch(ctx context.Context, req request, deliver func(patch) bool) reply {
	for p, err := range v.client.Watch(ctx, req.Document, req.After) {
		if err != nil {
			return clientFailure(err)
		}
		if !deliver(patch{p.Timestamp, string(p.Data)}) {
			return reply{}
		}
	}
	return endedInSilence
}

// endedInSilence is the end of a watch that gave no reason for it.
var endedInSilence = reply{Code: api.Internal, Detail: "the watch ended without an error"}

func clientFailure(err error) reply {
	if e, ok := errors.AsType[*client.Error](err); ok {
		return reply{Code: api.Code(e.Code), Detail: e.Detail, Timestamp: e.Timestamp}
	}
	return reply{Code: noAnswer, Detail: err.Error()}
}

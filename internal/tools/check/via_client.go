package check

import (
	"context"
	"errors"
	"slices"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// viaClient is the Go client, with its own retries and failover. It belongs to
// one goroutine.
type viaClient struct {
	peers func() []address
	// first says at which of the peers a new client starts.
	first  int
	client *client.Client
	urls   []string
}

// follow makes sure that the client knows exactly the current peers.
func (v *viaClient) follow() error {
	peers := v.peers()
	urls := make([]string, len(peers))
	for i := range peers {
		urls[i] = peers[(v.first+i)%len(peers)].url
	}
	if v.client != nil && slices.Equal(urls, v.urls) {
		return nil
	}
	c, err := client.New(urls, client.WithWatchPatience(api.WatchPatience))
	if err != nil {
		return &client.Error{Code: string(api.Internal), Detail: "the Go client refuses the peers' addresses: " + err.Error()}
	}
	v.Close()
	v.client, v.urls = c, urls
	return nil
}

func (v *viaClient) Close() {
	if v.client != nil {
		_ = v.client.Close() // it never fails
	}
}

func (*viaClient) String() string { return "client" }

func (v *viaClient) Do(ctx context.Context, req trial.Request) trial.Reply {
	r, err := v.call(ctx, req)
	if err != nil {
		return clientFailure(err)
	}
	return r
}

func (v *viaClient) call(ctx context.Context, req trial.Request) (trial.Reply, error) {
	if err := v.follow(); err != nil {
		return trial.Reply{}, err
	}
	var reading []client.ReadOption
	if req.Stale {
		reading = append(reading, client.Stale())
	}
	if req.At != nil {
		reading = append(reading, client.At(*req.At))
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
		return trial.Reply{Committed: true, First: commit.First, Last: commit.Last, Duplicate: commit.Duplicate}, err
	case api.OpResolve:
		outcome, err := v.client.Resolve(ctx, req.Document, req.Key)
		return trial.Reply{Committed: outcome.Committed, First: outcome.First, Last: outcome.Last}, err
	case api.OpGet:
		doc, err := v.client.Get(ctx, req.Document, reading...)
		return trial.Reply{Timestamp: doc.Timestamp, Trimmed: doc.Trimmed, Content: string(doc.Content)}, err
	case api.OpGetSnapshot:
		snapshot, err := v.client.Snapshot(ctx, req.Document, reading...)
		return trial.Reply{Timestamp: snapshot.Timestamp, Content: string(snapshot.Data)}, err
	case api.OpSignal:
		return trial.Reply{}, v.client.Signal(ctx, req.Document, []byte(req.Data))
	case api.OpLocate:
		found, err := v.client.Locate(ctx, req.Document)
		group := &api.Group{Prefix: found.Prefix, Responsible: found.Responsible}
		for _, m := range found.Members {
			group.Members = append(group.Members, api.Member(m))
		}
		return trial.Reply{Group: group}, err
	case api.OpList:
		return v.list(ctx, req, append(reading, client.Limit(req.Limit)))
	default:
		page, err := v.client.Patches(ctx, req.Document, req.After, append(reading, client.Limit(req.Limit))...)
		r := trial.Reply{Timestamp: page.Timestamp}
		for _, p := range page.Patches {
			r.Read = append(r.Read, trial.Patch{Timestamp: p.Timestamp, Data: string(p.Data)})
		}
		return r, err
	}
}

// list returns all the pages as one, since the client follows cursors by itself.
func (v *viaClient) list(ctx context.Context, req trial.Request, options []client.ReadOption) (all trial.Reply, _ error) {
	if req.Deleted {
		options = append(options, client.Deleted())
	}
	for row, err := range v.client.List(ctx, req.Prefix, options...) {
		if err != nil {
			return all, err
		}
		all.Docs = append(all.Docs, api.Doc{Name: row.Name, Type: api.Type(row.Type), Timestamp: row.Timestamp})
	}
	return all, nil
}

func (v *viaClient) Watch(ctx context.Context, req trial.Request, deliver func(trial.Patch) bool) trial.Reply {
	if err := v.follow(); err != nil {
		return clientFailure(err)
	}
	if req.Signals {
		return v.watchWithSignals(ctx, req, deliver)
	}
	for p, err := range v.client.Watch(ctx, req.Document, req.After) {
		if err != nil {
			return clientFailure(err)
		}
		if !deliver(trial.Patch{Timestamp: p.Timestamp, Data: string(p.Data)}) {
			return trial.Reply{}
		}
	}
	return trial.EndedInSilence
}

func (v *viaClient) watchWithSignals(ctx context.Context, req trial.Request, deliver func(trial.Patch) bool) trial.Reply {
	for e, err := range v.client.WatchWithSignals(ctx, req.Document, req.After) {
		if err != nil {
			return clientFailure(err)
		}
		p := trial.Patch{Timestamp: e.Patch.Timestamp, Data: string(e.Patch.Data)}
		if e.Signal != nil {
			p = trial.Patch{Data: string(e.Signal)}
		}
		if !deliver(p) {
			return trial.Reply{}
		}
	}
	return trial.EndedInSilence
}

func clientFailure(err error) trial.Reply {
	if e, ok := errors.AsType[*client.Error](err); ok {
		return trial.Reply{Code: api.Code(e.Code), Detail: e.Detail, Timestamp: e.Timestamp, Trimmed: e.Trimmed}
	}
	return trial.Reply{Code: trial.NoAnswer, Detail: err.Error()}
}

package client_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

func TestCallsCarryTheirArgumentsAndResults(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	group := api.Group{Prefix: "01", Responsible: "a", Members: []api.Member{{Peer: "a", Voter: true}, {Peer: "b"}}}
	wantGroup := client.Group{Prefix: "01", Responsible: "a", Members: []client.Member{{Peer: "a", Voter: true}, {Peer: "b"}}}
	tests := []struct {
		call func(*client.Client) (any, error)
		req  api.Request
		res  api.Response
		want any
	}{{
		func(c *client.Client) (any, error) {
			return c.AppendBatch(ctx, "d", patches("x", "y"), client.OfType(client.Text), client.Expect(0), client.Key("k"))
		},
		api.Request{Op: api.OpUpdate, Name: "d", Patches: patches("x", "y"), Type: api.Text, Expect: new(uint64), Key: "k"},
		api.Response{First: 1, Last: 2, Duplicate: true},
		client.Commit{First: 1, Last: 2, Duplicate: true},
	}, {
		func(c *client.Client) (any, error) { return c.Resolve(ctx, "d", "k") },
		api.Request{Op: api.OpResolve, Name: "d", Key: "k"},
		api.Response{Committed: true, First: 3, Last: 4},
		client.Resolution{Committed: true, First: 3, Last: 4},
	}, {
		func(c *client.Client) (any, error) { return c.Get(ctx, "d", client.At(0), client.Stale()) },
		api.Request{Op: api.OpGet, Name: "d", At: new(uint64), Stale: true},
		api.Response{Type: api.JSON, Timestamp: 5, Trimmed: 2, Data: []byte("{}")},
		client.Document{Name: "d", Type: client.JSON, Timestamp: 5, Trimmed: 2, Content: []byte("{}")},
	}, {
		func(c *client.Client) (any, error) { return c.Patches(ctx, "d", 6, client.Limit(2)) },
		api.Request{Op: api.OpPatches, Name: "d", After: 6, Limit: 2},
		api.Response{Type: api.Log, Timestamp: 9, First: 7, Patches: patches("x", "y")},
		client.Page{Type: client.Log, Timestamp: 9, Patches: []client.Patch{
			{Timestamp: 7, Type: client.Log, Data: []byte("x")}, {Timestamp: 8, Type: client.Log, Data: []byte("y")},
		}},
	}, {
		func(c *client.Client) (any, error) { return nil, c.PutSnapshot(ctx, "d", 3, []byte("s")) },
		api.Request{Op: api.OpPutSnapshot, Name: "d", At: new(uint64(3)), Data: []byte("s")},
		api.Response{Timestamp: 3},
		nil,
	}, {
		func(c *client.Client) (any, error) { return c.Snapshot(ctx, "d") },
		api.Request{Op: api.OpGetSnapshot, Name: "d"},
		api.Response{Timestamp: 3, Data: []byte("s")},
		client.Snapshot{Timestamp: 3, Data: []byte("s")},
	}, {
		func(c *client.Client) (any, error) { return c.Trim(ctx, "d", 3) },
		api.Request{Op: api.OpTrim, Name: "d", Through: 3},
		api.Response{Trimmed: 4},
		uint64(4),
	}, {
		func(c *client.Client) (any, error) { return nil, c.Delete(ctx, "d") },
		api.Request{Op: api.OpDelete, Name: "d"},
		api.Response{},
		nil,
	}, {
		func(c *client.Client) (any, error) { return c.Locate(ctx, "d") },
		api.Request{Op: api.OpLocate, Name: "d"},
		api.Response{Group: &group},
		wantGroup,
	}, {
		func(c *client.Client) (any, error) { return c.Status(ctx) },
		api.Request{Op: api.OpStatus},
		api.Response{Status: &api.Status{Peer: "a", Cluster: "c", Version: "v", Addresses: []string{"m"}, Groups: []api.Group{group}}},
		client.Status{Peer: "a", Cluster: "c", Version: "v", Addresses: []string{"m"}, Groups: []client.Group{wantGroup}},
	}, {
		func(c *client.Client) (any, error) { return nil, c.Seed(ctx, "d", client.Text, 40, []byte("s")) },
		api.Request{Op: api.OpSeed, Name: "d", Type: api.Text, Through: 40, Data: []byte("s")},
		api.Response{Trimmed: 40},
		nil,
	}, {
		func(c *client.Client) (any, error) { return collect(c.List(ctx, "p", client.Deleted())) },
		api.Request{Op: api.OpList, Prefix: "p", Deleted: true},
		api.Response{Docs: []api.Doc{{Name: "pq", Timestamp: 3}}},
		[]client.Listing{{Name: "pq", Timestamp: 3}},
	}, {
		func(c *client.Client) (any, error) { return c.LostGroups(ctx) },
		api.Request{Op: api.OpLostGroups},
		api.Response{Recoveries: []api.Recovery{{Prefix: "0", Lost: []string{"a"}, Survivors: []string{"b"}, Keeper: "b"}}},
		[]client.Recovery{{Prefix: "0", Lost: []string{"a"}, Survivors: []string{"b"}, Keeper: "b"}},
	}, {
		func(c *client.Client) (any, error) {
			return nil, c.Recover(ctx, client.Recovery{Prefix: "0", Keeper: "b"})
		},
		api.Request{Op: api.OpRecover, Prefix: "0", Keeper: "b"},
		api.Response{},
		nil,
	}, {
		func(c *client.Client) (any, error) { return c.Cluster(ctx) },
		api.Request{Op: api.OpCluster},
		api.Response{Cluster: &api.Cluster{
			Peer: "a", Cluster: "c", Version: "v", Addresses: []string{"m"}, Peers: []api.PeerHealth{{Peer: "a", Reachable: true, Groups: 1}},
			Groups: []api.GroupHealth{{Prefix: "0", Responsible: "a", Replicas: 3, UnderReplicated: true, Available: true, Members: []api.MemberHealth{{Peer: "b", Lag: 2}}}},
		}},
		client.Cluster{
			Peer: "a", Cluster: "c", Version: "v", Addresses: []string{"m"}, Peers: []client.PeerHealth{{Peer: "a", Reachable: true, Groups: 1}},
			Groups: []client.GroupHealth{{Prefix: "0", Responsible: "a", Replicas: 3, UnderReplicated: true, Available: true, Members: []client.MemberHealth{{Peer: "b", Lag: 2}}}},
		},
	}}
	for _, tt := range tests {
		t.Run(string(tt.req.Op), func(t *testing.T) {
			p := serve(t, func(context.Context, *api.Request) (*api.Response, error) { return &tt.res, nil })
			got, err := tt.call(connect(t, p.address))
			must(t, err)
			equal(t, "result", got, tt.want)

			req := p.requests()[0]
			equal(t, "has a key", req.Key != "", req.Op.Writes())
			equal(t, "has a call", req.Call != 0, req.Op.Writes())
			if req.Call, req.WaitMillis = 0, 0; tt.req.Key == "" {
				req.Key = ""
			}
			equal(t, "request", req, tt.req)
		})
	}
}

func TestStatusMarshalsAsTheHTTPAPIDoes(t *testing.T) {
	t.Parallel()
	status := &api.Status{Peer: "a", Addresses: []string{}, Groups: []api.Group{
		{Prefix: "0", Members: []api.Member{}}, {Prefix: "1", Members: []api.Member{{Peer: "a"}}},
	}}
	p := serve(t, func(context.Context, *api.Request) (*api.Response, error) { return &api.Response{Status: status}, nil })
	s, err := connect(t, p.address).Status(t.Context())
	must(t, err)
	got, err := json.Marshal(s)
	must(t, err)
	want, err := json.Marshal(status)
	must(t, err)
	equal(t, "JSON", string(got), string(want))
}

func TestListFollowsTheCursorOnlyAsFarAsTheLoopGoes(t *testing.T) {
	t.Parallel()
	p := serve(t, func(_ context.Context, req *api.Request) (*api.Response, error) {
		switch req.Cursor {
		case "":
			return &api.Response{Docs: []api.Doc{{Name: "a1", Type: api.Text, Timestamp: 4}}, Cursor: "empty"}, nil
		case "empty":
			return &api.Response{Cursor: "last"}, nil
		default:
			return &api.Response{Docs: []api.Doc{{Name: "a2", Type: api.Log, Timestamp: 1}}}, nil
		}
	})
	list := connect(t, p.address).List(t.Context(), "a", client.Limit(1))
	for _, err := range list {
		must(t, err)
		break
	}
	equal(t, "pages fetched for one row", len(p.requests()), 1)

	got, err := collect(list)
	must(t, err)
	equal(t, "rows", got, []client.Listing{{Name: "a1", Type: client.Text, Timestamp: 4}, {Name: "a2", Type: client.Log, Timestamp: 1}})
	last := p.requests()[3]
	equal(t, "last request", []any{last.Prefix, last.Limit}, []any{"a", 1})
}

// collect runs seq to its end, which an error must be.
func collect[T any](seq iter.Seq2[T, error]) (values []T, end error) {
	for v, err := range seq {
		if end != nil {
			return nil, errors.New("the sequence went on after an error")
		}
		if end = err; err == nil {
			values = append(values, v)
		}
	}
	return values, end
}

func TestBadRequestsAreRefusedWithoutAConnection(t *testing.T) {
	t.Parallel()
	link := newProxy(t, serve(t, commit).address)
	c, ctx := connect(t, link.address), t.Context()
	second := func(_ any, err error) error { return err }
	for name, tt := range map[string]struct{ got, want error }{
		"empty name":      {second(c.Append(ctx, "", []byte("x"))), client.ErrInvalid},
		"empty patch":     {second(c.Append(ctx, "d", nil)), client.ErrInvalid},
		"empty key":       {second(c.Append(ctx, "d", []byte("x"), client.Key(""))), client.ErrInvalid},
		"unknown type":    {second(c.Append(ctx, "d", []byte("x"), client.OfType("xml"))), client.ErrInvalid},
		"resolve, no key": {second(c.Resolve(ctx, "d", "")), client.ErrInvalid},
		"large update":    {second(c.Append(ctx, "d", make([]byte, api.MaxUpdate+1))), client.ErrTooLarge},
		"large snapshot":  {c.PutSnapshot(ctx, "d", 1, make([]byte, api.MaxContent+1)), client.ErrTooLarge},
		"Limit on Get":    {second(c.Get(ctx, "d", client.Limit(1))), client.ErrInvalid},
		"At on Patches":   {second(c.Patches(ctx, "d", 0, client.At(1))), client.ErrInvalid},
		"At on Snapshot":  {second(c.Snapshot(ctx, "d", client.At(1))), client.ErrInvalid},
		"At on List":      {second(collect(c.List(ctx, "", client.At(1)))), client.ErrInvalid},
		"negative limit":  {second(c.Patches(ctx, "d", 0, client.Limit(-1))), client.ErrInvalid},
		"watch, bad name": {second(collect(c.Watch(ctx, "..", 0))), client.ErrInvalid},
	} {
		if !errors.Is(tt.got, tt.want) {
			t.Errorf("%s: got %v, want %v", name, tt.got, tt.want)
		}
	}
	equal(t, "connections", link.accepted.Load(), 0)
}

func TestARefusalMatchesItsClassAloneAndIsNotRetried(t *testing.T) {
	t.Parallel()
	classes := map[api.Code]error{
		api.Invalid: client.ErrInvalid, api.Unauthorized: client.ErrUnauthorized, api.Forbidden: client.ErrForbidden,
		api.NotFound: client.ErrNotFound, api.Conflict: client.ErrConflict, api.WrongType: client.ErrWrongType,
		api.Aborted: client.ErrAborted, api.Trimmed: client.ErrTrimmed, api.TooLarge: client.ErrTooLarge,
		api.BadPatch: client.ErrBadPatch, api.KeyReused: client.ErrKeyReused, api.DiskFull: client.ErrDiskFull,
	}
	p := serve(t, func(_ context.Context, req *api.Request) (*api.Response, error) {
		return nil, &api.Error{Code: api.Code(req.Name), Detail: "why", Timestamp: 7, Trimmed: 3}
	})
	c := connect(t, p.address)
	for code, class := range classes {
		_, err := c.Append(t.Context(), string(code), []byte("x"))
		equal(t, "error", failure(t, err, class), client.Error{Code: string(code), Detail: "why", Timestamp: 7, Trimmed: 3})
		for other, class := range classes {
			equal(t, fmt.Sprintf("%s matches %s", code, other), errors.Is(err, class), other == code)
		}
	}
	equal(t, "attempts", len(p.requests()), len(classes))
}

func TestConcurrentCallsShareOneConnectionAndGetTheirOwnAnswers(t *testing.T) {
	t.Parallel()
	p := serve(t, func(_ context.Context, req *api.Request) (*api.Response, error) {
		n, err := strconv.ParseUint(strings.TrimSpace(string(req.Patches[0])), 10, 64)
		return &api.Response{First: n, Last: uint64(len(req.Patches[0]))}, err
	})
	link := newProxy(t, p.address)
	c := connect(t, link.address)
	const writers, each = 200, 10
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			var patch []byte
			for i := range each {
				n := uint64(w*each + i)
				patch = strconv.AppendUint(patch[:0], n, 10)
				if n%97 == 0 {
					patch = append(patch, bytes.Repeat([]byte(" "), 150<<10)...)
				}
				got, err := c.Append(t.Context(), "d", patch)
				if want := (client.Commit{First: n, Last: uint64(len(patch))}); err != nil || got != want {
					t.Errorf("got %v, %v; want %v", got, err, want)
				}
			}
		})
	}
	wg.Wait()
	equal(t, "connections", link.accepted.Load(), 1)
	keys := make(map[string]bool)
	for _, req := range p.requests() {
		keys[req.Key] = true
	}
	equal(t, "distinct keys", len(keys), writers*each)
}

func TestCloseEndsCallsAndWatchesAndRefusesNewOnes(t *testing.T) {
	t.Parallel()
	p := serveWatch(t, hang, func(ctx context.Context, _ *api.Request, _ func(*api.Response) error) error {
		<-ctx.Done()
		return ctx.Err()
	})
	c, ctx := connect(t, p.address), patient(t)
	write := async(func() error { return c.Delete(ctx, "d") })
	read := async(func() error { _, err := c.Get(ctx, "d"); return err })
	watch := async(func() error { _, err := collect(c.Watch(ctx, "d", 0)); return err })
	eventually(t, "all three arrive", func() bool { return len(p.requests()) == 3 })
	must(t, c.Close())

	err := <-write
	failure(t, err, client.ErrOutcomeUnknown)
	failure(t, err, client.ErrClosed)
	failure(t, <-read, client.ErrClosed)
	failure(t, <-watch, client.ErrClosed)
	equal(t, "code after Close", failure(t, c.Delete(ctx, "d"), client.ErrClosed).Code, "closed")
	must(t, c.Close())
}

func BenchmarkAppend(b *testing.B) {
	for _, writers := range []int{1, 256} {
		b.Run(fmt.Sprintf("writers=%d", writers), func(b *testing.B) {
			c := connect(b, listen(b, script{do: commit}))
			patch := make([]byte, 100)
			b.ReportAllocs()
			var wg sync.WaitGroup
			for w := range writers {
				wg.Go(func() {
					for i := w; i < b.N; i += writers {
						if _, err := c.Append(context.Background(), "d", patch); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			wg.Wait()
		})
	}
}

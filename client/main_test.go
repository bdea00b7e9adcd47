package client_test

import (
	"context"
	"errors"
	"flag"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/httpapi"
)

func TestMain(m *testing.M) {
	// These are defaults; the command line is parsed later. The tests mostly
	// wait for timeouts, so many can share a core.
	for name, value := range map[string]string{"rapid.seed": "1", "test.parallel": "16"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	goleak.VerifyTestMain(m)
}

// longWait bounds what should happen at once.
const longWait = time.Minute

type (
	doFunc    func(context.Context, *api.Request) (*api.Response, error)
	watchFunc func(context.Context, *api.Request, func(*api.Response) error) error
)

// script is an api.Service that does what a test says.
type script struct {
	do    doFunc
	watch watchFunc
}

func (s script) Do(ctx context.Context, req *api.Request) (*api.Response, error) {
	return s.do(ctx, req)
}

func (s script) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	deliver := to.Deliver
	return s.watch(ctx, req, deliver)
}

func (script) Ready(context.Context) error { return nil }

func commit(context.Context, *api.Request) (*api.Response, error) {
	return &api.Response{First: 1, Last: 1}, nil
}

func hang(ctx context.Context, _ *api.Request) (*api.Response, error) {
	<-ctx.Done()
	return nil, api.Errorf(api.OutcomeUnknown, "cancelled")
}

func handler(t testing.TB, s script) http.Handler {
	h := httpapi.New(httpapi.Config{Service: s})
	t.Cleanup(h.Close)
	return h
}

// listen serves s through the real HTTP API, and returns its HOST:PORT.
func listen(t testing.TB, s script) string {
	server := httptest.NewServer(handler(t, s))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// scriptedPeer is a script that is listening and keeps the requests it gets.
type scriptedPeer struct {
	address string
	mu      sync.Mutex
	got     []api.Request
}

func serve(t testing.TB, do doFunc) *scriptedPeer { return serveWatch(t, do, pages(nil)) }

func serveWatch(t testing.TB, do doFunc, watch watchFunc) *scriptedPeer {
	p := new(scriptedPeer)
	note := func(req *api.Request) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.got = append(p.got, *req)
	}
	p.address = listen(t, script{
		do: func(ctx context.Context, req *api.Request) (*api.Response, error) {
			note(req)
			return do(ctx, req)
		},
		watch: func(ctx context.Context, req *api.Request, deliver func(*api.Response) error) error {
			note(req)
			return watch(ctx, req, deliver)
		},
	})
	return p
}

func (p *scriptedPeer) requests() []api.Request {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.got)
}

func connect(t testing.TB, addresses ...string) *client.Client {
	t.Helper()
	return configure(t, addresses)
}

func configure(t testing.TB, addresses []string, opts ...client.Option) *client.Client {
	t.Helper()
	c, err := client.New(addresses, opts...)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

// patient returns a context under which a call retries for longWait.
func patient(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), longWait)
	t.Cleanup(cancel)
	return ctx
}

func patches(list ...string) (out [][]byte) {
	for _, s := range list {
		out = append(out, []byte(s))
	}
	return out
}

func async(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); time.Sleep(time.Millisecond) {
		if time.Since(began) > longWait {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// failure requires err to be an *Error that matches target.
func failure(t testing.TB, err, target error) client.Error {
	t.Helper()
	e, ok := errors.AsType[*client.Error](err)
	if !ok || !errors.Is(err, target) {
		t.Fatalf("got %v, want %v", err, target)
	}
	return *e
}

func mentions(t testing.TB, err error, words ...string) {
	t.Helper()
	for _, word := range words {
		if err == nil || !strings.Contains(err.Error(), word) {
			t.Fatalf("%q is missing from the error: %v", word, err)
		}
	}
}

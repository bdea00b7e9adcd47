package httpapi

import (
	"context"
	"encoding/json"
	"flag"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/ctrm-project/ctrm/internal/api"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

// script is a service that does what a test tells it to.
type script struct {
	do    func(context.Context, *api.Request) (*api.Response, error)
	watch func(context.Context, *api.Request, func(*api.Response) error) error
	ready error
}

func (s *script) Do(ctx context.Context, req *api.Request) (*api.Response, error) {
	if err := req.Check(); err != nil {
		return nil, err
	}
	if s.do == nil {
		return &api.Response{Type: api.Log, First: 1, Last: 1}, nil
	}
	return s.do(ctx, req)
}

func (s *script) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	// As a peer does, offer later patches before delivering them.
	established := false
	deliver := func(page *api.Response) error {
		if established && len(page.Patches) > 0 && to.Offer != nil && to.Offer(page) {
			return ctx.Err()
		}
		established = true
		return to.Deliver(page)
	}
	if err := req.Check(); err != nil {
		return err
	}
	if s.watch != nil {
		return s.watch(ctx, req, deliver)
	}
	if err := deliver(&api.Response{}); err != nil {
		return err
	}
	<-ctx.Done()
	return ctx.Err()
}

func (s *script) Ready(context.Context) error { return s.ready }

func answering(res *api.Response, err error) *script {
	return &script{do: func(context.Context, *api.Request) (*api.Response, error) { return res, err }}
}

// recording returns a service that answers res, and the requests that it got.
func recording(res *api.Response) (*script, <-chan api.Request) {
	got := make(chan api.Request, 1)
	return &script{do: func(_ context.Context, req *api.Request) (*api.Response, error) {
		got <- *req
		return res, nil
	}}, got
}

// endless returns a service whose watches deliver page for as long as they can,
// and then report why they ended.
func endless(page *api.Response, ended chan<- error) *script {
	return &script{watch: func(_ context.Context, _ *api.Request, deliver func(*api.Response) error) error {
		for {
			if err := deliver(page); err != nil {
				ended <- err
				return err
			}
		}
	}}
}

func patches(texts ...string) [][]byte {
	list := make([][]byte, len(texts))
	for i, text := range texts {
		list[i] = []byte(text)
	}
	return list
}

// pipes is a listener in memory. Its connections buffer nothing, so a client
// that stops reading blocks the server at once, and they work in a synctest
// bubble, where deadlines pass without a real wait.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipes) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipes) Addr() net.Addr { return &net.UnixAddr{Name: "pipe"} }

func (l *pipes) dial() net.Conn {
	client, server := net.Pipe()
	l.conns <- server
	return client
}

// peer is a Server under test, with a client.
type peer struct {
	*Server
	t      testing.TB
	client *http.Client
	dial   func() net.Conn
}

func start(t testing.TB, service api.Service) *peer {
	return startWith(t, Config{Service: service}, defaultLimits)
}

func startWith(t testing.TB, cfg Config, lim limits) *peer {
	l := &pipes{conns: make(chan net.Conn), closed: make(chan struct{})}
	return serveOn(t, newServer(cfg, lim), l, l.dial)
}

func startOnTCP(t testing.TB, service api.Service) *peer {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	return serveOn(t, New(Config{Service: service}), l, func() net.Conn {
		conn, err := net.Dial("tcp", l.Addr().String())
		must(t, err)
		return conn
	})
}

func serveOn(t testing.TB, s *Server, l net.Listener, dial func() net.Conn) *peer {
	server := &http.Server{Handler: s, ReadHeaderTimeout: time.Minute}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(l) })
	transport := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return dial(), nil }}
	t.Cleanup(func() {
		s.Close()
		transport.CloseIdleConnections()
		must(t, server.Shutdown(context.Background()))
		serving.Wait()
		if requests, messages := s.requests.used.Load(), s.messages.used.Load(); requests != 0 || messages != 0 {
			t.Errorf("%d bytes of requests and %d of messages are still charged", requests, messages)
		}
		if results, lines, watches := s.results.used.Load(), len(s.lines.open), s.watches.Load(); results != 0 || lines != 0 || watches != 0 {
			t.Errorf("%d bytes of results, %d lines and %d watches are left", results, lines, watches)
		}
	})
	noRedirect := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &peer{Server: s, t: t, dial: dial, client: &http.Client{Transport: transport, CheckRedirect: noRedirect}}
}

// newRequest returns the request for a line such as "GET /v1/docs", whose path
// goes out exactly as written. headers alternates names and values.
func newRequest(t testing.TB, line string, body io.Reader, headers ...string) *http.Request {
	method, target, _ := strings.Cut(line, " ")
	req, err := http.NewRequest(method, "http://localhost", body)
	must(t, err)
	req.URL.Opaque, req.URL.RawQuery, _ = strings.Cut(target, "?")
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	if host := req.Header.Get("Host"); host != "" {
		req.Host = host
	}
	return req
}

type reply struct {
	t      testing.TB
	status int
	header http.Header
	body   string
}

func (p *peer) call(line, body string, headers ...string) reply {
	p.t.Helper()
	return p.roundTrip(newRequest(p.t, line, strings.NewReader(body), headers...))
}

// roundTrip holds every reply against the OpenAPI file.
func (p *peer) roundTrip(req *http.Request) reply {
	p.t.Helper()
	res, err := p.client.Do(req)
	must(p.t, err)
	defer res.Body.Close()
	got := readReply(p.t, res)
	checkAgainstSpec(p.t, req, got)
	return got
}

func readReply(t testing.TB, res *http.Response) reply {
	t.Helper()
	body, err := io.ReadAll(res.Body)
	must(t, err)
	return reply{t, res.StatusCode, res.Header, string(body)}
}

func (r reply) wantOK() reply {
	r.t.Helper()
	if r.status != http.StatusOK {
		r.t.Fatalf("got %d %.300s, want 200", r.status, r.body)
	}
	return r
}

func (r reply) wantProblem(status int, code api.Code, detail string) {
	r.t.Helper()
	var p problem
	err := json.Unmarshal([]byte(r.body), &p)
	if err != nil || r.status != status || p.Status != status || p.Code != code || p.Title == "" ||
		!strings.Contains(p.Detail, detail) || r.header.Get("Content-Type") != "application/problem+json" {
		r.t.Errorf("got %d %.300s, want the problem %d %s that mentions %q", r.status, r.body, status, code, detail)
	}
}

func (r reply) wantHeader(name, want string) reply {
	r.t.Helper()
	if got := r.header.Get(name); got != want {
		r.t.Errorf("%s is %q, want %q", name, got, want)
	}
	return r
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// same compares two values by their JSON, which also shows them readably.
func same(t testing.TB, got, want any) {
	t.Helper()
	if g, w := string(marshal(got)), string(marshal(want)); g != w {
		t.Errorf("\n got %.1000s\nwant %.1000s", g, w)
	}
}

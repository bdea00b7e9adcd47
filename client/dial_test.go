package client_test

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/client"
)

func TestNewChecksItsArguments(t *testing.T) {
	t.Parallel()
	for _, address := range []string{"127.0.0.1:7400", "localhost:1", "[::1]:7400", "http://localhost", "HTTPS://localhost:8443/ctrm/"} {
		connect(t, address)
	}
	for _, address := range []string{
		"", "localhost", ":7400", "localhost:0", "localhost:70000", "localhost:http", "::1:7400", " localhost:1", "localhost:1/x",
		"ftp://localhost", "http://", "http://localhost?x=1", "/ip4/127.0.0.1/tcp/7500", "http://me:secret@localhost",
	} {
		_, err := client.New([]string{"localhost:1", address})
		if failure(t, err, client.ErrInvalid); strings.Contains(err.Error(), "secret") {
			t.Errorf("%v shows a password", err)
		}
	}
	_, err := client.New(nil)
	failure(t, err, client.ErrInvalid)
	for _, opt := range []client.Option{client.WithRetryWindow(0), client.WithWatchPatience(-1)} {
		_, err := client.New([]string{"localhost:1"}, opt)
		failure(t, err, client.ErrInvalid)
	}
}

func TestWithNoPeerListeningTheErrorNamesEachAddressAndTheCause(t *testing.T) {
	t.Parallel()
	// A closed port could be taken by another test, so the dialler refuses.
	hc := &http.Client{Transport: &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
		return nil, &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}
	}}}
	addresses := []string{"127.0.0.1:1", "http://127.0.0.1:2"}
	err := configure(t, addresses, client.WithHTTPClient(hc), client.WithRetryWindow(time.Second)).Delete(t.Context(), "d")
	failure(t, err, client.ErrUnavailable)
	mentions(t, err, addresses[0], addresses[1], syscall.ECONNREFUSED.Error())
}

func web(t *testing.T, h http.HandlerFunc) string {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s.URL
}

func problem(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/problem+json")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func TestARefusedHandshakeIsReportedWithoutRetries(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		handler http.HandlerFunc
		class   error
		text    string
	}{
		"forbidden":    {problem(403, `{"code":"forbidden","detail":"foreign host"}`), client.ErrForbidden, "foreign host"},
		"unauthorized": {problem(401, ""), client.ErrUnauthorized, "401"},
		"wrong path":   {problem(404, `{"code":"not_found","detail":"no route"}`), client.ErrUnavailable, "no route"},
		"a web site":   {func(http.ResponseWriter, *http.Request) {}, client.ErrUnavailable, "not a CTRM peer"},
		"another WebSocket": {func(w http.ResponseWriter, r *http.Request) {
			if ws, err := websocket.Accept(w, r, nil); err == nil {
				_ = ws.CloseNow()
			}
		}, client.ErrUnavailable, "not a CTRM peer"},
	} {
		t.Run(name, func(t *testing.T) {
			address, ctx := web(t, tt.handler), patient(t)
			c := connect(t, address)
			_, watchErr := collect(c.Watch(ctx, "d", 0))
			for _, err := range []error{watchErr, c.Delete(ctx, "d")} {
				failure(t, err, tt.class)
				mentions(t, err, address, tt.text)
			}
			must(t, ctx.Err())
		})
	}
}

func TestOneWrongAddressDoesNotFailACall(t *testing.T) {
	t.Parallel()
	c := connect(t, web(t, http.NotFound), web(t, problem(403, "")), serve(t, commit).address)
	must(t, c.Delete(patient(t), "d"))
}

func TestAPeerBehindARestartingProxyIsWaitedFor(t *testing.T) {
	t.Parallel()
	peer := http.StripPrefix("/ctrm", handler(t, script{do: commit}))
	var dials atomic.Int64
	address := web(t, func(w http.ResponseWriter, r *http.Request) {
		if dials.Add(1) < 3 {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		peer.ServeHTTP(w, r)
	})
	must(t, connect(t, address+"/ctrm/").Delete(patient(t), "d"))
}

func TestTLSNeedsAnHTTPClientThatTrustsThePeer(t *testing.T) {
	t.Parallel()
	s := httptest.NewUnstartedServer(handler(t, script{do: commit}))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.EnableHTTP2 = true
	s.StartTLS()
	t.Cleanup(s.Close)
	ctx := patient(t)
	must(t, configure(t, []string{s.URL}, client.WithHTTPClient(s.Client())).Delete(ctx, "d"))

	err := connect(t, s.URL).Delete(ctx, "d")
	failure(t, err, client.ErrUnavailable)
	mentions(t, err, "certificate")
	must(t, ctx.Err())
}

package httpapi

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/gateway/console"
)

// As in gate_test.go, hosts and origins here are only header values.

const browserAccept = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"

var buttons = []string{"POST /console/dev/peers", "POST /console/dev/peers/peer2/stop", "POST /console/dev/peers/peer2/restart"}

// notedDev notes what it is asked to do.
type notedDev struct {
	mu    sync.Mutex
	asked []string
}

func (d *notedDev) note(what string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.asked = append(d.asked, what)
	return nil
}

func (d *notedDev) notes() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return strings.Join(d.asked, ", ")
}

func (d *notedDev) Stop(name string) error    { return d.note("stop " + name) }
func (d *notedDev) Restart(name string) error { return d.note("restart " + name) }
func (d *notedDev) Add() error                { return d.note("add") }

func (d *notedDev) Peers() []console.DevPeer {
	return []console.DevPeer{{Name: "peer1", URL: "http://127.0.0.1:7400"}, {Name: "peer2", URL: "http://127.0.0.1:7401"}, {Name: "peer3"}}
}

func TestRootIsTheConsoleOnlyForThoseWhoPreferHTML(t *testing.T) {
	p := start(t, &script{})
	for accept, html := range map[string]bool{
		browserAccept: true, "TEXT/HTML; charset=utf-8": true, "application/json;q=0.5, text/html": true,
		"": false, "*/*": false, "text/*": false, "application/json": false, "application/json, text/html": false,
		"text/html;q=0": false, "text/html;q=x": false, "text/html;q=0.5, application/json": false, ";,;": false,
	} {
		r := p.call("GET /", "", "Accept", accept, "Origin", "http://localhost").wantOK()
		same(t, r.header["Vary"], []string{"Origin", "Accept"})
		if strings.HasPrefix(r.body, "<!doctype html>") != html || strings.Contains(r.body, `"service":"ctrm"`) == html {
			t.Errorf("Accept: %s gets %.40q", accept, r.body)
		}
	}
	p.call("POST /", "", "Accept", browserAccept).wantProblem(405, api.Invalid, "GET")
}

func TestConsoleLoadsWithoutATokenUnderAStrictPolicy(t *testing.T) {
	p := startGuarded(t, &script{})
	for path, contentType := range map[string]string{
		"/": "text/html; charset=utf-8", "/console/main.js": "text/javascript; charset=utf-8",
		"/console/base.css": "text/css; charset=utf-8", "/console/icon.svg": "image/svg+xml",
	} {
		r := p.call("GET "+path, "", "Accept", browserAccept).wantOK().wantHeader("Content-Type", contentType).wantHeader("X-Frame-Options", "DENY")
		directives := strings.Split(r.header.Get("Content-Security-Policy"), "; ")
		for _, want := range []string{"default-src 'none'", "script-src 'self'", "connect-src 'self'", "frame-ancestors 'none'"} {
			if !slices.Contains(directives, want) {
				t.Errorf("%s lacks %s in %q", path, want, directives)
			}
		}
	}
	for _, line := range []string{"GET /console/", "GET /console/.", "GET /console/../index.html", "GET /console/absent.js", "POST /console/main.js"} {
		p.call(line, "").wantProblem(401, api.Unauthorized, "token")
		p.call(line, "", "Authorization", "Bearer "+mint(t, auth.Admin, "")).wantProblem(404, api.Invalid, "no route")
	}
}

func TestConsoleSocketTakesItsTokenAsASubprotocol(t *testing.T) {
	p, token := startGuarded(t, &script{}), mint(t, auth.Read, "")
	p.call("GET /console/connect?token="+token, "").wantProblem(401, api.Unauthorized, "needs a token")
	p.call("GET /console/connect", "", "Sec-WebSocket-Protocol", "ctrm.v1, bearer.x").wantProblem(401, api.Unauthorized, "malformed")
	p.call("GET /console/connect", "", "Sec-WebSocket-Protocol", "ctrm.v1, bearer."+token).wantProblem(426, api.Invalid, "handshake")
}

func TestAnOrdinaryPeerHasNoButtons(t *testing.T) {
	p := start(t, &script{})
	for _, line := range append(buttons, "GET /console/dev/peers") {
		p.call(line, "").wantProblem(404, api.Invalid, "no route")
	}
	same(t, strings.Contains(p.call("GET /", "", "Accept", browserAccept).body, "data-dev"), false)
	p.call("GET /healthz", "", "Host", "127.0.0.1:7400", "Origin", "http://127.0.0.1:7401").wantProblem(403, api.Forbidden, "origin")
}

// devHandlers returns a running peer and a stopped one's stand-in, which must guard alike.
func devHandlers(t *testing.T, cfg Config) []http.Handler {
	cfg.Service = &script{}
	running := New(cfg)
	t.Cleanup(running.Close)
	return []http.Handler{running, StandIn(cfg, api.Errorf(api.Unavailable, "it is stopped"))}
}

func ask(t *testing.T, h http.Handler, line, host string, headers ...string) reply {
	method, path, _ := strings.Cut(line, " ")
	req, w := httptest.NewRequest(method, "http://"+host+path, nil), httptest.NewRecorder()
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	h.ServeHTTP(w, req)
	return reply{t, w.Code, w.Header(), w.Body.String()}
}

func TestButtonsNeedPostAnAdmittedOriginAndTheAdminScope(t *testing.T) {
	const host = "127.0.0.1:7400"
	dev, admin := &notedDev{}, "Bearer "+mint(t, auth.Admin, "")
	handlers := devHandlers(t, Config{Dev: dev, Tokens: authority})
	for _, line := range buttons {
		for _, h := range devHandlers(t, Config{Dev: dev}) {
			ask(t, h, line, host, "Origin", "https://other.example").wantProblem(403, api.Forbidden, "origin")
			ask(t, h, line, "other.example:7400", "Origin", "http://other.example:7401").wantProblem(403, api.Forbidden, "host")
			ask(t, h, strings.Replace(line, "POST", "GET", 1), host)
		}
		for _, h := range handlers {
			ask(t, h, line, host).wantProblem(401, api.Unauthorized, "token")
			ask(t, h, line, host, "Authorization", "Bearer "+mint(t, auth.Write, "")).wantProblem(403, api.Forbidden, "admin")
		}
	}
	same(t, dev.notes(), "")
	for _, h := range handlers {
		for _, line := range buttons {
			same(t, ask(t, h, line, host, "Authorization", admin, "Origin", "http://"+host).status, http.StatusAccepted)
		}
	}
	same(t, dev.notes(), "add, stop peer2, restart peer2, add, stop peer2, restart peer2")
}

func TestDevPeersAdmitEachOthersPagesAndNoOthers(t *testing.T) {
	for _, h := range devHandlers(t, Config{Dev: &notedDev{}}) {
		for _, host := range []string{"127.0.0.1", "localhost", "[::1]"} {
			sibling := "http://" + host + ":7401"
			ask(t, h, "GET /console/dev/peers", host+":7400", "Origin", sibling).wantOK().wantHeader("Access-Control-Allow-Origin", sibling)
			for _, origin := range []string{"http://" + host + ":7402", "http://" + host, "https://" + host + ":7401", "http://other.example:7401", "://" + host + ":", "null"} {
				ask(t, h, "GET /console/dev/peers", host+":7400", "Origin", origin).wantProblem(403, api.Forbidden, "origin")
			}
		}
		page := ask(t, h, "GET /", "localhost:7400", "Accept", browserAccept).wantOK()
		_, sources, _ := strings.Cut(page.header.Get("Content-Security-Policy"), "connect-src ")
		same(t, sources, "'self' http://localhost:* ws://localhost:*")
		same(t, strings.Contains(page.body, "<body data-dev>"), true)
	}
}

func TestStandInRefusesAllButTheConsole(t *testing.T) {
	h := devHandlers(t, Config{Dev: &notedDev{}})[1]
	ask(t, h, "GET /console/main.js", "localhost").wantOK()
	for _, line := range []string{"GET /", "GET /healthz", "GET /v1/status", "GET /v1/connect", "GET /console/connect", "POST /v1/docs/d/patches"} {
		ask(t, h, line, "localhost").wantProblem(503, api.Unavailable, "it is stopped")
	}
}

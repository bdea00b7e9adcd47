package httpapi

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/identity"
)

var authority = auth.New(identity.Secret{1})

func startGuarded(t *testing.T, service api.Service) *peer {
	metrics := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		_, _ = w.Write([]byte("up 1\n"))
	})
	return startWith(t, Config{Service: service, Tokens: authority, Metrics: metrics, AllowOrigins: []string{"https://app.example"}}, defaultLimits)
}

func mint(t *testing.T, scope auth.Scope, prefix string) string {
	token, _, err := authority.Mint(scope, prefix, time.Hour)
	must(t, err)
	return token
}

func (p *peer) connectAs(token string) *client {
	return p.connectWith(nil, http.Header{"Authorization": {"Bearer " + token}})
}

// counting answers not_found to all that reaches it.
func counting(reached *atomic.Int64) *script {
	absent := func() error {
		reached.Add(1)
		return api.Errorf(api.NotFound, "absent")
	}
	return &script{
		do:    func(context.Context, *api.Request) (*api.Response, error) { return nil, absent() },
		watch: func(context.Context, *api.Request, func(*api.Response) error) error { return absent() },
	}
}

// leastScope is written apart from the rules that it checks. A new route fails
// the tests until it has a line here. "" needs no token.
var leastScope = map[string]auth.Scope{
	"GET /healthz": "", "GET /readyz": "",
	"GET /": auth.Join, "GET /v1/status": auth.Join, "GET /v1/connect": auth.Join,

	"GET /v1/docs": auth.Read, "GET /v1/docs/{name}": auth.Read, "GET /v1/docs/{name}/patches": auth.Read,
	"GET /v1/docs/{name}/watch": auth.Read, "GET /v1/docs/{name}/snapshot": auth.Read, "GET /v1/docs/{name}/group": auth.Read,

	"POST /v1/docs/{name}/patches": auth.Write, "POST /v1/docs/{name}/batch": auth.Write,
	"POST /v1/docs/{name}/updates/{key}/resolve": auth.Write, "PUT /v1/docs/{name}/snapshot": auth.Write,
	"POST /v1/docs/{name}/signals": auth.Write, "POST /v1/docs/{name}/trim": auth.Write, "DELETE /v1/docs/{name}": auth.Write, "PUT /v1/docs/{name}/seed": auth.Write,

	"GET /v1/cluster": auth.Admin, "POST /v1/leave": auth.Admin, "GET /v1/recover": auth.Admin,
	"POST /v1/recover": auth.Admin, "GET /metrics": auth.Admin,
}

// request returns a valid request for the route, on team/d.
func (rt *route) request() (line, body string) {
	line = rt.method + " " + strings.NewReplacer("{name}", "team%2Fd", "{key}", "k").Replace(rt.path)
	switch {
	case rt.required != "":
		line += "?" + rt.required + "=1"
	case rt.op == api.OpList:
		line += "?prefix=team/d"
	case rt.op == api.OpUpdate, rt.op == api.OpSignal:
		body = `{"patches":["YQ=="]}`
	}
	return line, body
}

func TestEveryRouteNeedsATokenButTheProbes(t *testing.T) {
	var reached atomic.Int64
	p := startGuarded(t, counting(&reached))
	foreign, _, err := auth.New(identity.Secret{2}).Mint(auth.Admin, "", time.Hour)
	must(t, err)
	for _, rt := range routes {
		line, body := rt.request()
		if least, listed := leastScope[rt.method+" "+rt.path]; listed && least == "" {
			p.call(line, body).wantOK()
			continue
		}
		p.call(line, body).wantHeader("WWW-Authenticate", `Bearer realm="ctrm"`).wantProblem(401, api.Unauthorized, "ctrm token")
		p.call(line, body, "Authorization", "Basic "+mint(t, auth.Admin, "")).wantProblem(401, api.Unauthorized, "Bearer")
		p.call(line, body, "Authorization", "Bearer "+foreign).
			wantHeader("WWW-Authenticate", `Bearer realm="ctrm", error="invalid_token"`).wantProblem(401, api.Unauthorized, "this cluster's key")
		if rt.accepts(http.MethodHead) {
			same(t, p.call("HEAD"+strings.TrimPrefix(line, "GET"), "").status, 401)
		}
	}
	p.call("GET /v1/connect", "", handshake...).wantProblem(401, api.Unauthorized, "ctrm token")
	p.call("GET /nowhere", "").wantProblem(401, api.Unauthorized, "ctrm token")
	same(t, reached.Load(), 0)
}

func TestEveryRouteAndFrameNeedsItsScopeAndPrefix(t *testing.T) {
	var reached atomic.Int64
	p := startGuarded(t, counting(&reached))
	order := []auth.Scope{"", auth.Join, auth.Read, auth.Write, auth.Admin}
	for _, scope := range order[1:] {
		for _, prefix := range []string{"", "team/", "team/d", "team/e", "Team/"} {
			token := mint(t, scope, prefix)
			c := p.connectAs(token)
			for _, rt := range routes {
				least, listed := leastScope[rt.method+" "+rt.path]
				if !listed {
					t.Fatalf("%s %s has no expected scope", rt.method, rt.path)
				}
				allowed := slices.Index(order, scope) >= slices.Index(order, least) &&
					(!strings.HasPrefix(rt.path, "/v1/docs") || strings.HasPrefix("team/d", prefix))

				reached.Store(0)
				line, body := rt.request()
				status := p.call(line, body, "Authorization", "bearer "+token).status
				if status == 401 || (status != 403) != allowed {
					t.Errorf("%s with %s on %q: %d", line, scope, prefix, status)
				}
				if rt.op == "" {
					continue
				}
				// Fields that the operation ignores must not buy it anything.
				frame := fields{"id": 1, "op": rt.op, "name": "team/d", "prefix": prefix, "key": "k", "at": 1, "through": 1, "patches": patches("x"), "type": "text", "data": []byte("x")}
				if rt.op == api.OpList {
					frame["name"], frame["prefix"] = prefix, "team/d"
				}
				c.send(frame)
				code, calls := api.Forbidden, 0
				if allowed {
					code, calls = api.NotFound, 2
				}
				c.wantError(1, code, "")
				same(t, reached.Load(), calls)
			}
			c.send(fields{"id": 2, "op": "format"})
			c.wantError(2, api.Forbidden, "no token allows")
		}
	}
}

func TestAListingReachesTheServiceNarrowedToThePrefix(t *testing.T) {
	service, got := recording(&api.Response{})
	p, token := startGuarded(t, service), mint(t, auth.Read, "team/")
	p.call("GET /v1/docs", "", "Authorization", "Bearer "+token).wantOK()
	same(t, (<-got).Prefix, "team/")
	p.connectAs(token).send(fields{"id": 1, "op": "list", "prefix": "te"})
	same(t, (<-got).Prefix, "team/")
}

func TestATokenIsAParameterOnlyWhereABrowserCanSetNoHeader(t *testing.T) {
	var reached atomic.Int64
	p, query := startGuarded(t, counting(&reached)), "?token="+mint(t, auth.Admin, "")
	p.call("GET /v1/docs/d/watch"+query, "").wantProblem(404, api.NotFound, "absent")
	p.call("GET /v1/connect"+query, "").wantProblem(426, api.Invalid, "handshake")
	p.call("GET /v1/docs/d"+query, "").wantProblem(401, api.Unauthorized, "Authorization")
	// Clients can be given tokens before the peers ask for them.
	start(t, counting(&reached)).call("GET /v1/docs/d/watch?token=x", "", "Authorization", "Bearer x").wantProblem(404, api.NotFound, "absent")
}

func TestWithTokensAnyHostPassesButNotAnyOrigin(t *testing.T) {
	p, bearer := startGuarded(t, &script{}), "Bearer "+mint(t, auth.Read, "")
	p.call("GET /v1/docs/d", "", "Authorization", bearer, "Host", "peer.example").wantOK()
	p.call("GET /v1/docs/d", "", "Authorization", bearer, "Origin", "https://other.example").wantProblem(403, api.Forbidden, "--allow-origin")
	p.call("GET /v1/docs/d", "", "Origin", "https://app.example").wantHeader("Access-Control-Allow-Origin", "https://app.example").wantProblem(401, api.Unauthorized, "")
	preflight := p.call("OPTIONS /v1/docs/d", "", "Origin", "https://app.example", "Access-Control-Request-Method", "GET", "Access-Control-Request-Headers", "authorization")
	same(t, preflight.wantHeader("Access-Control-Allow-Headers", "authorization").status, http.StatusNoContent)
}

func TestExpiryEndsAWatchWithAnEvent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, line, began := startGuarded(t, &script{}), "GET /v1/docs/d/watch?token="+mint(t, auth.Read, ""), time.Now()
		body := p.call(line, "").wantOK().body
		if !strings.Contains(body, "event: error") || !strings.Contains(body, `"code":"unauthorized"`) || time.Since(began) != time.Hour {
			t.Errorf("after %v: %s", time.Since(began), body)
		}
		p.call(line, "").wantProblem(401, api.Unauthorized, "expired")
	})
}

func TestExpiryEndsASocketAndLeavesAWriteInFlightUnknown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, began := startGuarded(t, blocking(nil)).connectAs(mint(t, auth.Write, "")), time.Now()
		c.send(updateFrame(1, "x"), getFrame(2), watchFrame(3))
		same(t, c.next().More, true)
		codes := map[uint64]api.Code{}
		for _, f := range c.wantClose(3000, "unauthorized") {
			codes[f.ID] = f.Error.Code
		}
		same(t, codes, map[uint64]api.Code{1: api.OutcomeUnknown, 2: api.Unauthorized, 3: api.Unauthorized})
		same(t, time.Since(began), time.Hour)
	})
}

func TestExpiryDoesNotDisownAnHTTPWriteThatHasBegun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		time.AfterFunc(2*time.Hour, func() { close(release) })
		startGuarded(t, blocking(release)).call("POST /v1/docs/d/patches", "x", "Authorization", "Bearer "+mint(t, auth.Write, "")).wantOK()
	})
}

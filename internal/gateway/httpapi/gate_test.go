package httpapi

import (
	"net/http"
	"strings"
	"testing"

	"github.com/ctrm-project/ctrm/internal/api"
)

// These hosts and origins are only header values; the connection is in memory.

func TestOnlyLoopbackHostsPassUnlessAnyHostIsSet(t *testing.T) {
	guarded := start(t, &script{})
	open := startWith(t, Config{Service: &script{}, AnyHost: true}, defaultLimits)
	for _, host := range []string{"localhost", "LocalHost:7400", "127.0.0.1", "127.9.9.9:1", "[::1]", "[::1]:7400"} {
		guarded.call("GET /healthz", "", "Host", host).wantOK()
	}
	for _, host := range []string{"peer.example", "localhost.example", "127.0.0.1.example:7400", "192.0.2.1:7400", "[::]"} {
		guarded.call("GET /healthz", "", "Host", host).wantProblem(403, api.Forbidden, "--insecure")
		open.call("GET /healthz", "", "Host", host).wantOK()
	}
}

func TestForeignOriginIsRefusedOnEveryRoute(t *testing.T) {
	p := startWith(t, Config{Service: &script{}, AnyHost: true, AllowOrigins: []string{"https://app.example"}}, defaultLimits)
	for _, origin := range []string{"https://other.example", "http://app.example", "https://app.example:8443", "http://localhost:3000", "null", ""} {
		for _, rt := range routes {
			line := rt.method + " " + strings.NewReplacer("{", "", "}", "").Replace(rt.path)
			p.call(line, "", "Origin", origin).wantHeader("Access-Control-Allow-Origin", "").wantProblem(403, api.Forbidden, "--allow-origin")
		}
	}
	p.call("OPTIONS /v1/docs/d", "", "Origin", "https://other.example", "Access-Control-Request-Method", "DELETE").
		wantProblem(403, api.Forbidden, "other.example")
	p.call("GET /v1/connect", "", append(handshake, "Origin", "https://other.example")...).wantProblem(403, api.Forbidden, "other.example")
}

func TestAdmittedOriginsGetCORS(t *testing.T) {
	for origin, allowed := range map[string][]string{
		"http://localhost":    nil,
		"https://app.example": {"https://b.example", "https://App.example/"},
		"https://any.example": {"*"},
	} {
		p := startWith(t, Config{Service: &script{}, AllowOrigins: allowed}, defaultLimits)
		p.call("GET /v1/docs/d/snapshot", "", "Origin", origin).wantOK().
			wantHeader("Access-Control-Allow-Origin", origin).wantHeader("Vary", "Origin").
			wantHeader("Access-Control-Expose-Headers", "Ctrm-Timestamp, Retry-After")
		p.call("GET /nowhere", "", "Origin", origin).wantHeader("Access-Control-Allow-Origin", origin)
		r := p.call("OPTIONS /v1/docs/d", "", "Origin", origin, "Access-Control-Request-Method", "DELETE", "Access-Control-Request-Headers", "idempotency-key").
			wantHeader("Access-Control-Allow-Origin", origin).wantHeader("Access-Control-Allow-Headers", "idempotency-key").
			wantHeader("Access-Control-Allow-Methods", "GET, HEAD, POST, PUT, DELETE")
		same(t, r.status, http.StatusNoContent)
		p.connectWith(nil, http.Header{"Origin": {origin}}).wantServing()
	}
}

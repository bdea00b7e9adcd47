package httpapi

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
)

const (
	keyHeader       = "Idempotency-Key"
	resumeHeader    = "Last-Event-ID"
	timestampHeader = "Ctrm-Timestamp"
	// tokenParam is only for the routes on which a browser can set no header,
	// because URLs end up in logs.
	tokenParam = "token"
)

// route is one method on one path. A test holds docs/openapi.yaml to the table
// of routes.
type route struct {
	method string
	// path is matched by segment. One in braces matches any segment.
	path string
	op   api.Op
	// A route without an op needs a token that allows guard, unless it is public.
	guard  api.Op
	public bool
	// query lists the query parameters, of which required must be given.
	query    []string
	required string
	// header is the request header that counts as a parameter.
	header string
	// endless marks a reply that HEAD could not describe.
	endless bool
	serve   func(*exchange) error
}

var routes = []route{
	{method: "POST", path: "/v1/docs/{name}/patches", op: api.OpUpdate, query: []string{"type", "expect"}, header: keyHeader, serve: postPatch},
	{method: "POST", path: "/v1/docs/{name}/batch", op: api.OpUpdate, query: []string{"type", "expect"}, header: keyHeader, serve: postBatch},
	{method: "POST", path: "/v1/docs/{name}/updates/{key}/resolve", op: api.OpResolve, serve: answer(replyOutcome)},
	{method: "GET", path: "/v1/docs/{name}", op: api.OpGet, query: []string{"at", "stale"}, serve: answer(replyDocument)},
	{method: "GET", path: "/v1/docs/{name}/patches", op: api.OpPatches, query: []string{"after", "limit", "stale"}, serve: answer(replyPage)},
	{method: "GET", path: "/v1/docs/{name}/watch", op: api.OpWatch, query: []string{"after", "signals", tokenParam}, header: resumeHeader, endless: true, serve: watch},
	{method: "POST", path: "/v1/docs/{name}/signals", op: api.OpSignal, serve: postSignal},
	{method: "PUT", path: "/v1/docs/{name}/snapshot", op: api.OpPutSnapshot, query: []string{"at"}, required: "at", header: keyHeader, serve: putSnapshot},
	{method: "GET", path: "/v1/docs/{name}/snapshot", op: api.OpGetSnapshot, query: []string{"stale"}, serve: answer(replySnapshot)},
	{method: "POST", path: "/v1/docs/{name}/trim", op: api.OpTrim, query: []string{"through"}, required: "through", header: keyHeader, serve: answer(replyTrimmed)},
	{method: "DELETE", path: "/v1/docs/{name}", op: api.OpDelete, header: keyHeader, serve: answer(replyNothing)},
	{method: "PUT", path: "/v1/docs/{name}/seed", op: api.OpSeed, query: []string{"through", "type"}, required: "through", header: keyHeader, serve: putSeed},
	{method: "GET", path: "/v1/docs", op: api.OpList, query: []string{"prefix", "cursor", "limit", "stale", "deleted"}, serve: answer(replyListing)},
	{method: "GET", path: "/v1/docs/{name}/group", op: api.OpLocate, serve: answer(replyGroup)},
	{method: "GET", path: "/v1/status", op: api.OpStatus, serve: answer(replyStatus)},
	{method: "GET", path: "/v1/cluster", op: api.OpCluster, serve: answer(replyCluster)},
	{method: "POST", path: "/v1/leave", op: api.OpLeave, serve: answer(replyNothing)},
	{method: "GET", path: "/v1/recover", op: api.OpLostGroups, serve: answer(replyRecoveries)},
	{method: "POST", path: "/v1/recover", op: api.OpRecover, query: []string{"prefix", "keeper"}, serve: answer(replyNothing)},
	{method: "GET", path: "/v1/connect", guard: api.OpStatus, query: []string{tokenParam}, endless: true, serve: connect},
	{method: "GET", path: "/healthz", public: true, serve: healthz},
	{method: "GET", path: "/readyz", public: true, serve: readyz},
	{method: "GET", path: "/metrics", guard: auth.OpMetrics, serve: metrics},
	{method: "GET", path: "/", guard: api.OpStatus, serve: index},
}

// rawPath returns the path as the client wrote it. URL.EscapedPath will not do:
// if the client left any byte such as "|" unescaped, it starts again from the
// decoded path, where %2F has become a separator.
func rawPath(u *url.URL) string {
	if u.RawPath != "" {
		return u.RawPath
	}
	return u.EscapedPath()
}

// match reports whether the raw path is the route's, and returns the segments
// that stand for {name} and {key}, still encoded. Unlike http.ServeMux it never
// cleans a path, which would turn one document's name into another's.
func (rt *route) match(path string) (name, key string, ok bool) {
	for pattern := rt.path; ; {
		want, patternRest, patternGoesOn := strings.Cut(pattern, "/")
		got, pathRest, pathGoesOn := strings.Cut(path, "/")
		switch {
		case patternGoesOn != pathGoesOn:
			return "", "", false
		case want == "{name}":
			name = got
		case want == "{key}":
			key = got
		case want != got:
			return "", "", false
		}
		if !patternGoesOn {
			return name, key, true
		}
		pattern, path = patternRest, pathRest
	}
}

func (rt *route) accepts(method string) bool {
	return method == rt.method || method == http.MethodHead && rt.method == http.MethodGet && !rt.endless
}

// serve routes the request. It returns an error only if nothing has been sent.
func (x *exchange) serve() error {
	if err := x.server.gateFor(x.r).admit(x.w.Header(), x.r); err != nil {
		return err
	}
	if isPreflight(x.r) {
		x.preflight()
		return nil
	}
	path := rawPath(x.r.URL)
	if x.asksForConsole(path) {
		return consolePage(x)
	}
	for i := range routes {
		rt := &routes[i]
		if !rt.accepts(x.r.Method) {
			continue
		}
		if name, key, ok := rt.match(path); ok {
			return x.follow(rt, name, key)
		}
	}
	if a, rest := x.server.adapterFor(path); a != nil {
		return a.serve(x, rest)
	}
	if err := x.authenticate(x.r, false); err != nil {
		return err
	}
	return x.noRoute(path)
}

func (x *exchange) follow(rt *route, name, key string) error {
	if !rt.public {
		if err := x.authenticate(x.r, slices.Contains(rt.query, tokenParam)); err != nil {
			return err
		}
	}
	if err := rt.parse(&x.req, name, key, x.r); err != nil {
		return err
	}
	if !rt.public {
		// For a route with an op this only comes early, so that a refused body
		// takes no memory.
		if err := x.admit(&api.Request{Op: cmp.Or(rt.op, rt.guard), Name: x.req.Name, Prefix: x.req.Prefix}); err != nil {
			return err
		}
	}
	return rt.serve(x)
}

func (x *exchange) noRoute(path string) error {
	var allowed []string
	for i := range routes {
		if _, _, ok := routes[i].match(path); !ok {
			continue
		}
		allowed = append(allowed, routes[i].method)
		if routes[i].accepts(http.MethodHead) {
			allowed = append(allowed, http.MethodHead)
		}
	}
	hint := ""
	if rest, ok := strings.CutPrefix(path, "/v1/docs/"); ok && strings.Contains(rest, "/") {
		hint = `; a "/" inside a name or key is written %2F`
	}
	if len(allowed) == 0 {
		// The code is not not_found, which promises that a group has
		// confirmed that a document does not exist.
		return misuse(http.StatusNotFound, "there is no route %.200q; see docs/api.md%s", path, hint)
	}
	slices.Sort(allowed)
	allow := strings.Join(allowed, ", ")
	x.w.Header().Set("Allow", allow)
	return misuse(http.StatusMethodNotAllowed, "%.200q takes %s, not %.20s%s", path, allow, x.r.Method, hint)
}

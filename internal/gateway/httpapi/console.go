package httpapi

import (
	"mime"
	"net/http"
	"strconv"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/console"
)

const (
	consolePrefix = "/console/"
	// tokenProtocol starts a WebSocket subprotocol that carries a token. That is
	// the one header of a handshake that a page can set.
	tokenProtocol = "bearer."
	// consolePolicy lacks only the sources of connections beyond the page's own.
	// Trusted Types make every way of turning a string into markup throw.
	consolePolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
		"require-trusted-types-for 'script'; trusted-types 'none'; connect-src 'self'"
)

func init() { adapters[consolePrefix] = func(*Server) adapter { return consoleRoutes{} } }

// consoleRoutes serves what only the console uses. None of it is public API.
type consoleRoutes struct{}

func (consoleRoutes) close() {}

func (consoleRoutes) serve(x *exchange, rest string) error {
	// The files are the same on every peer and hold no secret.
	if content, contentType, ok := console.File(rest); ok && isRead(x.r) {
		x.sendConsole(contentType, content)
		return nil
	}
	isSocket := rest == "connect" && x.r.Method == http.MethodGet
	from := x.r
	if isSocket {
		from = withProtocolToken(x.r)
	}
	if err := x.authenticate(from, false); err != nil {
		return err
	}
	if isSocket {
		if err := x.admit(&api.Request{Op: api.OpStatus}); err != nil {
			return err
		}
		return connect(x)
	}
	if path, ok := strings.CutPrefix(rest, "dev/"); ok && x.server.dev != nil {
		return serveDev(x, path)
	}
	return x.noRoute(consolePrefix + rest)
}

// withProtocolToken returns r as if a token among its subprotocols had come in
// the Authorization header. So the console keeps its token out of URLs.
func withProtocolToken(r *http.Request) *http.Request {
	for protocol := range strings.SplitSeq(r.Header.Get("Sec-WebSocket-Protocol"), ",") {
		if token, ok := strings.CutPrefix(strings.TrimSpace(protocol), tokenProtocol); ok {
			r = r.Clone(r.Context())
			r.Header.Set("Authorization", "Bearer "+token)
			break
		}
	}
	return r
}

// asksForConsole reports whether the request is a browser's for the root. Any
// reply to the root is marked as depending on that.
func (x *exchange) asksForConsole(path string) bool {
	if path != "/" || !isRead(x.r) {
		return false
	}
	x.w.Header().Add("Vary", "Accept")
	return prefersHTML(x.r.Header)
}

func consolePage(x *exchange) error {
	x.sendConsole("text/html; charset=utf-8", console.Page(x.server.dev != nil))
	return nil
}

func (x *exchange) sendConsole(contentType string, content []byte) {
	policy := consolePolicy
	if x.server.dev != nil {
		policy += " " + siblingSources(x.r)
	}
	h := x.w.Header()
	h.Set("Content-Security-Policy", policy)
	h.Set("X-Frame-Options", "DENY")
	h.Set("Referrer-Policy", "same-origin")
	x.send(http.StatusOK, contentType, content)
}

func isRead(r *http.Request) bool { return r.Method == http.MethodGet || r.Method == http.MethodHead }

// prefersHTML reports whether Accept names HTML, and ranks it above JSON if it
// names that too. A wildcard counts for neither, so programs keep getting JSON.
func prefersHTML(h http.Header) bool {
	weights := map[string]float64{}
	for item := range strings.SplitSeq(strings.Join(h.Values("Accept"), ","), ",") {
		kind, params, err := mime.ParseMediaType(item)
		if err != nil || kind != "text/html" && kind != jsonType {
			continue
		}
		weights[kind] = 1
		if q, given := params["q"]; given {
			weights[kind], _ = strconv.ParseFloat(q, 64) // a malformed weight is 0
		}
	}
	return weights["text/html"] > weights[jsonType]
}

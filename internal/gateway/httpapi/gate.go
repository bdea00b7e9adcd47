package httpapi

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
)

// gate keeps web pages from using a visitor's browser to reach the peer.
type gate struct {
	anyHost bool
	origins map[string]bool
}

func newGate(anyHost bool, origins []string) gate {
	g := gate{anyHost: anyHost, origins: make(map[string]bool, len(origins))}
	for _, origin := range origins {
		g.origins[strings.ToLower(strings.TrimSuffix(origin, "/"))] = true
	}
	return g
}

// admit refuses a foreign Host or Origin, and adds the CORS headers to reply.
func (g gate) admit(reply http.Header, r *http.Request) error {
	if !g.anyHost && !isLoopback(r.Host) {
		return api.Errorf(api.Forbidden, "this peer answers only to localhost and loopback addresses, not to the host %.100q; use one of those, or start the peer with --auth or --insecure", r.Host)
	}
	origins := r.Header["Origin"]
	if len(origins) == 0 {
		return nil
	}
	reply.Set("Vary", "Origin")
	if len(origins) > 1 || !g.admitsOrigin(r, strings.ToLower(origins[0])) {
		return api.Errorf(api.Forbidden, "pages from the origin %.100q may not use this peer; admit them with --allow-origin", strings.Join(origins, ", "))
	}
	reply.Set("Access-Control-Allow-Origin", origins[0])
	reply.Set("Access-Control-Expose-Headers", timestampHeader+", Retry-After")
	return nil
}

func (g gate) admitsOrigin(r *http.Request, origin string) bool {
	// A proxy may have ended TLS, so https counts on a plain connection too.
	host := strings.ToLower(r.Host)
	own := origin == "https://"+host || r.TLS == nil && origin == "http://"+host
	return own || g.origins[origin] || g.origins["*"]
}

func isLoopback(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	if strings.EqualFold(host, "localhost") {
		return true
	}
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.IsLoopback()
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.Header.Get("Origin") != "" &&
		r.Header.Get("Access-Control-Request-Method") != ""
}

// preflight allows an admitted origin everything, on any path, because a page
// can read why a request was refused but not why a preflight was.
func (x *exchange) preflight() {
	h := x.w.Header()
	h.Set("Access-Control-Allow-Methods", "GET, HEAD, POST, PUT, DELETE")
	if asked := x.r.Header["Access-Control-Request-Headers"]; len(asked) > 0 {
		h.Set("Access-Control-Allow-Headers", strings.Join(asked, ", "))
	}
	h.Set("Access-Control-Max-Age", "600")
	x.noContent()
}

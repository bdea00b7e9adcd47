package httpapi

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/console"
)

// serveDev serves the routes below /console/dev/ to an authenticated caller.
// Each replies with the peers as they stand.
func serveDev(x *exchange, path string) error {
	// Stopping a peer takes the same right as making it leave.
	if err := x.admit(&api.Request{Op: api.OpLeave}); err != nil {
		return err
	}
	dev, post := x.server.dev, x.r.Method == http.MethodPost
	rest, ofPeer := strings.CutPrefix(path, "peers/")
	name, action, _ := strings.Cut(rest, "/")
	var err error
	switch {
	case path == "peers" && isRead(x.r):
	case path == "peers" && post:
		err = dev.Add()
	case ofPeer && action == "stop" && post:
		err = dev.Stop(name)
	case ofPeer && action == "restart" && post:
		err = dev.Restart(name)
	default:
		err = misuse(http.StatusNotFound, "there is no route %.20s %.200q; see docs/console.md", x.r.Method, consolePrefix+"dev/"+path)
	}
	if err != nil {
		return err
	}
	status := http.StatusOK
	if post {
		status = http.StatusAccepted
	}
	x.send(status, jsonType, marshal(map[string][]console.DevPeer{"peers": dev.Peers()}))
	return nil
}

// StandIn returns the handler for the address of a stopped peer of cfg.Dev. It
// serves the console and its buttons, and answers all else with refusal. It needs
// no Service, and holds nothing that must be closed.
func StandIn(cfg Config, refusal *api.Error) http.Handler {
	s := &Server{
		gate: newGate(cfg.AnyHost || cfg.Tokens != nil, cfg.AllowOrigins), tokens: cfg.Tokens, dev: cfg.Dev,
		log: zap.NewNop(), limits: defaultLimits, closing: context.Background(),
	}
	serve := func(x *exchange) error {
		if err := s.gateFor(x.r).admit(x.w.Header(), x.r); err != nil {
			return err
		}
		path := rawPath(x.r.URL)
		if isPreflight(x.r) {
			x.preflight()
			return nil
		}
		if x.asksForConsole(path) {
			return consolePage(x)
		}
		if rest, ok := strings.CutPrefix(path, consolePrefix); ok && rest != "connect" {
			return consoleRoutes{}.serve(x, rest)
		}
		return refusal
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := newExchange(caller{server: s, trusted: s.tokens == nil}, w, r)
		if err := serve(x); err != nil {
			x.fail(err)
		}
	})
}

// gateFor returns the gate that judges r. In a development cluster it also
// admits a page that another peer served under the host name that r uses, so
// that the page can move here when its own peer stops.
func (s *Server) gateFor(r *http.Request) gate {
	origin := r.Header.Get("Origin")
	if s.dev == nil || origin == "" {
		return s.gate
	}
	host := strings.TrimSuffix(r.Host, ":"+(&url.URL{Host: r.Host}).Port())
	for _, peer := range s.dev.Peers() {
		if u, err := url.Parse(peer.URL); err == nil && u.Port() != "" && strings.EqualFold(origin, u.Scheme+"://"+host+":"+u.Port()) {
			return newGate(s.gate.anyHost, []string{origin})
		}
	}
	return s.gate
}

var policyHost = regexp.MustCompile(`^[A-Za-z0-9.-]+$`)

// siblingSources returns the sources with which a page can reach the other peers
// of a development cluster. The ports are open, since a page's policy is fixed as
// it loads and peers are added later.
func siblingSources(r *http.Request) string {
	host := (&url.URL{Host: r.Host}).Hostname()
	if !policyHost.MatchString(host) {
		return "http: ws:" // a policy cannot name an IPv6 address
	}
	return "http://" + host + ":* ws://" + host + ":*"
}

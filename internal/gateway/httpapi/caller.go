package httpapi

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
)

// caller is the party behind an HTTP request or a WebSocket. Its methods are
// the only way from either to the service, so they alone enforce tokens and the
// bound on results.
type caller struct {
	server *Server
	// trusted says that no token is needed. Otherwise grant decides, and
	// allows nothing until a token has been verified.
	trusted bool
	grant   auth.Grant
}

var errNoToken = api.Errorf(api.Unauthorized, "this peer needs a token; make one with \"ctrm token\", and send it as \"Authorization: Bearer TOKEN\"")

// authenticate verifies r's token. inQuery says that it may be a parameter.
func (c *caller) authenticate(r *http.Request, inQuery bool) error {
	if c.trusted {
		return nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		token = ""
	}
	if token == "" && inQuery {
		query, _ := url.ParseQuery(r.URL.RawQuery) // the route reports a malformed one
		token = query.Get(tokenParam)
	}
	if token == "" {
		return errNoToken
	}
	grant, err := c.server.tokens.Verify(strings.TrimSpace(token))
	if err == nil {
		c.grant = *grant
	}
	return err
}

// challenge returns the WWW-Authenticate header of RFC 6750 for a refusal.
func challenge(err error) string {
	if errors.Is(err, errNoToken) {
		return `Bearer realm="ctrm"`
	}
	return `Bearer realm="ctrm", error="invalid_token"`
}

func (c *caller) admit(req *api.Request) error {
	if c.trusted {
		return nil
	}
	return c.grant.Admit(req)
}

// lifetime returns a context that ends when the caller's streams must: as the
// server closes, or with the cause auth.ErrExpired.
func (c *caller) lifetime() (context.Context, context.CancelFunc) {
	if c.trusted {
		return context.WithCancel(c.server.closing)
	}
	return context.WithDeadlineCause(c.server.closing, c.grant.Expires, auth.ErrExpired)
}

func expired(lifetime context.Context) bool {
	return errors.Is(context.Cause(lifetime), auth.ErrExpired)
}

// do serves a request, and charges the result to held, which the caller must
// release once the result is sent.
func (c *caller) do(ctx context.Context, req *api.Request, held *lease) (*api.Response, error) {
	if err := c.admit(req); err != nil {
		return nil, err
	}
	turn, err := c.server.lines.enter(ctx, req, held)
	if err != nil {
		return nil, err
	}
	res, err := c.server.service.Do(ctx, req)
	if err = turn.end(res, err, held); err != nil {
		return nil, err
	}
	return res, nil
}

var errTooManyWatches = api.Errorf(api.Overloaded, "the peer has as many watches as it may; use another peer, or retry in a moment")

// watch serves a watch. Each page is charged to a lease that ends when deliver
// returns, unless deliver takes it over. offer, which may be nil, is as in
// api.Watcher, and must take no page that is large enough to need a lease.
func (c *caller) watch(ctx context.Context, req *api.Request, deliver func(*api.Response, *lease) error, offer func(*api.Response) bool) error {
	if err := c.admit(req); err != nil {
		return err
	}
	s := c.server
	defer s.watches.Add(-1)
	if s.watches.Add(1) > s.limits.allWatches {
		return errTooManyWatches
	}
	held := &lease{budget: &s.results}
	defer held.release()
	turn, err := s.lines.enter(ctx, req, held)
	if err != nil {
		return err
	}
	err = s.service.Watch(ctx, req, api.Watcher{Offer: offer, Deliver: func(page *api.Response) error {
		defer held.release()
		if err := turn.end(page, nil, held); err != nil {
			return err
		}
		return deliver(page, held)
	}})
	return turn.end(nil, err, held)
}

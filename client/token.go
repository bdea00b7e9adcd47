package client

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
)

const (
	// tokenTimeout bounds a call of the function that gives tokens.
	tokenTimeout = 10 * time.Second
	// statusUnauthorized closes a connection whose token has expired.
	statusUnauthorized websocket.StatusCode = 3000
)

// errExpired is not an *api.Error, since it is no answer: a write that it ends
// may have taken effect.
var errExpired = errors.New("the connection's token expired")

// bearer returns the header that carries token, or nil for no token. Its error
// quotes nothing of the token.
func bearer(token string) (http.Header, *Error) {
	token = strings.TrimSpace(token)
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errorf(api.Invalid, "the token holds a space, a control character or a character beyond ASCII; pass it exactly as \"ctrm token\" printed it")
	}
	if token == "" {
		return nil, nil
	}
	return http.Header{"Authorization": {"Bearer " + token}}, nil
}

// credentials returns the headers for a new connection.
func (c *Client) credentials() (http.Header, *dialError) {
	token := c.token
	if c.fresh != nil {
		ctx, cancel := context.WithTimeout(c.life, tokenTimeout)
		defer cancel()
		var err error
		if token, err = c.fresh(ctx); err != nil {
			// Not a refusal: a watch should outlast an outage of the issuer.
			return nil, &dialError{reason: "could not get a token: " + err.Error()}
		}
	}
	header, invalid := bearer(token)
	if invalid != nil {
		return nil, &dialError{reason: invalid.Detail, refusal: api.Unauthorized}
	}
	return header, nil
}

// renews reports whether err is an expiry that a new connection will cure.
func (c *Client) renews(err error) bool {
	return c.fresh != nil && (errors.Is(err, errExpired) || api.CodeOf(err) == api.Unauthorized)
}

package client

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
)

// dialTimeout bounds a dial and its handshake. The kernel accepts connections
// for a stopped process, so only the handshake shows that a peer is alive.
const dialTimeout = 2 * time.Second

// connectURL returns the URL of the WebSocket of the peer at address. A path is
// kept, for a peer behind a reverse proxy. scheme is for an address without one.
func connectURL(address, scheme string) (string, error) {
	invalid := func(shown, why string) (string, error) {
		return "", errorf(api.Invalid, "the address %q %s; give a peer's HTTP address, such as 127.0.0.1:7400 or https://ctrm.example.com", shown, why)
	}
	full, bare := address, !strings.Contains(address, "://")
	if bare {
		full = scheme + "://" + address
	}
	u, err := url.Parse(full)
	switch {
	case err != nil:
		return invalid(address, "is neither a URL nor HOST:PORT")
	case u.User != nil:
		u.User, u.RawQuery, u.Fragment = nil, "", ""
		return invalid(u.String(), "comes with credentials, which belong in WithToken or WithHTTPClient")
	case u.RawQuery != "" || u.Fragment != "":
		u.RawQuery, u.Fragment = "", "" // either may hold a token
		return invalid(u.String(), "has a query or a fragment")
	case u.Scheme != "http" && u.Scheme != "https":
		return invalid(address, "is neither http nor https")
	case u.Hostname() == "":
		return invalid(address, "has no host")
	case bare && (u.Port() == "" || u.Path != ""), strings.Count(u.Host, ":") > 1 && u.Host[0] != '[':
		return invalid(address, "is neither a URL nor HOST:PORT")
	}
	if port := u.Port(); port != "" {
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return invalid(address, "has a port outside 1 to 65535")
		}
	}
	return u.JoinPath("v1", "connect").String(), nil
}

// dialError says why there is no connection to an address.
type dialError struct {
	reason string
	// refusal is set if the server answered, and asking again will not change
	// its answer. It is the code for a call that every address refuses.
	refusal api.Code
}

func (e *dialError) Error() string { return e.reason }

// dial opens a connection that ends with life, at the latest.
func dial(life context.Context, hc *http.Client, target string, header http.Header) (*conn, *dialError) {
	ctx, cancel := context.WithTimeout(life, dialTimeout)
	defer cancel()
	c := newConn()
	ws, res, err := websocket.Dial(ctx, target, &websocket.DialOptions{ //nolint:bodyclose // Dial closes it.
		HTTPClient:   c.tapped(hc),
		HTTPHeader:   header,
		Subprotocols: []string{api.Subprotocol},
	})
	switch {
	case errors.Is(err, websocket.ErrBadStatus):
		return nil, statusError(res)
	case err != nil && res != nil:
		return nil, notCTRM("its WebSocket handshake is faulty")
	case err != nil:
		return nil, transportError(err)
	case ws.Subprotocol() != api.Subprotocol:
		_ = ws.CloseNow()
		return nil, notCTRM("it does not speak " + api.Subprotocol)
	}
	ws.SetReadLimit(api.MaxMessage)
	c.ws = ws
	c.life, c.end = context.WithCancelCause(life)
	return c, nil
}

func notCTRM(evidence string) *dialError {
	return &dialError{reason: "not a CTRM peer: " + evidence, refusal: api.Unavailable}
}

// statusError explains a response that is not an upgrade.
func statusError(res *http.Response) *dialError {
	var problem struct {
		Code   api.Code `json:"code"`
		Detail string   `json:"detail"`
	}
	answer := "it answered HTTP " + res.Status
	explained := json.NewDecoder(res.Body).Decode(&problem) == nil && problem.Code != "" && problem.Detail != ""
	if explained {
		answer += ": " + problem.Detail
	}
	switch status := res.StatusCode; {
	case status >= 500, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		// Also how a proxy answers for a peer that is restarting.
		return &dialError{reason: answer}
	case status == http.StatusUnauthorized:
		return &dialError{reason: answer, refusal: api.Unauthorized}
	case status == http.StatusForbidden:
		return &dialError{reason: answer, refusal: api.Forbidden}
	case explained:
		// Not the problem's own code: a wrong path must not pass for a
		// missing document.
		return &dialError{reason: answer, refusal: api.Unavailable}
	case status == http.StatusBadRequest:
		return &dialError{reason: answer + "; if it serves TLS, start the address with https://", refusal: api.Unavailable}
	default:
		return notCTRM(answer)
	}
}

// transportError explains a dial that got no response, without the layers that
// repeat the address.
func transportError(err error) *dialError {
	if cert, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return &dialError{reason: cert.Error(), refusal: api.Unavailable}
	}
	if errors.Is(err, http.ErrSchemeMismatch) {
		return &dialError{reason: "it speaks http, not https", refusal: api.Unavailable}
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return &dialError{reason: fmt.Sprintf("no answer within %v", dialTimeout)}
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	} else if u, ok := errors.AsType[*url.Error](err); ok {
		err = u.Err
	}
	return &dialError{reason: err.Error()}
}

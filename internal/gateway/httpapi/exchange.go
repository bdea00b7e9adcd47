package httpapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

const (
	jsonType    = "application/json"
	problemType = "application/problem+json"

	// writePiece is how much is written under one deadline.
	writePiece = 64 << 10
	// maxDrain bounds how much of a refused body is read and thrown away.
	maxDrain = 2 * api.MaxContent
)

// exchange is one HTTP request and its reply. It puts every read and write
// under a deadline. Errors from setting one are dropped: the connection is
// then closed, which the read or write reports.
type exchange struct {
	caller
	w       http.ResponseWriter
	r       *http.Request
	control *http.ResponseController
	req     api.Request
	// lease holds the body, and result the reply.
	lease, result lease
	// readStall is the time that the piece of the body under way was given.
	readStall time.Duration
	// unread is set while the client may still be sending a body.
	unread bool

	mu      sync.Mutex // orders changes of the write deadline
	hurried bool
}

func newExchange(c caller, w http.ResponseWriter, r *http.Request) *exchange {
	x := &exchange{
		caller:  c,
		w:       w,
		r:       r,
		control: http.NewResponseController(w),
		lease:   lease{budget: &c.server.requests},
		result:  lease{budget: &c.server.results},
		unread:  r.ContentLength != 0,
	}
	// net/http reads a body that the route ignores, and sets no deadline.
	x.renewRead()
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	return x
}

// renewRead leaves a request without a body alone: net/http is then reading
// to notice a hang-up, and would take a timeout for one.
func (x *exchange) renewRead() {
	if x.unread {
		x.readStall = x.server.limits.stallFor(x.lease.budget)
		_ = x.control.SetReadDeadline(time.Now().Add(x.readStall))
	}
}

// readBody returns the body, which is called what in errors. wayOut says what
// to do about one that exceeds the limit.
func (x *exchange) readBody(limit int, what, wayOut string) ([]byte, error) {
	if enc := x.r.Header.Get("Content-Encoding"); enc != "" && !strings.EqualFold(enc, "identity") {
		return nil, api.Errorf(api.Invalid, "Content-Encoding is %.100q, which the peer does not decode; send the %s as it is", enc, what)
	}
	body, err := []byte(nil), errTooLong
	if x.r.ContentLength <= int64(limit) {
		body, err = x.lease.readAll(x.r.Body, limit, x.renewRead)
	}
	switch {
	case err == nil:
		x.unread = false
		_ = x.control.SetReadDeadline(time.Time{})
		return body, nil
	case errors.Is(err, errNoMemory):
		return nil, err
	case errors.Is(err, errTooLong):
		return nil, api.Errorf(api.TooLarge, "the %s has more than %d bytes; %s", what, limit, wayOut)
	}
	// Nothing more will come, and the connection is of no further use.
	x.unread = false
	x.w.Header().Set("Connection", "close")
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, api.Errorf(api.Invalid, "the %s stalled for %v on its way; send it again", what, x.readStall)
	}
	return nil, api.Errorf(api.Invalid, "the %s did not arrive whole (%v); send it again", what, err)
}

func (x *exchange) setWriteDeadline(t time.Time) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.hurried {
		_ = x.control.SetWriteDeadline(t)
	}
}

func (x *exchange) renewWrite() {
	x.setWriteDeadline(time.Now().Add(x.server.limits.stallFor(x.result.budget)))
}

// hurry leaves the rest of the reply, even a write that is blocked, only the
// grace period. Any goroutine may call it while the handler runs.
func (x *exchange) hurry() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.hurried = true
	_ = x.control.SetWriteDeadline(time.Now().Add(x.server.limits.grace))
}

// write sends part of the reply's body. Once it has failed, it keeps failing.
func (x *exchange) write(data []byte) error {
	for piece := range slices.Chunk(data, writePiece) {
		x.renewWrite()
		if _, err := x.w.Write(piece); err != nil {
			return err
		}
	}
	return nil
}

func (x *exchange) begin(status int, contentType string) {
	x.renewWrite()
	x.w.Header().Set("Content-Type", contentType)
	x.w.WriteHeader(status)
}

// send sends a whole reply. If that fails, there is nobody left to tell.
func (x *exchange) send(status int, contentType string, parts ...[]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	x.w.Header().Set("Content-Length", strconv.Itoa(size))
	x.begin(status, contentType)
	for _, part := range parts {
		_ = x.write(part)
	}
}

func (x *exchange) sendJSON(v any) error {
	x.send(http.StatusOK, jsonType, marshal(v))
	return nil
}

func (x *exchange) noContent() {
	x.renewWrite()
	x.w.WriteHeader(http.StatusNoContent)
}

// fail sends err as a problem.
func (x *exchange) fail(err error) {
	x.lease.release()
	p, ok := errors.AsType[*problem](err)
	if !ok {
		p = problemOf(x.server.explain(x.r.Context(), &x.req, err))
	}
	switch p.Code {
	case api.Overloaded:
		x.w.Header().Set("Retry-After", "1")
	case api.Unauthorized:
		x.w.Header().Set("WWW-Authenticate", challenge(err))
	}
	// Many clients read no reply until they have sent the whole body, and see
	// only a reset if it is left unread. net/http drains just a small one.
	drain := x.unread && (x.r.ContentLength < 0 || x.r.ContentLength > readPiece)
	if drain {
		_ = x.control.EnableFullDuplex()
		x.w.Header().Set("Connection", "close")
	}
	x.send(p.Status, problemType, marshal(p))
	if drain && x.control.Flush() == nil {
		x.renewRead()
		_, _ = io.CopyN(io.Discard, x.r.Body, maxDrain)
	}
}

// marshal returns v as one line of JSON. It panics if v's type cannot be
// encoded, which no input can cause.
func marshal(v any) []byte {
	var buf bytes.Buffer
	enc := json.NewEncoder(&buf)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(v); err != nil {
		panic(err)
	}
	return buf.Bytes()
}

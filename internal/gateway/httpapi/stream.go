package httpapi

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

const streamPrefix = "/v1/stream/"

func init() {
	adapters[streamPrefix] = func(s *Server) adapter {
		return &streamAdapter{store: streams.New(streams.Config{Service: s.service, Logger: s.log})}
	}
}

// streamAdapter speaks the Durable Streams protocol. The store acts on the
// peer's own authority, so every request is admitted here first.
type streamAdapter struct{ store *streams.Store }

func (a *streamAdapter) close() { a.store.Close() }

// streamReplyHeaders are those that a page of an admitted origin may read.
const streamReplyHeaders = "Stream-Next-Offset, Stream-Up-To-Date, Stream-Closed, Stream-Cursor, Stream-TTL, " +
	"Stream-Expires-At, Stream-SSE-Data-Encoding, Producer-Epoch, Producer-Seq, Producer-Expected-Seq, " +
	"Producer-Received-Seq, ETag, Location, Retry-After"

func (a *streamAdapter) serve(x *exchange, rest string) error {
	h := x.w.Header()
	// A writer chooses the content and its type. Whatever they are, a browser
	// must not run them on the peer's origin, or embed them in another.
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	if h.Get("Access-Control-Allow-Origin") != "" {
		h.Set("Access-Control-Expose-Headers", streamReplyHeaders)
	}
	// An EventSource can set no header.
	if err := x.authenticate(x.r, x.r.Method == http.MethodGet && x.r.URL.Query().Get("live") == liveEvents); err != nil {
		return err
	}
	a.store.StartSweeping()
	var serve func(*exchange) error
	switch x.r.Method {
	case http.MethodGet:
		x.req.Op, serve = api.OpPatches, a.read
	case http.MethodHead:
		x.req.Op, serve = api.OpGet, a.head
	case http.MethodPut:
		x.req.Op, serve = api.OpUpdate, a.create
	case http.MethodPost:
		x.req.Op, serve = api.OpUpdate, a.append
	case http.MethodDelete:
		x.req.Op, serve = api.OpDelete, a.delete
	default:
		h.Set("Allow", "DELETE, GET, HEAD, POST, PUT")
		return misuse(http.StatusMethodNotAllowed, "a stream takes DELETE, GET, HEAD, POST and PUT, not %.20s", x.r.Method)
	}
	var err error
	if x.req.Name, err = streamName(rest); err != nil {
		return err
	}
	if err := x.admit(&x.req); err != nil {
		return err
	}
	return streamProblem(h, serve(x))
}

// streamName returns the name of the document for the rest of a stream's path.
func streamName(rest string) (string, error) {
	name, err := unescape(rest)
	if err != nil {
		return "", err
	}
	if first, _, _ := strings.Cut(name, "/"); first == "__ds" {
		return "", misuse(http.StatusNotImplemented, "the protocol keeps __ds for subscriptions, which this peer does not serve; use another name")
	}
	return name, api.CheckName(name)
}

// streamProblem turns a refusal into a problem, and adds its headers to h. It
// returns other errors as they are.
func streamProblem(h http.Header, err error) error {
	r, ok := errors.AsType[*streams.Refusal](err)
	if !ok {
		return err
	}
	switch r.Reason {
	case streams.Gone:
		return newProblem(http.StatusGone, api.NotFound, r.Detail)
	case streams.Fenced:
		setNumber(h, "Producer-Epoch", r.Epoch)
		return newProblem(http.StatusForbidden, api.Forbidden, r.Detail)
	case streams.Closed:
		setPosition(h, r.Tail, true)
	case streams.Gap:
		setNumber(h, "Producer-Expected-Seq", r.Expected)
	case streams.Mismatch:
	}
	return newProblem(http.StatusConflict, api.Conflict, r.Detail)
}

func setNumber(h http.Header, name string, n uint64) { h.Set(name, strconv.FormatUint(n, 10)) }

func setPosition(h http.Header, next streams.Offset, closed bool) {
	h.Set("Stream-Next-Offset", next.String())
	if closed {
		h.Set("Stream-Closed", "true")
	}
}

func (a *streamAdapter) head(x *exchange) error {
	info, err := a.store.Head(x.r.Context(), x.req.Name)
	if err != nil {
		return err
	}
	describeStream(x.w.Header(), info)
	x.begin(http.StatusOK, info.ContentType)
	return nil
}

func describeStream(h http.Header, info streams.Info) {
	setPosition(h, info.Tail, info.Closed)
	if seconds, ok := info.Expiry.TTL(); ok {
		setNumber(h, "Stream-TTL", seconds)
	}
	if at, ok := info.Expiry.Time(); ok {
		h.Set("Stream-Expires-At", at.Format(time.RFC3339Nano))
	}
}

func (a *streamAdapter) create(x *exchange) error {
	spec, err := parseStreamSpec(x.r.Header)
	if err != nil {
		return err
	}
	if spec.Source != "" {
		if err := x.admit(&api.Request{Op: api.OpPatches, Name: spec.Source}); err != nil {
			return err
		}
	}
	if spec.Body, err = x.readBody(streams.MaxBody, "initial content", "append it in parts"); err != nil {
		return err
	}
	info, created, err := a.store.Create(x.r.Context(), x.req.Name, spec)
	if err != nil {
		return err
	}
	describeStream(x.w.Header(), info)
	status := http.StatusOK
	if created {
		status = http.StatusCreated
		scheme := "http://"
		if x.r.TLS != nil || x.r.Header.Get("X-Forwarded-Proto") == "https" {
			scheme = "https://"
		}
		x.w.Header().Set("Location", scheme+x.r.Host+x.r.URL.EscapedPath())
	}
	x.send(status, info.ContentType)
	return nil
}

func (a *streamAdapter) append(x *exchange) error {
	req, err := parseStreamAppend(x.r.Header)
	if err != nil {
		return err
	}
	if req.Body, err = x.readBody(streams.MaxBody, "append", "send it in parts"); err != nil {
		return err
	}
	h := x.w.Header()
	receipt, err := a.store.Append(x.r.Context(), x.req.Name, req)
	if r, ok := errors.AsType[*streams.Refusal](err); ok && r.Reason == streams.Gap {
		setNumber(h, "Producer-Received-Seq", req.Producer.Seq)
	}
	if err != nil {
		return err
	}
	setPosition(h, receipt.Tail, receipt.Closed)
	status := http.StatusNoContent
	if req.Producer.ID != "" {
		setNumber(h, "Producer-Epoch", req.Producer.Epoch)
		setNumber(h, "Producer-Seq", receipt.Seq)
		if len(req.Body) > 0 && !receipt.Duplicate {
			status = http.StatusOK
		}
	}
	x.renewWrite()
	x.w.WriteHeader(status)
	return nil
}

func (a *streamAdapter) delete(x *exchange) error {
	if err := a.store.Delete(x.r.Context(), x.req.Name); err != nil {
		return err
	}
	x.noContent()
	return nil
}

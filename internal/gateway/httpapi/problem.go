package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
)

var statuses = map[api.Code]int{
	api.Invalid:        http.StatusBadRequest,
	api.Unauthorized:   http.StatusUnauthorized,
	api.Forbidden:      http.StatusForbidden,
	api.NotFound:       http.StatusNotFound,
	api.Conflict:       http.StatusConflict,
	api.WrongType:      http.StatusConflict,
	api.Aborted:        http.StatusConflict,
	api.Trimmed:        http.StatusGone,
	api.TooLarge:       http.StatusRequestEntityTooLarge,
	api.BadPatch:       http.StatusUnprocessableEntity,
	api.KeyReused:      http.StatusUnprocessableEntity,
	api.Overloaded:     http.StatusTooManyRequests,
	api.Internal:       http.StatusInternalServerError,
	api.Unavailable:    http.StatusServiceUnavailable,
	api.OutcomeUnknown: http.StatusGatewayTimeout,
	api.CannotLeave:    http.StatusConflict,
	api.DiskFull:       http.StatusInsufficientStorage,
}

// problem is an error in the form of RFC 9457.
type problem struct {
	Type      string   `json:"type"`
	Title     string   `json:"title"`
	Status    int      `json:"status"`
	Detail    string   `json:"detail"`
	Code      api.Code `json:"code"`
	Timestamp *uint64  `json:"timestamp,omitempty"`
	Trimmed   *uint64  `json:"trimmed,omitempty"`
	Key       string   `json:"key,omitempty"`
}

func (p *problem) Error() string { return p.Detail }

func newProblem(status int, code api.Code, detail string) *problem {
	// Clients tell problems apart by code, so the type adds nothing.
	return &problem{Type: "about:blank", Title: http.StatusText(status), Status: status, Code: code, Detail: detail}
}

// misuse returns an invalid request for which HTTP has a status of its own.
func misuse(status int, format string, args ...any) *problem {
	return newProblem(status, api.Invalid, fmt.Sprintf(format, args...))
}

func problemOf(e *api.Error) *problem {
	status, ok := statuses[e.Code]
	if !ok {
		status = http.StatusInternalServerError
	}
	p := newProblem(status, e.Code, e.Detail)
	p.Key = e.Key
	switch e.Code {
	case api.Conflict:
		p.Timestamp = &e.Timestamp
	case api.Trimmed:
		p.Trimmed = &e.Trimmed
	}
	return p
}

// maxDetail bounds a detail, which may quote what the client sent.
const maxDetail = 2048

// explain returns what the requester is told about err, with which req failed
// under ctx.
func (s *Server) explain(ctx context.Context, req *api.Request, err error) *api.Error {
	e, typed := errors.AsType[*api.Error](err)
	switch {
	case typed:
	case err == nil:
		e = api.Errorf(api.Internal, "the operation ended with neither a result nor a reason")
	case ctx.Err() == nil:
		e = api.AsError(err)
	case req.Op.Writes():
		e = &api.Error{Code: api.OutcomeUnknown, Key: req.Key, Detail: "the write was cancelled and may still take effect; retry it under its key"}
	case s.closing.Err() != nil:
		e = errClosing
	default:
		e = api.Errorf(api.Unavailable, "the operation was cancelled")
	}
	if len(e.Detail) > maxDetail {
		clipped := *e
		clipped.Detail = strings.ToValidUTF8(e.Detail[:maxDetail], "") + "…"
		e = &clipped
	}
	if e.Code == api.Internal {
		s.log.Error("request failed", zap.String("op", string(req.Op)), zap.String("document", req.Name), zap.String("detail", e.Detail))
	}
	return e
}

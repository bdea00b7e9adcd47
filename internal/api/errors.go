package api

import (
	"errors"
	"fmt"
)

// Code names a class of failure. Codes are part of the public protocol.
type Code string

// The codes. Every code but OutcomeUnknown and Internal says that a write was
// not applied.
const (
	Invalid        Code = "invalid"
	Unauthorized   Code = "unauthorized"
	Forbidden      Code = "forbidden"
	NotFound       Code = "not_found"
	Conflict       Code = "conflict"
	WrongType      Code = "wrong_type"
	Aborted        Code = "aborted"
	Trimmed        Code = "trimmed"
	TooLarge       Code = "too_large"
	BadPatch       Code = "bad_patch"
	KeyReused      Code = "key_reused"
	Overloaded     Code = "overloaded"
	Unavailable    Code = "unavailable"
	OutcomeUnknown Code = "outcome_unknown"
	DiskFull       Code = "disk_full"
	CannotLeave    Code = "cannot_leave"
	Internal       Code = "internal"
)

// Error is a failure that a requester is told about.
type Error struct {
	Code Code `codec:"code"`
	// Detail names the cause and the way out.
	Detail string `codec:"detail"`
	// Timestamp is the document's current timestamp, with Conflict.
	Timestamp uint64 `codec:"timestamp,omitempty"`
	// Trimmed is the last timestamp whose patch is gone, with Trimmed.
	Trimmed uint64 `codec:"trimmed,omitempty"`
	// Key is the key to retry or resolve with, with OutcomeUnknown.
	Key string `codec:"key,omitempty"`
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Detail }

// Errorf returns an Error with a formatted detail.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

// AsError returns the Error in err's chain. Any other failure is Internal.
// It returns nil for nil.
func AsError(err error) *Error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	return &Error{Code: Internal, Detail: err.Error()}
}

// CodeOf returns the code of AsError(err), or "" for nil.
func CodeOf(err error) Code {
	if err == nil {
		return ""
	}
	return AsError(err).Code
}

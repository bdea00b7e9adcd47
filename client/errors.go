package client

import (
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
)

// The classes of failure. Test for them with [errors.Is].
var (
	// ErrInvalid is a malformed name, key, address or option.
	ErrInvalid error = class(api.Invalid)
	// ErrUnauthorized says that the token is missing, invalid or expired.
	ErrUnauthorized error = class(api.Unauthorized)
	// ErrForbidden says that the peer does not allow this requester to do this,
	// as when a token has too low a scope or another prefix.
	ErrForbidden error = class(api.Forbidden)
	// ErrNotFound says that the group confirms there is no such document or
	// snapshot. A document that is out of reach is never reported as missing.
	ErrNotFound error = class(api.NotFound)
	// ErrConflict says that [Expect] did not hold. Error.Timestamp is the
	// document's timestamp.
	ErrConflict error = class(api.Conflict)
	// ErrWrongType says that the document is of another type.
	ErrWrongType error = class(api.WrongType)
	// ErrAborted says that [Client.Resolve] has barred the update's key.
	ErrAborted error = class(api.Aborted)
	// ErrTrimmed says that the patches up to Error.Trimmed are gone.
	ErrTrimmed error = class(api.Trimmed)
	// ErrTooLarge says that an update, a snapshot or the resulting content is
	// over its limit.
	ErrTooLarge error = class(api.TooLarge)
	// ErrBadPatch says that a patch does not apply to the document.
	ErrBadPatch error = class(api.BadPatch)
	// ErrKeyReused says that the key was committed with other patches.
	ErrKeyReused error = class(api.KeyReused)
	// ErrOverloaded says that the peer was too busy for as long as the call
	// lasted. A write was not applied.
	ErrOverloaded error = class(api.Overloaded)
	// ErrUnavailable says that the call ended before any peer could serve it.
	// A write was not applied.
	ErrUnavailable error = class(api.Unavailable)
	// ErrOutcomeUnknown says that a write may have been applied, or may still
	// be. Error.Key is the key with which to repeat or resolve an update.
	ErrOutcomeUnknown error = class(api.OutcomeUnknown)
	// ErrDiskFull says that the group has no room for the write.
	ErrDiskFull error = class(api.DiskFull)
	// ErrCannotLeave says that [Client.Leave] would lose data or leave a group
	// unable to work.
	ErrCannotLeave error = class(api.CannotLeave)
	// ErrClosed says that [Client.Close] was called.
	ErrClosed error = class(codeClosed)
)

// codeClosed is the one code that no peer sends.
const codeClosed api.Code = "closed"

type class api.Code

func (c class) Error() string { return string(c) }

// Error is a failed call. Get at it with [errors.As] or [errors.AsType].
type Error struct {
	// Code is the class of failure as the protocol spells it, such as
	// "not_found". A fault inside a peer is "internal".
	Code string
	// Detail names the cause and the way out. Its wording may change.
	Detail string
	// Timestamp is the document's current timestamp, with [ErrConflict].
	Timestamp uint64
	// Trimmed is the last timestamp whose patch is gone, with [ErrTrimmed].
	Trimmed uint64
	// Key is the write's key, with [ErrOutcomeUnknown].
	Key string

	// interrupt is never a peer's error, so that an unknown outcome cannot
	// match a class which promises that nothing was applied.
	interrupt error
}

// Error returns the code and the detail.
func (e *Error) Error() string { return e.Code + ": " + e.Detail }

// Is reports whether target is the Err variable for e's code.
func (e *Error) Is(target error) bool {
	c, ok := target.(class)
	return ok && string(c) == e.Code
}

// Unwrap returns what cut the call short, if anything did: the context's error
// or [ErrClosed].
func (e *Error) Unwrap() error { return e.interrupt }

func errorf(code api.Code, format string, args ...any) *Error {
	return &Error{Code: string(code), Detail: fmt.Sprintf(format, args...)}
}

func fromAPI(err error) *Error {
	e := api.AsError(err)
	return &Error{Code: string(e.Code), Detail: e.Detail, Timestamp: e.Timestamp, Trimmed: e.Trimmed, Key: e.Key}
}

func closedError() *Error {
	return errorf(codeClosed, "the client is closed; make another with New")
}

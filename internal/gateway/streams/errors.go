package streams

import (
	"errors"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Reason is a ground for refusal that documents do not have.
type Reason int

// The reasons.
const (
	// Gone: the stream has ended, and is kept only for its forks.
	Gone Reason = iota + 1
	// Mismatch: the request does not fit the stream that is there.
	Mismatch
	// Closed: the stream takes no more appends. Tail is set.
	Closed
	// Fenced: the producer has gone on to a later epoch. Epoch is set.
	Fenced
	// Gap: an earlier append of the producer is missing. Expected is set.
	Gap
)

// Refusal says that a request was not applied, and never will be.
type Refusal struct {
	Reason   Reason
	Detail   string
	Tail     Offset
	Epoch    uint64
	Expected uint64
}

func (r *Refusal) Error() string { return r.Detail }

func refuse(reason Reason, format string, args ...any) *Refusal {
	return &Refusal{Reason: reason, Detail: fmt.Sprintf(format, args...)}
}

func noStream(name string) error {
	return api.Errorf(api.NotFound, "there is no stream %q; it was deleted, has expired or has yet to be created", name)
}

func notAStream(name string, why error) error {
	return api.Errorf(api.WrongType, "the document %q is not a stream: %v; use another name, or delete the document under /v1/docs", name, why)
}

func unsettled(name string) error {
	return api.Errorf(api.Unavailable, "the request was not applied: others keep creating and deleting %q; try again", name)
}

// inDoubt reports whether a write that failed with err may have been applied.
func inDoubt(err error) bool {
	e, ok := errors.AsType[*api.Error](err)
	return ok && e.Code == api.OutcomeUnknown
}

// incidental returns the error for a request that failed because a write other
// than its own did. However that write ends, the request was not applied.
func incidental(name string, err error) error {
	if inDoubt(err) {
		return api.Errorf(api.Unavailable, "the request was not applied: the group has yet to confirm an earlier write to %q; try again", name)
	}
	return err
}

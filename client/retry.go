package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

const (
	firstBackoff = 10 * time.Millisecond
	lastBackoff  = 500 * time.Millisecond
)

var errStillWaiting = errors.New("still waiting")

// transient reports whether a later attempt may get another answer.
func transient(code api.Code) bool {
	return code == api.Unavailable || code == api.OutcomeUnknown || code == api.Overloaded
}

// retrier follows a run of failed attempts, of a call or of a watch. It moves
// the client on, paces the retries and remembers what to tell the caller.
type retrier struct {
	client *Client
	// steps counts failures. A round of all the addresses doubles the backoff.
	steps int
	// answer is the last from a peer. It outlives later failures to connect,
	// which say less about why the cluster does not serve.
	answer *api.Error
	// causes holds the last failure at each address, apart from answers.
	causes map[*endpoint]error
	// overloaded says that the last failure was of that class.
	overloaded bool
}

// failed notes that an attempt at e ended with err.
func (r *retrier) failed(ctx context.Context, e *endpoint, err error) {
	r.steps++
	if r.causes == nil {
		r.causes = make(map[*endpoint]error)
	}
	answer, answered := errors.AsType[*api.Error](err)
	switch {
	case r.client.renews(err):
		r.causes[e], r.overloaded = errExpired, false
	case answered && answer.Code == api.Overloaded:
		// Another peer would only forward to the same group, so each of these
		// counts as a round.
		r.answer, r.causes[e], r.overloaded = answer, nil, true
		r.steps += len(r.client.endpoints) - 1
	case answered:
		r.answer, r.causes[e], r.overloaded = answer, nil, false
		r.client.leave(e)
	case errors.Is(err, errStillWaiting), r.client.interrupted(ctx) != nil:
		// The caller stopped waiting. That is nothing against the peer, and
		// says less than any earlier failure.
		if r.answer == nil && r.causes[e] == nil {
			r.causes[e] = errStillWaiting
		}
	default:
		r.causes[e], r.overloaded = err, false
		r.client.leave(e)
	}
}

// backoff returns the pause before the next attempt. Jitter keeps calls that
// failed together from returning together.
func (r *retrier) backoff() time.Duration {
	rounds := (r.steps - 1) / len(r.client.endpoints)
	d := min(firstBackoff<<min(rounds, 16), lastBackoff)
	return d/2 + rand.N(d/2)
}

// refusal returns a code if every address has refused the handshake for good.
func (r *retrier) refusal() (code api.Code) {
	for _, e := range r.client.endpoints {
		d, ok := errors.AsType[*dialError](r.causes[e])
		if !ok || d.refusal == "" {
			return ""
		}
		if code == "" || code == api.Unavailable {
			code = d.refusal
		}
	}
	return code
}

// code returns the class of a failure that lasted until time was up.
func (r *retrier) code() api.Code {
	if r.overloaded {
		return api.Overloaded
	}
	return api.Unavailable
}

// explain says what went wrong, and where.
func (r *retrier) explain() string {
	var failures []string
	for _, e := range r.client.endpoints {
		if cause := r.causes[e]; cause != nil {
			failures = append(failures, fmt.Sprintf("%s (%v)", e.address, cause))
		} else if cause := e.failure.Load(); cause != nil && r.steps > 0 {
			// Another call found this out, and moved the client past it.
			failures = append(failures, fmt.Sprintf("%s (%v)", e.address, cause))
		}
	}
	list := strings.Join(failures, ", ")
	switch {
	case r.answer != nil && list != "":
		return r.answer.Detail + "; also tried " + list
	case r.answer != nil:
		return r.answer.Detail
	case list == "":
		return ""
	case r.refusal() != "":
		return "the connection was turned down by " + list + "; check the address and the client's settings"
	default:
		return "no answer from " + list + "; check that a peer is running and serves HTTP there"
	}
}

func joinReasons(first, second string) string {
	if second == "" {
		return first
	}
	return first + ": " + second
}

// sleep waits for d, unless ctx or the client ends first.
func (c *Client) sleep(ctx context.Context, d time.Duration) {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	case <-c.life.Done():
	}
}

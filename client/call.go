package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

const (
	// peerWait is how long one of several peers may look for the group. It
	// may be the one that is cut off.
	peerWait = api.FailoverWait / 2
	// replyTime is allowed for a peer's explanation to travel back.
	replyTime = 200 * time.Millisecond
	// shortestRetry is the least time in which a retry is worth making. One
	// that is cut short turns a refusal into an unknown outcome.
	shortestRetry = 100 * time.Millisecond
	// firstPatience is for a peer that answers pings but not the request. It
	// doubles each time it runs out, in case the request is just that slow.
	firstPatience = 2 * api.FailoverWait
	// slowestCommit, in bytes a second, extends the patience for large writes.
	slowestCommit = 4 << 20
)

// call is a request on its way through its attempts.
type call struct {
	retrier
	req *api.Request
	// deadline is the context's if hasDeadline, or else the retry window's.
	deadline    time.Time
	hasDeadline bool
	patience    time.Duration
	// unsettled says that an attempt at a write may have taken effect.
	unsettled bool
}

// do makes attempts at req until one gets a definite answer or time is up.
func (c *Client) do(ctx context.Context, req *api.Request) (*api.Response, error) {
	if err := req.Check(); err != nil {
		return nil, fromAPI(err)
	}
	if req.Op.Writes() {
		identify(req)
		req.Hints = len(c.endpoints) > 1
	}
	k := call{retrier: retrier{client: c}, req: req, patience: firstPatience}
	if k.deadline, k.hasDeadline = ctx.Deadline(); !k.hasDeadline {
		k.deadline = time.Now().Add(c.window)
	}
	for c.interrupted(ctx) == nil {
		e := c.endpoint()
		if req.Hints && k.steps == 0 {
			e = cmp.Or(c.shortcuts.find(req.Name), e)
		}
		res, err := k.attempt(ctx, e)
		if err == nil {
			if res.Hint != nil {
				c.takeHint(res.Hint)
			}
			return res, nil
		}
		if answer, ok := errors.AsType[*api.Error](err); ok && !transient(answer.Code) && !c.renews(err) {
			return nil, k.refused(answer)
		}
		k.failed(ctx, e, err)
		if code := k.refusal(); code != "" {
			return nil, k.giveUp(code, nil)
		}
		if !k.pause(ctx) {
			break
		}
	}
	return nil, k.giveUp(k.code(), c.interrupted(ctx))
}

// identify gives a write what makes all its attempts count as one.
func identify(req *api.Request) {
	req.Call = rand.Uint64() | 1
	if req.Key == "" {
		req.Key = api.NewKey()
	}
}

func (k *call) attempt(ctx context.Context, e *endpoint) (*api.Response, error) {
	conn, err := k.client.connect(ctx, e, time.Until(k.deadline)+replyTime)
	if err != nil {
		return nil, err
	}
	left := time.Until(k.deadline)
	wait := left
	if k.hasDeadline {
		wait -= min(left/4, replyTime)
	}
	if k.req.Hints && k.steps == 0 {
		// The peer gives up as soon, so that a refusal is heard as one.
		left, wait = min(left, hedgeAfter), min(wait, hedgeAfter)
	}
	k.req.WaitMillis = k.client.waitMillis(wait)
	patience := min(k.patience, left) + replyTime + time.Duration(k.req.Size())*time.Second/slowestCommit

	op := conn.start(k.req)
	res, err := conn.next(ctx, op, patience)
	sent := conn.finish(op)
	if err == nil {
		return res, nil
	}
	if sent && k.req.Op.Writes() {
		k.req.Attempt++
		// CodeOf is Internal for whatever is not the peer's answer.
		code := api.CodeOf(err)
		k.unsettled = k.unsettled || code == api.OutcomeUnknown || code == api.Internal
	}
	if errors.Is(err, errNoAnswer) {
		k.patience *= 2
	}
	return nil, err
}

// waitMillis returns how long a peer may look for the group, out of left.
func (c *Client) waitMillis(left time.Duration) uint32 {
	limit := api.FailoverWait
	if len(c.endpoints) > 1 {
		limit = peerWait
	}
	// 0 would ask for the longest wait.
	return uint32(max(1, min(left, limit).Milliseconds()))
}

// pause waits before a retry, and reports whether there is time for one.
func (k *call) pause(ctx context.Context) bool {
	if spare := time.Until(k.deadline) - shortestRetry; spare > 0 {
		k.client.sleep(ctx, min(k.backoff(), spare))
		return true
	}
	if k.hasDeadline {
		// The deadline is what ends this call, so the error must match ctx.Err.
		select {
		case <-ctx.Done():
		case <-k.client.life.Done():
		}
	}
	return false
}

// refused returns the error for an answer that no retry would change.
func (k *call) refused(answer *api.Error) *Error {
	if k.unsettled && !settles(answer.Code) {
		return k.unknown(answer.Detail, nil)
	}
	return fromAPI(answer)
}

// settles reports whether a refusal is a verdict on the write itself, and so on
// its earlier attempts too. Any other says only that one peer did not take one
// attempt.
func settles(code api.Code) bool {
	switch code {
	case api.Invalid, api.NotFound, api.Conflict, api.WrongType, api.Aborted,
		api.Trimmed, api.TooLarge, api.BadPatch, api.KeyReused:
		return true
	default:
		return false
	}
}

// giveUp returns the error for a call that got no definite answer. interrupt is
// what cut it short, if anything did.
func (k *call) giveUp(code api.Code, interrupt error) *Error {
	closed := errors.Is(interrupt, ErrClosed)
	if closed && !k.unsettled {
		return closedError()
	}
	detail := k.explain()
	switch {
	case closed:
		detail = joinReasons("the client was closed", detail)
	case interrupt != nil:
		detail = joinReasons(interrupt.Error(), detail)
	}
	if k.unsettled {
		return k.unknown(detail, interrupt)
	}
	return &Error{Code: string(code), Detail: detail, interrupt: interrupt}
}

func (k *call) unknown(reason string, interrupt error) *Error {
	var advice string
	switch k.req.Op {
	case api.OpUpdate:
		advice = fmt.Sprintf("the update may have been committed; send it again with the key %q, or resolve that key", k.req.Key)
	case api.OpResolve:
		advice = "the key may have been resolved; resolve it again"
	default:
		advice = "the write may have taken effect; read the document to find out"
	}
	return &Error{Code: string(api.OutcomeUnknown), Detail: advice + " (" + reason + ")", Key: k.req.Key, interrupt: interrupt}
}

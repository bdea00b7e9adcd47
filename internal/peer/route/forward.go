package route

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	// A forwarded task that has taken slowAfter is looked at every slowPoll.
	slowAfter = 200 * time.Millisecond
	slowPoll  = 50 * time.Millisecond
	// Looking is free, but asking the members for news is not. That waits
	// until they could have replaced a peer that hangs, and is done less often.
	askAfter = 750 * time.Millisecond
	askEvery = 250 * time.Millisecond
	// stuckAfter is when the way to the group itself comes into doubt.
	stuckAfter = 1500 * time.Millisecond
	// maxServe bounds the work for a requester that has gone silent.
	maxServe = time.Minute
	// A poll holds its place on a lane for as long as nothing happens. Beyond
	// this many they take turns, and leave the rest of the lane to requests.
	maxForwardedPolls = rpc.MaxCalls * 3 / 4
)

// reply is a holder's reply to a forwarded task.
type reply struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Answer state.Answer
	Final  *api.Error
	Retry  *state.RetryError
	// Hint is where the holder thinks that a retry should go.
	Hint *state.Descriptor
}

func (r *Router) forward(ctx context.Context, target string, desc *state.Descriptor, task state.Task) (state.Answer, error) {
	if task.Poll {
		select {
		case r.forwardedPolls <- struct{}{}:
			defer func() { <-r.forwardedPolls }()
		case <-ctx.Done():
			return state.Answer{}, state.NotApplied("this peer has too many watches on documents that others hold")
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer r.monitor(target, desc, task, cancel)()

	data, err := r.lane.Call(ctx, target, wire.Append(make([]byte, 0, 256+task.Request.Size()), &task))
	var rep reply
	if err == nil {
		err = wire.Unmarshal(data, &rep)
	}
	switch {
	case errors.Is(err, rpc.ErrNotSent):
		return state.Answer{}, state.NotApplied("peer %s cannot be reached", target)
	case err != nil:
		return state.Answer{}, state.Unknown("peer %s did not answer", target)
	case rep.Final != nil:
		return state.Answer{}, rep.Final
	case rep.Retry != nil:
		if rep.Hint != nil {
			r.directory.Learn(*rep.Hint)
		}
		return state.Answer{}, rep.Retry
	case rep.Answer.Response == nil:
		return state.Answer{}, state.Unknown("peer %s gave an empty answer", target)
	default:
		return rep.Answer, nil
	}
}

// monitor is step 1 of the protocol: it abandons a call once its target is
// suspected, or the group has another responsible peer. A peer that is stopped
// or cut off breaks no link, so the call would otherwise wait to the end.
func (r *Router) monitor(target string, desc *state.Descriptor, task state.Task, abandon func()) (stop func()) {
	expected := slowAfter
	if task.Poll {
		expected += state.PollWait
	}
	began, askAt := time.Now(), expected+askAfter
	var mu sync.Mutex
	var timer *time.Timer
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(expected, func() {
		stuck := time.Since(began) > expected+stuckAfter
		now := r.directory.Find(task.Point)
		moved := now.Responsible != "" && now.Responsible != desc.Responsible
		if moved || r.holder.Suspects(target) || stuck && task.Request.Stale {
			abandon()
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if time.Since(began) >= askAt {
			if askAt += askEvery; stuck {
				r.directory.Doubt(task.Point)
			} else {
				r.directory.Refresh(task.Point)
			}
		}
		if timer != nil {
			timer.Reset(slowPoll)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		timer.Stop()
		timer = nil
	}
}

// serveForwarded makes one attempt and never forwards again: the entry peer
// alone retries, so it alone knows whether a write is in doubt.
func (r *Router) serveForwarded(ctx context.Context, _ string, body []byte) ([]byte, error) {
	var task state.Task
	if err := wire.Unmarshal(body, &task); err != nil {
		return nil, err
	}
	if task.Request == nil {
		return nil, errors.New("the task holds no request")
	}
	ctx, cancel := context.WithTimeout(ctx, maxServe)
	defer cancel()
	answer, err := r.holder.Serve(ctx, task)
	rep := reply{Answer: answer}
	if retry, again := errors.AsType[*state.RetryError](err); again {
		rep.Retry, rep.Hint = retry, r.directory.Find(task.Point)
	} else {
		rep.Final = api.AsError(err)
	}
	return wire.Marshal(&rep), nil
}

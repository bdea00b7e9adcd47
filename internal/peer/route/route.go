// Package route takes a request from the peer at which it entered to the group
// that owns its document, and retries through failovers and splits. It plays
// the paper's requester. It knows nothing of how a group reaches agreement.
package route

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/peer/signals"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Holder is the peer's own replicas.
type Holder interface {
	// Serve makes one attempt. It fails with an *api.Error, which is final,
	// or a *state.RetryError.
	Serve(ctx context.Context, task state.Task) (state.Answer, error)
	Suspects(peer string) bool
}

const (
	firstPause = 2 * time.Millisecond
	maxPause   = 100 * time.Millisecond
	// attemptBits is the room in a write's attempt number for this peer's own
	// attempts, below those of the client.
	attemptBits = 8
	// slowestRate is the transfer rate, in bytes per second, that a large
	// write's time limit allows for.
	slowestRate = 2 << 20
)

// Router routes one peer's requests, and serves those that others forward.
type Router struct {
	self      string
	holder    Holder
	directory *directory.Directory
	lane      *rpc.Lane
	polls     polls
	feeds     *signals.Feeds
	// forwardedPolls holds a token for each poll that is at another peer.
	forwardedPolls chan struct{}

	ctx    context.Context
	cancel context.CancelFunc
	mu     sync.RWMutex // orders wg.Add before Close
	wg     sync.WaitGroup
}

// New starts the router of the peer named self.
func New(self string, network rpc.Network, holder Holder, dir *directory.Directory) *Router {
	r := &Router{self: self, holder: holder, directory: dir, polls: polls{at: map[place]*poll{}}}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.feeds, r.forwardedPolls = signals.NewFeeds(r.listen), make(chan struct{}, maxForwardedPolls)
	r.lane = rpc.NewLane(network, "requests", r.serveForwarded)
	return r
}

// Close ends the requests under way, and waits until none uses the holder.
func (r *Router) Close() {
	r.mu.Lock()
	r.cancel()
	r.mu.Unlock()
	r.lane.Close()
	r.wg.Wait()
}

// Do serves a checked request on a document, or a listing.
func (r *Router) Do(ctx context.Context, req *api.Request) (*api.Response, error) {
	ctx, cancel := context.WithTimeout(ctx, patience(req))
	defer cancel()
	if req.Op == api.OpList {
		return r.list(ctx, req)
	}
	ownKey := req.Key == ""
	if req.Op.Writes() {
		if err := prepare(req); err != nil {
			return nil, err
		}
	}
	task := state.Task{Point: keyspace.HashOf(req.Name).Point(), Request: req}
	answer, err := r.Send(ctx, task)
	if code := api.CodeOf(err); req.Stale && (code == api.NotFound || code == api.Invalid) {
		// One replica's word is not enough to say that something is missing.
		fresh := *req
		fresh.Stale, task.Request = false, &fresh
		answer, err = r.Send(ctx, task)
	}
	if err == nil && req.Hints && req.Op.Writes() {
		if desc := r.directory.Find(task.Point); desc != nil && desc.Responsible != r.self {
			answer.Response.Hint = &api.Hint{Prefix: desc.Prefix.String(), Responsible: desc.Responsible}
		}
	}
	if err == nil && ownKey {
		// Only this peer's own retry can have been the duplicate.
		answer.Response.Duplicate = false
	}
	return answer.Response, err
}

func patience(req *api.Request) time.Duration {
	wait := api.FailoverWait
	if req.WaitMillis > 0 {
		wait = min(wait, time.Duration(req.WaitMillis)*time.Millisecond)
	}
	return wait + time.Duration(req.Size()/slowestRate)*time.Second
}

// prepare makes a write safe to send more than once.
func prepare(req *api.Request) error {
	if req.Attempt >= 1<<(32-attemptBits) {
		return api.Errorf(api.Invalid, "attempt is %d; count attempts from 0", req.Attempt)
	}
	req.Attempt <<= attemptBits
	req.Stale = false
	if req.Key == "" {
		req.Key = api.NewKey()
	}
	if req.Call == 0 {
		req.Call = rand.Uint64() | 1
	}
	return nil
}

// Send makes attempts at a task until one gives a final answer or ctx ends.
func (r *Router) Send(ctx context.Context, task state.Task) (state.Answer, error) {
	req := task.Request
	if !r.enter() {
		return state.Answer{}, api.Errorf(api.Unavailable, "this peer is stopping; use another")
	}
	defer r.wg.Done()
	inDoubt := 0 // attempts that may have taken effect
	var reason string
	for try, pause := 0, firstPause; ; try, pause = try+1, min(2*pause, maxPause) {
		var news <-chan struct{}
		if try > 0 {
			news = r.directory.Changed()
		}
		answer, err := r.attempt(ctx, task, try)
		retry, again := errors.AsType[*state.RetryError](err)
		if !again {
			return answer, settle(req, inDoubt > 0, err)
		}
		// The last attempt is often cut short, and says least about why.
		if reason == "" || ctx.Err() == nil {
			reason = retry.Reason
		}
		if retry.Unknown && req.Op.Writes() {
			inDoubt++
			req.Attempt++
		}
		r.directory.Doubt(task.Point)
		if !notify.Sleep(ctx, pause, news) || r.ctx.Err() != nil || inDoubt == 1<<attemptBits-1 {
			return state.Answer{}, giveUp(req, inDoubt > 0, reason)
		}
	}
}

func (r *Router) enter() bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.ctx.Err() != nil {
		return false
	}
	r.wg.Add(1)
	return true
}

// settle passes on a final error. A refusal from outside the group's log says
// nothing of an earlier attempt that is in doubt.
func settle(req *api.Request, inDoubt bool, err error) error {
	if err == nil {
		return nil
	}
	final := api.AsError(err)
	switch final.Code {
	case api.Overloaded, api.DiskFull, api.Unavailable, api.Internal:
		if inDoubt {
			return giveUp(req, true, final.Detail)
		}
	default:
	}
	return final
}

func giveUp(req *api.Request, inDoubt bool, reason string) error {
	switch {
	case inDoubt:
		err := api.Errorf(api.OutcomeUnknown, "the write may or may not take effect: %s; retry it with key %q, or resolve that key", reason, req.Key)
		err.Key = req.Key
		return err
	case req.Op.Writes():
		return api.Errorf(api.Unavailable, "the write was not applied: %s; try again once a majority of the group is up", reason)
	case req.Op == api.OpSignal:
		return api.Errorf(api.Unavailable, "the signal may not have gone out: %s; try again once a majority of the group is up", reason)
	case req.Stale:
		return api.Errorf(api.Unavailable, "no replica is within reach: %s; try again, or at another peer", reason)
	default:
		return api.Errorf(api.Unavailable, "the group cannot confirm the read: %s; try again once a majority of it is up, or ask for a stale read", reason)
	}
}

// attempt tries the task once: a write at the responsible peer, and a read at
// this peer's own replica first.
func (r *Router) attempt(ctx context.Context, task state.Task, try int) (state.Answer, error) {
	req := task.Request
	var localErr error
	desc := r.directory.Find(task.Point)
	if !req.Op.Writes() || desc == nil || desc.Responsible == r.self {
		answer, err := r.holder.Serve(ctx, task)
		if retry, again := errors.AsType[*state.RetryError](err); !again || retry.Unknown {
			return answer, err
		}
		localErr = err
	}
	if desc == nil {
		return state.Answer{}, state.NotApplied("this peer has not found the group")
	}
	target := desc.Responsible
	if req.Stale && try > 0 && len(desc.Members) > 0 {
		target = desc.Members[try%len(desc.Members)].Peer
	}
	switch {
	case target == r.self && localErr != nil:
		return state.Answer{}, localErr
	case target == "" || r.holder.Suspects(target):
		return state.Answer{}, state.NotApplied("the group has no responsible peer within reach")
	default:
		return r.forward(ctx, target, desc, task)
	}
}

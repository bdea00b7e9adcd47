package trial

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/uct"
)

var seeds = flag.Uint64("seeds", 4, "how many trials to run on the unruly peer")

// unruly is the product's state machine behind all the trouble that the
// guarantees permit: it refuses, loses replies, applies writes long after it has
// given up on them, and answers from the past where it may.
type unruly struct {
	t    *testing.T
	late sync.WaitGroup
	// calm is when the trouble ends.
	calm time.Time

	mu      sync.Mutex
	random  *rand.Rand
	machine uct.Machine
	state   state.Documents
	store   *store.Store
	// past has the states after the latest writes, the newest last.
	past    []frozen
	signals map[string][][]byte
}

type frozen struct {
	store.View
	close func()
}

func newUnruly(t *testing.T, seed uint64, trouble time.Duration) *unruly {
	db, err := store.Open(vfs.NewMem(), "store", zap.NewNop())
	if err != nil {
		t.Fatal(err)
	}
	u := &unruly{t: t, calm: time.Now().Add(trouble), random: rand.New(rand.NewPCG(seed, 1<<40)), store: db, signals: map[string][][]byte{}}
	u.freeze()
	t.Cleanup(func() {
		u.late.Wait()
		for _, view := range u.past {
			view.close()
		}
		if err := db.Close(); err != nil {
			t.Error(err)
		}
	})
	return u
}

func (u *unruly) freeze() {
	view := u.store.Freeze()
	if u.past = append(u.past, frozen{view, func() { view.Close() }}); len(u.past) > 64 {
		u.past[0].close()
		u.past = u.past[1:]
	}
}

// dice returns a number below n, which is 0 once the trouble has ended.
func (u *unruly) dice(n int) int {
	u.mu.Lock()
	defer u.mu.Unlock()
	if time.Now().After(u.calm) {
		return 0
	}
	return u.random.IntN(n)
}

func (u *unruly) dawdle(millis int) { time.Sleep(time.Duration(u.dice(millis)) * time.Millisecond) }

func (u *unruly) serve(req *api.Request, lag int) (*api.Response, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case req.Op == api.OpLocate:
		return &api.Response{Group: &api.Group{Members: []api.Member{{Peer: "peer1", Voter: true}}}}, nil
	case req.Op == api.OpSignal:
		u.signals[req.Name] = append(u.signals[req.Name], req.Data)
		return &api.Response{}, nil
	case !req.Op.Writes():
		return uct.Read(u.past[max(0, len(u.past)-1-lag)].View, u.state.Prefix, req)
	}
	var outcomes []state.Outcome
	if err := u.store.Write(store.Buffered, func(b *store.Batch) (err error) {
		outcomes, err = u.machine.Apply(b, &u.state, 0, uct.Encode(req))
		return err
	}); err != nil {
		u.t.Error(err)
		return nil, err
	}
	u.freeze()
	return outcomes[0].Response, outcomes[0].Err
}

func (u *unruly) Do(_ context.Context, req *api.Request) (*api.Response, error) {
	u.dawdle(60)
	defer u.dawdle(60)
	switch dice := u.dice(12); {
	case dice == 1:
		return nil, api.Errorf(api.Unavailable, "refused")
	case dice == 2:
		return nil, context.DeadlineExceeded
	case dice == 3 && req.Op.Writes():
		u.late.Go(func() {
			u.dawdle([...]int{1, 300, 8000}[u.dice(3)])
			_, _ = u.serve(req, 0)
		})
		return nil, api.Errorf(api.OutcomeUnknown, "delayed")
	case req.Stale:
		resp, err := u.serve(req, u.dice(64))
		if code := api.CodeOf(err); code != api.NotFound && code != api.Invalid {
			return resp, err
		}
	}
	return u.serve(req, 0)
}

func (u *unruly) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	for first, lag := true, 0; u.dice(100) != 1; first, lag = false, u.dice(64) {
		page, err := u.serve(req, lag)
		if err != nil {
			return err
		}
		page.Seen = req.Seen || len(page.Patches) > 0 || first && page.Seen
		if req.Signals {
			u.mu.Lock()
			page.Signals, u.signals[req.Name] = u.signals[req.Name], nil
			u.mu.Unlock()
		}
		if err := to.Deliver(page); err != nil {
			return err
		}
		req.After, req.Seen = req.After+uint64(len(page.Patches)), page.Seen
		if !notify.Sleep(ctx, 100*time.Millisecond, nil) {
			return ctx.Err()
		}
	}
	return api.Errorf(api.Unavailable, "out of reach")
}

// try runs a whole trial on one service.
func try(t *testing.T, seed uint64, duration time.Duration, service Service) *Trial {
	via := Via("peer1", service)
	trial := New(Config{
		Seed: seed, Duration: duration, Requesters: 8, Documents: 8, Beat: 50 * time.Millisecond,
		LargeShare: 0.02, Replicas: 1, Paths: func() []Path { return []Path{via} },
	})
	ctx, stop := context.WithTimeout(t.Context(), duration+time.Minute)
	var watchers sync.WaitGroup
	defer watchers.Wait()
	defer stop()
	watchers.Go(func() { trial.Watch(ctx) })
	faulting, cancel := context.WithTimeout(ctx, duration)
	defer cancel()
	trial.Load(faulting)
	time.Sleep(time.Millisecond)
	for _, doc := range trial.Documents() {
		if err := trial.Read(ctx, via, doc); err != nil {
			t.Error(err)
		}
		if err := trial.Update(ctx, via, doc); err != nil {
			t.Error(err)
		}
	}
	trial.Finish(ctx)
	var copies []Copy
	for _, doc := range trial.Documents() {
		c, err := trial.ReadCopy(ctx, via, doc)
		if copies = append(copies, c); err != nil {
			t.Error(err)
		}
	}
	if err := trial.KeepCopies(copies); err != nil {
		t.Error(err)
	}
	return trial
}

func TestAPeerThatOnlyDoesWhatIsPermittedPasses(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const duration = 30 * time.Second
				trial := try(t, seed, duration, newUnruly(t, seed, duration))
				for _, f := range trial.Judge().Findings {
					t.Error(f)
				}
			})
		})
	}
}

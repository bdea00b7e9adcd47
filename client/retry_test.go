package client_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

// fail answers with the codes in turn, and then with the last for ever. The
// empty code commits.
func fail(codes ...api.Code) doFunc {
	var n atomic.Int64
	return func(ctx context.Context, req *api.Request) (*api.Response, error) {
		if code := codes[min(int(n.Add(1)), len(codes))-1]; code != "" {
			return nil, api.Errorf(code, "the peer's reason")
		}
		return commit(ctx, req)
	}
}

func TestAWriteWhoseAnswerIsLostIsRepeatedAsTheSameCall(t *testing.T) {
	t.Parallel()
	first := serve(t, hang)
	second := serve(t, func(context.Context, *api.Request) (*api.Response, error) {
		return &api.Response{First: 7, Last: 7, Duplicate: true}, nil
	})
	link := newProxy(t, first.address)
	c := connect(t, link.address, second.address)
	var got client.Commit
	done := async(func() (err error) { got, err = c.Append(patient(t), "d", []byte("x")); return err })
	eventually(t, "the first attempt arrives", func() bool { return len(first.requests()) == 1 })
	link.cut()
	must(t, <-done)

	equal(t, "commit", got, client.Commit{First: 7, Last: 7})
	want := first.requests()[0]
	equal(t, "first attempt", want.Attempt, 0)
	equal(t, "its wait", want.WaitMillis, 600)
	want.Attempt, want.WaitMillis = 1, 2500
	equal(t, "retry", second.requests(), []api.Request{want})
}

func TestAWriteFailsAsUnknownUnlessEveryAttemptIsAccountedFor(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct {
		answers []api.Code
		want    api.Code
	}{
		{[]api.Code{api.Unavailable}, api.Unavailable},
		{[]api.Code{api.Overloaded}, api.Overloaded},
		{[]api.Code{api.Overloaded, api.Unavailable}, api.Unavailable},
		{[]api.Code{api.Unavailable, api.DiskFull}, api.DiskFull},
		{[]api.Code{api.Internal}, api.OutcomeUnknown},
		{[]api.Code{api.OutcomeUnknown}, api.OutcomeUnknown},
		{[]api.Code{api.OutcomeUnknown, api.Unavailable}, api.OutcomeUnknown},
		{[]api.Code{api.OutcomeUnknown, api.Overloaded}, api.OutcomeUnknown},
		{[]api.Code{api.OutcomeUnknown, api.DiskFull}, api.OutcomeUnknown},
		{[]api.Code{api.OutcomeUnknown, api.Forbidden}, api.OutcomeUnknown},
		{[]api.Code{api.OutcomeUnknown, api.Conflict}, api.Conflict},
		{[]api.Code{api.OutcomeUnknown, api.BadPatch}, api.BadPatch},
	} {
		t.Run(fmt.Sprint(tt.answers), func(t *testing.T) {
			t.Parallel()
			p := serve(t, fail(tt.answers...))
			_, err := configure(t, []string{p.address}, client.WithRetryWindow(2*time.Second)).Append(t.Context(), "d", []byte("x"))
			e, ok := errors.AsType[*client.Error](err)
			if !ok || e.Code != string(tt.want) {
				t.Fatalf("got %v, want %s", err, tt.want)
			}
			mentions(t, err, "the peer's reason")
			equal(t, "matches ErrUnavailable", errors.Is(err, client.ErrUnavailable), tt.want == api.Unavailable)
			if tt.want == api.OutcomeUnknown {
				equal(t, "key", e.Key, p.requests()[0].Key)
			}
			for i, req := range p.requests() {
				equal(t, "attempt", req.Attempt, uint32(i))
			}
		})
	}
}

func TestAnEndedContextLeavesAWriteUnknownOnlyIfItWasSent(t *testing.T) {
	t.Parallel()
	var running atomic.Int64
	p := serve(t, func(ctx context.Context, req *api.Request) (*api.Response, error) {
		running.Add(1)
		defer running.Add(-1)
		return hang(ctx, req)
	})
	c := connect(t, p.address)
	ctx, cancel := context.WithCancel(patient(t))
	write := async(func() error { _, err := c.Append(ctx, "d", []byte("x"), client.Key("k")); return err })
	read := async(func() error { _, err := c.Get(ctx, "d"); return err })
	eventually(t, "both arrive", func() bool { return running.Load() == 2 })
	cancel()

	err := <-write
	equal(t, "key", failure(t, err, client.ErrOutcomeUnknown).Key, "k")
	failure(t, err, context.Canceled)
	for _, err := range []error{<-read, c.Delete(ctx, "d")} {
		failure(t, err, client.ErrUnavailable)
		failure(t, err, context.Canceled)
	}
	eventually(t, "the peer is told to stop", func() bool { return running.Load() == 0 })
}

func TestAWriteCancelledInTheQueueIsNeverSent(t *testing.T) {
	t.Parallel()
	p := serve(t, commit)
	link := newProxy(t, p.address)
	link.rate.Store(256 << 10)
	c := connect(t, link.address)
	upload := async(func() error { return c.PutSnapshot(patient(t), "large", 1, make([]byte, 8<<20)) })
	eventually(t, "the upload is under way", func() bool { return link.upstream.Load() > 16<<10 })

	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	failure(t, c.Delete(ctx, "queued"), client.ErrUnavailable)
	link.rate.Store(0)
	must(t, <-upload)
	must(t, c.Delete(t.Context(), "later"))
	for _, req := range p.requests() {
		if req.Name == "queued" {
			t.Fatal("the cancelled write reached the peer")
		}
	}
}

func TestADeadlineReplacesTheRetryWindow(t *testing.T) {
	t.Parallel()
	p := serve(t, fail(api.Unavailable, api.Unavailable, api.Unavailable, ""))
	c := configure(t, []string{p.address}, client.WithRetryWindow(time.Millisecond))
	must(t, c.Delete(patient(t), "d"))
}

func TestADeadlineErrorKeepsThePeersExplanation(t *testing.T) {
	t.Parallel()
	p := serve(t, fail(api.Unavailable))
	dead := newProxy(t, p.address)
	dead.setDown(true)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	_, err := connect(t, p.address, dead.address).Get(ctx, "d")
	failure(t, err, client.ErrUnavailable)
	failure(t, err, context.DeadlineExceeded)
	mentions(t, err, "the peer's reason", dead.address)
}

func TestThePeerIsToldHowLongItMayWait(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		addresses        int
		window, deadline time.Duration
		atMost           uint32
	}{
		"the window":        {1, 3 * time.Second, 0, 3000},
		"before a deadline": {1, time.Minute, 4 * time.Second, 3900},
		"several addresses": {2, time.Minute, 0, 600},
		"a long deadline":   {1, time.Second, 2000 * time.Hour, 5000},
	} {
		t.Run(name, func(t *testing.T) {
			p := serve(t, commit)
			ctx := t.Context()
			if tt.deadline > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, tt.deadline)
				defer cancel()
			}
			began := time.Now()
			must(t, configure(t, []string{p.address, p.address}[:tt.addresses], client.WithRetryWindow(tt.window)).Delete(ctx, "d"))
			atLeast := int64(tt.atMost) - 200 - time.Since(began).Milliseconds()
			if got := p.requests()[0].WaitMillis; got > tt.atMost || int64(got) < atLeast {
				t.Fatalf("the peer may wait %d ms, want %d to %d", got, atLeast, tt.atMost)
			}
		})
	}
}

func TestAnOverloadedPeerIsNotLeft(t *testing.T) {
	t.Parallel()
	first, second := serve(t, fail(api.Overloaded, api.Overloaded, "")), serve(t, commit)
	must(t, connect(t, first.address, second.address).Delete(patient(t), "d"))
	equal(t, "attempts at each", []int{len(first.requests()), len(second.requests())}, []int{3, 0})
}

func TestCallsThatFailTogetherMoveOnOnce(t *testing.T) {
	t.Parallel()
	const calls = 60
	release := make(chan struct{})
	first := serve(t, func(ctx context.Context, _ *api.Request) (*api.Response, error) {
		select {
		case <-release:
		case <-ctx.Done():
		}
		return nil, api.Errorf(api.Unavailable, "cut off")
	})
	second, third := serve(t, commit), serve(t, commit)
	c := connect(t, first.address, second.address, third.address)
	var done []<-chan error
	for range calls {
		done = append(done, async(func() error { return c.Delete(patient(t), "d") }))
	}
	eventually(t, "all arrive", func() bool { return len(first.requests()) == calls })
	close(release)
	for _, d := range done {
		must(t, <-d)
	}
	equal(t, "attempts at each", []int{len(first.requests()), len(second.requests()), len(third.requests())}, []int{calls, calls, 0})
}

func TestEveryWriteTakesEffectOnceWhileConnectionsBreak(t *testing.T) {
	t.Parallel()
	var (
		mu     sync.Mutex
		order  []string
		stamps = make(map[string]uint64)
		links  []*proxy
	)
	p := serve(t, func(_ context.Context, req *api.Request) (*api.Response, error) {
		mu.Lock()
		defer mu.Unlock()
		stamp, duplicate := stamps[req.Key]
		if !duplicate {
			order = append(order, string(req.Patches[0]))
			stamp = uint64(len(order))
			stamps[req.Key] = stamp
			if stamp%150 == 0 {
				links[0].cut()
				links[1].cut()
			}
		}
		return &api.Response{First: stamp, Last: stamp, Duplicate: duplicate}, nil
	})
	mu.Lock()
	links = []*proxy{newProxy(t, p.address), newProxy(t, p.address)}
	c := connect(t, links[0].address, links[1].address)
	mu.Unlock()

	const writers, each = 32, 50
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for i := range each {
				patch := strconv.Itoa(w*each + i)
				got, err := c.Append(patient(t), "d", []byte(patch))
				mu.Lock()
				if err != nil || got.Duplicate || order[got.First-1] != patch {
					t.Errorf("patch %s: got %+v, %v", patch, got, err)
				}
				mu.Unlock()
			}
		})
	}
	wg.Wait()
	mu.Lock()
	defer mu.Unlock()
	equal(t, "patches committed", len(order), writers*each)
}

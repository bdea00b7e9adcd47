package client_test

import (
	"context"
	"iter"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

// page returns n patches from first on, each of which spells its timestamp.
func page(first uint64, n int) *api.Response {
	res := &api.Response{Type: api.Log, First: first, Seen: true}
	for i := range uint64(n) {
		res.Patches = append(res.Patches, strconv.AppendUint(nil, first+i, 10))
	}
	return res
}

// pages delivers the pages and fails with end, or with nil falls quiet.
func pages(end error, list ...*api.Response) watchFunc {
	return func(ctx context.Context, _ *api.Request, deliver func(*api.Response) error) error {
		for _, p := range list {
			if err := deliver(p); err != nil {
				return err
			}
		}
		if end != nil {
			return end
		}
		<-ctx.Done()
		return ctx.Err()
	}
}

// endless is a document with no last patch.
func endless(_ context.Context, req *api.Request, deliver func(*api.Response) error) error {
	for first := req.After + 1; ; first += 100 {
		if err := deliver(page(first, 100)); err != nil {
			return err
		}
	}
}

func stamps(patches []client.Patch) (list []uint64) {
	for _, p := range patches {
		list = append(list, p.Timestamp)
	}
	return list
}

func TestAWatchYieldsEachTimestampOnceWhileConnectionsBreak(t *testing.T) {
	t.Parallel()
	p := serveWatch(t, commit, endless)
	a, b := newProxy(t, p.address), newProxy(t, p.address)
	next := uint64(11)
	for patch, err := range connect(t, a.address, b.address).Watch(patient(t), "d", 10) {
		must(t, err)
		if patch.Timestamp != next || patch.Type != client.Log || string(patch.Data) != strconv.FormatUint(next, 10) {
			t.Fatalf("got %+v, want timestamp %d", patch, next)
		}
		if next++; next%45_678 == 0 {
			a.cut()
			b.cut()
		}
		if len(p.requests()) > 3 {
			break
		}
	}
}

func TestAWatchResumesWithWhatItHasConsumedAndSeen(t *testing.T) {
	t.Parallel()
	cutOff := api.Errorf(api.Unavailable, "cut off")
	for name, tt := range map[string]struct {
		pages []*api.Response
		want  []uint64
		after uint64
		seen  bool
	}{
		"nothing yet":        {[]*api.Response{{}}, nil, 4, false},
		"only an empty page": {[]*api.Response{{}, {Seen: true}}, nil, 4, true},
		"patches":            {[]*api.Response{{}, page(5, 2), {Seen: true}, page(7, 1)}, []uint64{5, 6, 7}, 7, true},
	} {
		t.Run(name, func(t *testing.T) {
			first := serveWatch(t, commit, pages(cutOff, tt.pages...))
			second := serveWatch(t, commit, pages(api.Errorf(api.NotFound, "deleted")))
			got, err := collect(connect(t, first.address, second.address).Watch(patient(t), "d", 4))
			failure(t, err, client.ErrNotFound)
			equal(t, "timestamps", stamps(got), tt.want)
			resumed := second.requests()[0]
			equal(t, "resumed at", []any{resumed.After, resumed.Seen}, []any{tt.after, tt.seen})
		})
	}
}

func TestAWatchEndsAtAGapOrARepeat(t *testing.T) {
	t.Parallel()
	for _, first := range []uint64{2, 4} {
		p := serveWatch(t, commit, pages(nil, page(1, 2), page(first, 1)))
		got, err := collect(connect(t, p.address).Watch(patient(t), "d", 0))
		equal(t, "timestamps", stamps(got), []uint64{1, 2})
		mentions(t, err, "internal", "3 was due")
	}
}

func TestAWatchReportsTheTrimMark(t *testing.T) {
	t.Parallel()
	p := serveWatch(t, commit, pages(&api.Error{Code: api.Trimmed, Trimmed: 9}))
	_, err := collect(connect(t, p.address).Watch(patient(t), "d", 0))
	equal(t, "trimmed", failure(t, err, client.ErrTrimmed).Trimmed, 9)
}

func TestAStalledConsumerStopsItsWatchAndNothingElse(t *testing.T) {
	t.Parallel()
	var sent atomic.Int64
	p := serveWatch(t, commit, func(ctx context.Context, req *api.Request, deliver func(*api.Response) error) error {
		return endless(ctx, req, func(res *api.Response) error {
			sent.Add(int64(api.PageCost(res.Patches)))
			return deliver(res)
		})
	})
	c, ctx := connect(t, p.address), patient(t)
	next, stop := iter.Pull2(c.Watch(ctx, "d", 0))
	defer stop()
	_, err, _ := next()
	must(t, err)
	eventually(t, "the credit is spent", func() bool { return sent.Load() >= api.WatchWindow })
	for range 100 {
		must(t, c.Delete(ctx, "other"))
	}
	if got := sent.Load(); got > api.WatchWindow+16<<10 {
		t.Fatalf("the peer sent %d bytes to a consumer that took one patch", got)
	}

	for sent.Load() < 3*api.WatchWindow {
		_, err, _ := next()
		must(t, err)
	}
	equal(t, "requests, of which one watch", len(p.requests()), 101)
}

func TestLeavingTheLoopOrEndingTheContextCancelsTheWatchAtThePeer(t *testing.T) {
	t.Parallel()
	ended := make(chan struct{}, 2)
	p := serveWatch(t, commit, func(ctx context.Context, req *api.Request, deliver func(*api.Response) error) error {
		defer func() { ended <- struct{}{} }()
		return pages(nil, page(1, 3))(ctx, req, deliver)
	})
	c := connect(t, p.address)
	for _, err := range c.Watch(patient(t), "d", 0) {
		must(t, err)
		break
	}
	eventually(t, "the first watch ends", func() bool { return len(ended) == 1 })

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var errs []error
	for _, err := range c.Watch(ctx, "d", 0) {
		errs = append(errs, err)
		cancel()
	}
	equal(t, "errors", errs, []error{nil, context.Canceled})
	eventually(t, "the second watch ends", func() bool { return len(ended) == 2 })
}

func TestAWatchOutlastsTheRetryWindow(t *testing.T) {
	t.Parallel()
	link := newProxy(t, serveWatch(t, commit, pages(api.Errorf(api.NotFound, "deleted"), page(1, 1))).address)
	link.setDown(true)
	c := configure(t, []string{link.address}, client.WithRetryWindow(time.Millisecond))
	var got []client.Patch
	done := async(func() (err error) { got, err = collect(c.Watch(patient(t), "d", 0)); return err })
	eventually(t, "several dials fail", func() bool { return link.accepted.Load() > 3 })
	link.setDown(false)
	failure(t, <-done, client.ErrNotFound)
	equal(t, "timestamps", stamps(got), []uint64{1})
}

func TestAWatchLeavesASilentPeer(t *testing.T) {
	t.Parallel()
	link := newProxy(t, serveWatch(t, commit, pages(nil, page(1, 1))).address)
	second := serveWatch(t, commit, pages(nil, page(2, 1)))
	for patch, err := range connect(t, link.address, second.address).Watch(patient(t), "d", 0) {
		must(t, err)
		if link.stalled.Store(true); patch.Timestamp == 2 {
			break
		}
	}
}

func TestPatienceEndsAWatchWithNoSignOfLife(t *testing.T) {
	t.Parallel()
	for reason, watch := range map[string]watchFunc{
		"no majority":            pages(api.Errorf(api.Unavailable, "no majority")),
		"did not answer in time": pages(nil, &api.Response{}),
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			c := configure(t, []string{serveWatch(t, commit, watch).address}, client.WithWatchPatience(time.Second))
			_, err := collect(c.Watch(patient(t), "d", 0))
			failure(t, err, client.ErrUnavailable)
			mentions(t, err, reason)
		})
	}
}

func TestPatienceCountsNeitherAQuietDocumentNorASlowConsumer(t *testing.T) {
	t.Parallel()
	const patience = 1500 * time.Millisecond
	for name, tt := range map[string]struct{ quiet, consuming time.Duration }{
		"quiet document": {quiet: 2 * patience},
		"slow consumer":  {consuming: 2 * patience},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			first := serveWatch(t, commit, func(ctx context.Context, req *api.Request, deliver func(*api.Response) error) error {
				for began := time.Now(); time.Since(began) < tt.quiet; time.Sleep(50 * time.Millisecond) {
					if err := deliver(&api.Response{}); err != nil {
						return err
					}
				}
				return pages(api.Errorf(api.Unavailable, "cut off"), page(1, 1))(ctx, req, deliver)
			})
			second := serveWatch(t, commit, pages(nil, page(2, 1)))
			c := configure(t, []string{first.address, second.address}, client.WithWatchPatience(patience))
			for patch, err := range c.Watch(patient(t), "d", 0) {
				if must(t, err); patch.Timestamp == 2 {
					break
				}
				time.Sleep(tt.consuming)
			}
		})
	}
}

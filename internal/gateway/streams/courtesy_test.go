package streams

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// farLog is one log document as a peer sees it from some distance. Its delays
// pass in a synctest bubble, so that the outcome owes nothing to the machine.
type farLog struct {
	api.Service
	*sharedLog
	oneWay time.Duration
}

type sharedLog struct {
	mu      sync.Mutex
	patches [][]byte
}

func (l farLog) Do(_ context.Context, req *api.Request) (*api.Response, error) {
	const commitTime = time.Millisecond
	<-time.After(l.oneWay + commitTime)
	defer func() { <-time.After(l.oneWay) }()
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case req.Op != api.OpUpdate:
		return nil, api.Errorf(api.NotFound, "no snapshot is kept")
	case *req.Expect != uint64(len(l.patches)):
		return nil, api.Errorf(api.Conflict, "too late")
	}
	l.patches = append(l.patches, req.Patches...)
	return &api.Response{}, nil
}

func (l farLog) Watch(_ context.Context, req *api.Request, to api.Watcher) error {
	<-time.After(l.oneWay)
	l.mu.Lock()
	page := &api.Response{Timestamp: uint64(len(l.patches)), Patches: l.patches[req.After:]}
	l.mu.Unlock()
	if page.Timestamp > 0 {
		page.Type = api.Log
	}
	<-time.After(l.oneWay)
	return to.Deliver(page)
}

func TestTheNearestPeerDoesNotShutOutTheOthers(t *testing.T) {
	for _, peers := range []int{2, 3, 8} {
		synctest.Test(t, func(t *testing.T) {
			shared := &sharedLog{}
			end := time.Now().Add(2 * time.Second)
			appends, longest := make([]int, peers), make([]time.Duration, peers)
			var writing sync.WaitGroup
			for i := range peers {
				oneWay := time.Duration(50+400*min(i, 1)+10*i) * time.Microsecond
				s := New(Config{Service: farLog{sharedLog: shared, oneWay: oneWay}})
				defer s.Close()
				if _, _, err := s.Create(t.Context(), "s", Spec{}); err != nil {
					t.Fatal(err)
				}
				writing.Go(func() {
					for began := time.Now(); began.Before(end); began = time.Now() {
						if _, err := s.Append(t.Context(), "s", Append{ContentType: defaultType, Body: []byte("x")}); err != nil {
							t.Error(err)
						}
						appends[i], longest[i] = appends[i]+1, max(longest[i], time.Since(began))
					}
				})
			}
			writing.Wait()
			if slices.Max(longest) > time.Second {
				t.Errorf("the peers made %v appends, of which the slowest took %v", appends, longest)
			}
		})
	}
}

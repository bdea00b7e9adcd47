package client_test

import (
	"bytes"
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

func TestASilentPeerIsLeft(t *testing.T) {
	t.Parallel()
	for name, tt := range map[string]struct {
		connected bool
		size      int
		deadline  time.Duration
	}{
		"in the handshake":                     {false, 1, time.Minute},
		"in a call":                            {true, 1, time.Minute},
		"in an upload":                         {true, 8 << 20, time.Minute},
		"in the handshake, by impatient calls": {false, 1, 100 * time.Millisecond},
		"by impatient calls":                   {true, 1, 100 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			link, second := newProxy(t, serve(t, commit).address), serve(t, commit)
			c := connect(t, link.address, second.address)
			if tt.connected {
				must(t, c.Delete(patient(t), "d"))
			}
			link.stalled.Store(true)
			eventually(t, "a write succeeds", func() bool {
				ctx, cancel := context.WithTimeout(t.Context(), tt.deadline)
				defer cancel()
				return c.PutSnapshot(ctx, "d", 1, make([]byte, tt.size)) == nil
			})
			equal(t, "served by the second peer", len(second.requests()) > 0, true)
		})
	}
}

func TestSilenceIsNamedAsTheCause(t *testing.T) {
	t.Parallel()
	link := newProxy(t, serve(t, commit).address)
	c := configure(t, []string{link.address}, client.WithRetryWindow(3*time.Second))
	must(t, c.Delete(patient(t), "d"))
	link.stalled.Store(true)
	err := c.Delete(t.Context(), "d")
	failure(t, err, client.ErrOutcomeUnknown)
	mentions(t, err, link.address, "silent")
}

func TestASlowPeerThatAnswersPingsIsNotLeft(t *testing.T) {
	t.Parallel()
	p := serve(t, func(ctx context.Context, req *api.Request) (*api.Response, error) {
		time.Sleep(3 * time.Second) // longer than silence is borne
		return commit(ctx, req)
	})
	must(t, connect(t, p.address).Delete(patient(t), "d"))
	equal(t, "attempts", len(p.requests()), 1)
}

func TestTheWindowEndsACallThatALivePeerNeverAnswers(t *testing.T) {
	t.Parallel()
	release := make(chan struct{})
	defer close(release)
	p := serve(t, func(ctx context.Context, req *api.Request) (*api.Response, error) {
		<-release
		return commit(ctx, req)
	})
	err := configure(t, []string{p.address}, client.WithRetryWindow(time.Second)).Delete(t.Context(), "d")
	failure(t, err, client.ErrOutcomeUnknown)
	mentions(t, err, "did not answer in time")
}

// Each transfer takes longer than both the retry window and the silence that is
// borne, and is small enough to vanish at once into the kernel's buffers.
func TestASlowTransferIsNotCut(t *testing.T) {
	t.Parallel()
	data := bytes.Repeat([]byte("0123456789abcde"), 128<<10)
	for name, transfer := range map[string]func(*client.Client) ([]byte, error){
		"up": func(c *client.Client) ([]byte, error) { return data, c.PutSnapshot(t.Context(), "d", 1, data) },
		"down": func(c *client.Client) ([]byte, error) {
			s, err := c.Snapshot(t.Context(), "d")
			return s.Data, err
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := serve(t, func(_ context.Context, req *api.Request) (*api.Response, error) {
				if req.Op == api.OpGetSnapshot {
					return &api.Response{Data: data}, nil
				}
				return &api.Response{}, nil
			})
			link := newProxy(t, p.address)
			link.rate.Store(512 << 10)
			got, err := transfer(configure(t, []string{link.address}, client.WithRetryWindow(2*time.Second)))
			must(t, err)
			equal(t, "intact", bytes.Equal(got, data), true)
			equal(t, "connections", link.accepted.Load(), 1)
		})
	}
}

func TestTheLargestSnapshotTravelsBothWays(t *testing.T) {
	var stored atomic.Pointer[[]byte]
	c := connect(t, listen(t, script{do: func(_ context.Context, req *api.Request) (*api.Response, error) {
		if req.Op == api.OpGetSnapshot {
			return &api.Response{Data: *stored.Load()}, nil
		}
		stored.Store(&req.Data)
		return &api.Response{}, nil
	}}))
	data := bytes.Repeat([]byte("0123456789abcde"), api.MaxContent/15+1)[:api.MaxContent]
	must(t, c.PutSnapshot(patient(t), "d", 1, data))
	got, err := c.Snapshot(patient(t), "d")
	must(t, err)
	equal(t, "intact", bytes.Equal(got.Data, data), true)
}

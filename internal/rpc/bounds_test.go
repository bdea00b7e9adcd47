package rpc_test

import (
	"context"
	"io"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/rpc"
)

func TestThousandsOfLongPollsRunAtOnceUpToTheBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		a, _ := pair(t, func(context.Context, string, []byte) ([]byte, error) { <-release; return nil, nil })
		polls := make([]<-chan error, rpc.MaxCalls)
		for i := range polls {
			polls[i] = start(t.Context(), a, nil)
		}
		synctest.Wait()
		wantNotSent(t, <-start(t.Context(), a, nil))
		close(release)
		for _, done := range polls {
			wantSuccess(t, <-done)
		}
	})
}

func TestAReceiverOverItsBoundRefusesCalls(t *testing.T) {
	for name, load := range map[string]struct{ count, size int }{"count": {rpc.MaxCalls, 0}, "bytes": {2, rpc.MaxBody}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				release := make(chan struct{})
				var handled atomic.Int64
				a, _ := pair(t, func(context.Context, string, []byte) ([]byte, error) {
					handled.Add(1)
					<-release
					return nil, nil
				})
				// The sender does not count notifications once they have left.
				body := make([]byte, load.size)
				for range load.count {
					a.Notify("b", body)
				}
				synctest.Wait()
				wantNotSent(t, <-start(t.Context(), a, []byte("one more")))
				if got := handled.Load(); got != int64(load.count) {
					t.Errorf("%d handlers ran, want %d", got, load.count)
				}
				close(release)
				synctest.Wait()
				wantSuccess(t, <-start(t.Context(), a, []byte("one more")))
			})
		})
	}
}

func TestTheQueueForAStoppedPeerIsBounded(t *testing.T) {
	for name, load := range map[string]struct{ count, size int }{"count": {rpc.MaxCalls, 0}, "bytes": {2, rpc.MaxBody}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a, _ := stopped(t)
				settled(t.Context(), a, make([]byte, 1<<20))
				body := make([]byte, load.size)
				for range load.count {
					a.Notify("b", body)
				}
				done := settled(t.Context(), a, []byte("one more"))
				if len(done) == 0 {
					t.Fatal("the call was queued")
				}
				wantNotSent(t, <-done)
			})
		})
	}
}

func TestUnreadRepliesAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const calls = 3 * rpc.MaxBody >> 20
		reply := make([]byte, 1<<20)
		_, net := pair(t, func(context.Context, string, []byte) ([]byte, error) {
			time.Sleep(time.Second) // all are admitted before any replies
			return reply, nil
		})
		s, err := net.Join("c").Dial(t.Context(), "b", service)
		wantSuccess(t, err)
		for id := range uint64(calls) {
			_, err := s.Write(rpc.EmptyCall(id + 1))
			wantSuccess(t, err)
		}
		time.Sleep(2 * time.Second)
		wantSuccess(t, s.SetReadDeadline(time.Now().Add(time.Second)))
		// Beyond the queue, the writer has one reply in hand.
		if n, _ := io.Copy(io.Discard, s); n < rpc.MaxBytes || n > rpc.MaxBytes+2<<20 {
			t.Errorf("%d bytes of replies were kept, and the bound is %d", n, rpc.MaxBytes)
		}
	})
}

func TestAPeerThatCallsWithoutReadingIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, net := pair(t, echo)
		s, err := net.Join("c").Dial(t.Context(), "b", service)
		wantSuccess(t, err)
		for id := uint64(1); err == nil && id < 10*rpc.MaxCalls; id++ {
			_, err = s.Write(rpc.EmptyCall(id))
		}
		if err == nil {
			t.Error("the stream is still open")
		}
	})
}

// Package notify wakes goroutines that wait for a change. It knows nothing of
// what changed.
package notify

import (
	"context"
	"sync"
	"time"
)

// Signal is a broadcast. Take the channel from Next before looking at the
// state, so that no change falls between the look and the wait. The zero
// Signal is ready for use.
type Signal struct {
	mu sync.Mutex
	ch chan struct{}
}

// Next returns a channel that the next Fire closes.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch == nil {
		s.ch = make(chan struct{})
	}
	return s.ch
}

// Fire wakes all who wait.
func (s *Signal) Fire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ch != nil {
		close(s.ch)
		s.ch = nil
	}
}

// Until waits until done, which it calls at first and after each Fire, or
// until ctx or stop ends. It reports whether done came true.
func (s *Signal) Until(ctx context.Context, stop <-chan struct{}, done func() bool) bool {
	for !done() {
		next := s.Next()
		if done() {
			break
		}
		select {
		case <-next:
		case <-ctx.Done():
			return false
		case <-stop:
			return false
		}
	}
	return true
}

// Sleep waits for d, or less if wake is ready first. It reports whether ctx
// is still alive.
func Sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-wake:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Poke leaves a token in a channel of capacity one, unless one is there.
func Poke(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

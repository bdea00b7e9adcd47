package consensus

import (
	"context"
	"sync"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
)

// rounds lets many readers share one confirmation. A reader only ever gets the
// result of a round that started after it arrived: an earlier round could miss
// an update that was acknowledged before the read began.
type rounds struct {
	stopped <-chan struct{}
	wake    chan struct{}

	mu   sync.Mutex
	next *round
}

type round struct {
	done  chan struct{}
	index uint64
	err   error
}

func (rs *rounds) init(ctx context.Context) { rs.stopped, rs.wake = ctx.Done(), make(chan struct{}, 1) }

func (rs *rounds) run(confirm func() (uint64, error)) {
	for {
		select {
		case <-rs.wake:
		case <-rs.stopped:
			return
		}
		rs.mu.Lock()
		current := rs.next
		rs.next = nil
		rs.mu.Unlock()
		current.index, current.err = confirm()
		close(current.done)
	}
}

func (rs *rounds) join(ctx context.Context) (uint64, error) {
	rs.mu.Lock()
	if rs.next == nil {
		rs.next = &round{done: make(chan struct{})}
		notify.Poke(rs.wake)
	}
	mine := rs.next
	rs.mu.Unlock()
	select {
	case <-mine.done:
		return mine.index, mine.err
	case <-rs.stopped:
		return 0, ErrStopped
	case <-ctx.Done():
		return 0, state.NotApplied("the group did not confirm the read in time")
	}
}

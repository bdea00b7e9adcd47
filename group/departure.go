package group

import (
	"context"
	"fmt"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/placement"
)

// leavePatience is how long an obstacle to leaving must last to count. It may
// be an election, another peer's restart, or a group that has removed this peer
// already, which takes the replica about three seconds to find out.
const leavePatience = 5 * time.Second

// Leave has every group replace this peer, and returns once it holds no
// replica. The groups do the work, by the same steps as any other change, so
// none is ever short of a copy. If Leave fails, the peer stays as it was.
func (h *Host) Leave(ctx context.Context) (err error) {
	if h.leaving.Swap(true) {
		return api.Errorf(api.CannotLeave, "the peer is already leaving; wait for that to end")
	}
	defer h.leaving.Store(false)
	defer func() { h.monitor.announce(func(a *alive) { a.Leaving = err == nil }) }()
	for unhindered, before := time.Now(), 0; ; {
		held, err := h.held()
		if err != nil {
			return err
		}
		if len(held) == 0 {
			h.monitor.announce(func(a *alive) { a.Leaving = true })
			h.sayFarewell()
			return nil
		}
		if len(held) < before { // the obstacle may have gone with that replica
			unhindered = time.Now()
		}
		before = len(held)
		if obstacle := h.obstacleToLeaving(ctx, held); obstacle == nil {
			unhindered = time.Now()
			h.monitor.announce(func(a *alive) { a.Leaving = true })
		} else if time.Since(unhindered) > leavePatience {
			return obstacle
		}
		if !sleepBeats(ctx, 1) || h.ctx.Err() != nil {
			return api.Errorf(api.Unavailable, "leaving was interrupted, and the peer still holds %d replicas; ask again", len(held))
		}
	}
}

// held returns the records of the stored replicas, running or not.
func (h *Host) held() (records []record, err error) {
	if !h.enter() {
		return nil, api.Errorf(api.Unavailable, "the peer is stopping")
	}
	defer h.wg.Done()
	return loadRecords(h.store.View)
}

func (h *Host) obstacleToLeaving(ctx context.Context, held []record) error {
	for _, rec := range held {
		r := h.replica(rec.anchor())
		if r == nil || !rec.Members.has(h.self) {
			continue
		}
		var voters, staying int
		for _, m := range rec.Members.voters() {
			if m.ID != h.self {
				voters++
				staying += count(h.rate(m.ID, h.monitor.health(m.ID.peer())) == placement.Live)
			}
		}
		var willing, spare int
		for _, p := range r.candidates(&rec) {
			if !rec.Members.voters().hasPeer(p.ID) && h.monitor.health(p.ID).willing() {
				willing, spare = willing+1, spare+count(p.Member || p.Admits(r.group(&rec)))
			}
		}
		confirm, cancel := context.WithTimeout(ctx, confirmTimeout)
		err := r.catchUp(confirm)
		cancel()
		var why string
		switch copies := staying + spare; {
		case spare == 0 && willing > 0 && staying < rec.Settings.Replicas:
			why = "no other peer has room for it; raise --capacity or --max-groups on one, or add a peer first"
		case copies == 0:
			why = "no other live peer can hold its data; add a peer first"
		case copies < rec.Settings.AckThreshold:
			why = fmt.Sprintf("%d peers would be left, and the ack threshold is %d; add a peer first", copies, rec.Settings.AckThreshold)
		case spare == 0 && staying <= voters/2:
			why = "it would be left without a majority; restart its other members, or add a peer first"
		case err != nil:
			why = fmt.Sprintf("%v; bring a majority of its members up first", err)
		default:
			continue
		}
		return api.Errorf(api.CannotLeave, "this peer cannot leave group %q: %s", rec.prefix(), why)
	}
	return nil
}

// HandOver prepares for Close: it passes each responsibility to another member,
// where one can take it, and accepts no new one.
func (h *Host) HandOver(ctx context.Context) {
	h.monitor.announce(func(a *alive) { a.Stopping = true })
	h.abdicate(ctx)
	h.savePresence(0)
}

func (h *Host) abdicate(ctx context.Context) {
	var wg sync.WaitGroup
	for _, r := range *h.replicas.Load() {
		if t := r.tenure.Load(); t != nil {
			wg.Go(func() { t.abdicate(ctx) })
		}
	}
	wg.Wait()
}

// abdicate tries the successors in turn, as they may be stopping too.
func (t *tenure) abdicate(ctx context.Context) {
	r := t.replica
	view := t.view(r.applier.record())
	for ctx.Err() == nil && t.ctx.Err() == nil {
		successor := placement.Successor(view)
		if successor == "" {
			return
		}
		if err := t.handOver(ctx, memberID(successor)); err != nil {
			r.logger.Debug("could not hand over", zap.Error(err))
		}
		for i, m := range view.Members {
			view.Members[i].CaughtUp = m.CaughtUp && m.ID != successor
		}
	}
}

package group

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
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
	defer func() { h.monitor.Announce(func(f *failure.Fitness) { f.Leaving = err == nil }) }()
	for unhindered, before := time.Now(), 0; ; {
		held, err := h.held()
		if err != nil {
			return err
		}
		if len(held) == 0 {
			h.monitor.Announce(func(f *failure.Fitness) { f.Leaving = true })
			h.observer.SayFarewell()
			return nil
		}
		if len(held) < before { // the obstacle may have gone with that replica
			unhindered = time.Now()
		}
		before = len(held)
		if obstacle := h.obstacleToLeaving(ctx, held); obstacle == nil {
			unhindered = time.Now()
			h.monitor.Announce(func(f *failure.Fitness) { f.Leaving = true })
		} else if time.Since(unhindered) > leavePatience {
			return obstacle
		}
		if !notify.SleepBeats(ctx, 1) || h.crew.Err() != nil {
			return api.Errorf(api.Unavailable, "leaving was interrupted, and the peer still holds %d replicas; ask again", len(held))
		}
	}
}

// held returns the records of the stored replicas, running or not.
func (h *Host) held() (records []apply.Record, err error) {
	if !h.crew.Enter() {
		return nil, api.Errorf(api.Unavailable, "the peer is stopping")
	}
	defer h.crew.Leave()
	return apply.LoadRecords(h.cfg.Store.View)
}

func (h *Host) obstacleToLeaving(ctx context.Context, held []apply.Record) error {
	for _, rec := range held {
		r := h.running()[rec.Anchor()]
		if r == nil || !rec.Members.Has(h.self) {
			continue
		}
		others := slices.DeleteFunc(rec.Members.Voters(), func(m member.Seat) bool { return m.ID == h.self })
		staying := others.Count(func(m member.Seat) bool {
			return !h.monitor.Lost(m.ID.Parts()) && !h.monitor.Health(m.ID.Peer()).Leaving
		})
		var willing, spare int
		for _, p := range r.candidates() {
			if !rec.Members.Voters().HasPeer(p.ID) && h.monitor.Health(p.ID).Willing() {
				if willing++; p.Member || p.Admits(r.applier.Group()) {
					spare++
				}
			}
		}
		confirm, cancel := context.WithTimeout(ctx, time.Second)
		err := r.node.CatchUp(confirm)
		cancel()
		var why string
		switch copies := staying + spare; {
		case spare == 0 && willing > 0 && staying < rec.Settings.Replicas:
			why = "no other peer has room for it; raise --capacity or --max-groups on one, or add a peer first"
		case copies == 0:
			why = "no other live peer can hold its data; add a peer first"
		case copies < rec.Settings.AckThreshold:
			why = fmt.Sprintf("%d peers would be left, and the ack threshold is %d; add a peer first", copies, rec.Settings.AckThreshold)
		case spare == 0 && staying <= len(others)/2:
			why = "it would be left without a majority; restart its other members, or add a peer first"
		case err != nil:
			why = fmt.Sprintf("%v; bring a majority of its members up first", err)
		default:
			continue
		}
		return api.Errorf(api.CannotLeave, "this peer cannot leave group %q: %s", rec.Prefix(), why)
	}
	return nil
}

// HandOver prepares for Close: it passes each responsibility to another member,
// where one can take it, and accepts no new one.
func (h *Host) HandOver(ctx context.Context) {
	h.monitor.Announce(func(f *failure.Fitness) { f.Stopping = true })
	h.abdicate(ctx)
	h.observer.Save(0)
}

func (h *Host) abdicate(ctx context.Context) {
	var wg sync.WaitGroup
	for _, r := range h.running() {
		if t := r.responsible(); t != nil {
			wg.Go(func() { t.steward.Abdicate(ctx) })
		}
	}
	wg.Wait()
}

// giveUpStore halts the host if every group can do without its damaged store. Until
// then the peer serves what it can still read: most of a copy is better than none.
func (h *Host) giveUpStore(damage error) {
	h.abdicate(h.crew)
	h.lifecycle.Lock() // so that no replica is between two runs
	defer h.lifecycle.Unlock()
	for _, r := range h.running() {
		if !r.node.Members().Majority(func(id member.ID) bool {
			known := h.monitor.Health(id.Peer())
			return id != h.self && known.Life != "" && known.Fit() && !h.monitor.Lost(id.Parts())
		}) {
			return
		}
	}
	h.fail(damage)
}

package simulation

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// A recovery voids the promises for whatever only the lost members had. So it comes
// between two rounds, with no traffic, and each round is judged by every rule.

// stray takes a member away for the rest of the first round, so that the recovery
// may have to start from a replica that has missed splits and changes of members.
var stray = &kind{"straying", func(w *world, victims []*peer, _ dice) func() {
	p := victims[0]
	if !w.groups.canSpare(p) {
		return nil
	}
	p.kill(crash)
	p.away, w.strayed = true, p
	w.groups.lose(p)
	return func() {}
}}

// recoverLostGroups loses most peers, recovers their groups as an operator would,
// and lets them return. It reports whether the cluster then settles, with all that
// the keepers had.
func (r *round) recoverLostGroups(d dice) bool {
	var lost []*peer
	r.locked(func() {
		r.note("most peers are lost")
		present := r.peersThat(func(p *peer) bool { return !p.away })
		survivors := subset(d, oneOf(d, 0, 0, 0.3), present)
		if r.strayed != nil {
			r.strayed.away = false
		} else {
			survivors = append(survivors, oneOf(d, present...))
		}
		lost = slices.DeleteFunc(present, func(p *peer) bool { return slices.Contains(survivors, p) })
		for _, p := range lost {
			p.kill(oneOf(d, crash, powerLoss))
		}
		if r.strayed != nil {
			r.strayed.start()
		}
	})
	time.Sleep(5 * time.Second) // a responsible peer without a majority takes a while to notice

	kept, recovered := map[string]uint64{}, 0.0
	if !r.insist("after the first try at recovery", func(ctx context.Context) error {
		operator := service{r.processes()[0], r.names}
		resp, err := operator.Do(ctx, &api.Request{Op: api.OpLostGroups})
		if err != nil || len(resp.Recoveries) == 0 {
			return err
		}
		plan := resp.Recoveries[0]
		if plan.Keeper == "" && len(lost) > 0 { // the group's last copies are needed
			r.locked(lost[0].start)
			lost = lost[1:]
			time.Sleep(5 * time.Second)
			return fmt.Errorf("group %q has no keeper", plan.Prefix)
		}
		has := r.timestampsAt(ctx, plan)
		if _, err := operator.Do(ctx, &api.Request{Op: api.OpRecover, Prefix: plan.Prefix, Keeper: plan.Keeper}); err != nil {
			return err
		}
		maps.Copy(kept, has)
		recovered += shareOf(uint8(len(plan.Prefix)))
		time.Sleep(time.Second)
		return fmt.Errorf("group %q was still to be recovered", plan.Prefix)
	}) {
		return false
	}

	time.Sleep(d.upTo(3 * time.Second))
	r.locked(func() {
		for _, p := range lost {
			if recovered == 1 && d.chance(0.2) { // any other group may still need it
				p.wipe()
			}
			p.start()
		}
	})
	return r.settle("after the lost peers returned") && r.insist("after the recovery", func(ctx context.Context) error { return r.checkKept(ctx, kept) })
}

// timestampsAt returns how far the keeper's own copy of each of the group's documents goes.
func (r *round) timestampsAt(ctx context.Context, plan api.Recovery) map[string]uint64 {
	has := map[string]uint64{}
	for _, pr := range r.processes() {
		for _, doc := range r.trial.Documents() {
			if pr.peer.id != plan.Keeper || !doc.Under(plan.Prefix) {
				continue
			}
			// It fails if the keeper has never heard of the document.
			if resp, err := (service{pr, r.names}).Do(ctx, &api.Request{Op: api.OpGet, Name: doc.Name, Stale: true, WaitMillis: 1}); err == nil {
				has[doc.Name] = resp.Timestamp
			}
		}
	}
	return has
}

func (r *round) checkKept(ctx context.Context, kept map[string]uint64) error {
	for _, name := range slices.Sorted(maps.Keys(kept)) {
		resp, err := service{r.processes()[0], r.names}.Do(ctx, &api.Request{Op: api.OpGet, Name: name})
		if err != nil {
			return fmt.Errorf("read %s, which its keeper had: %w", name, err)
		}
		if resp.Timestamp < kept[name] {
			r.locked(func() {
				r.violate(trial.RuleDurability, "the keeper had %s up to timestamp %d, and the recovered group has it up to %d", name, kept[name], resp.Timestamp)
			})
		}
	}
	return nil
}

package survey

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// plan is the recovery of one group.
type plan struct {
	api.Recovery
	group state.Descriptor
	// from is the prefix of the keeper's replica, which is wider than the
	// group's if it missed a split.
	from keyspace.Prefix
}

// plans puts the widest replicas first. The recovery of one half retires any
// such replica, which may be the last copy of the other half.
func (s *Surveyor) plans(ctx context.Context) (plans []plan) {
	sheets := s.collect(ctx)
	for _, desc := range s.directory.Cover() {
		if p, lost := planRecovery(desc, sheets); lost {
			plans = append(plans, p)
		}
	}
	slices.SortStableFunc(plans, func(a, b plan) int { return cmp.Compare(a.from.Len, b.from.Len) })
	return plans
}

// LostGroups returns the groups that have no majority within reach, in the order
// in which to recover them.
func (s *Surveyor) LostGroups(ctx context.Context) (lost []api.Recovery) {
	for _, p := range s.plans(ctx) {
		lost = append(lost, p.Recovery)
	}
	return lost
}

func planRecovery(desc state.Descriptor, sheets map[string]*sheet) (p plan, lost bool) {
	p = plan{group: desc, Recovery: api.Recovery{Prefix: desc.Prefix.String(), Lost: []string{}, Survivors: []string{}}}
	var best []uint64
	current := map[string]bool{}
	for _, peer := range slices.Sorted(maps.Keys(sheets)) {
		report := sheets[peer].Report
		for i, held := range report.Held {
			if !held.Prefix.Contains(desc.Prefix.Anchor) || held.Prefix.Len > desc.Prefix.Len {
				continue
			}
			p.Survivors, current[peer] = append(p.Survivors, peer), held.Era == desc.Era
			applied := held.Prefix.Len // the splits that it has applied
			if i < len(report.Missed) {
				applied -= report.Missed[i]
			}
			if rank := []uint64{held.Era, uint64(applied), report.Ends[i][0], report.Ends[i][1]}; slices.Compare(rank, best) > 0 {
				p.Keeper, p.from, best = peer, held.Prefix, rank
			}
		}
	}
	voters := 0
	for _, m := range desc.Members {
		if m.Voter {
			if voters++; !current[m.Peer] {
				p.Lost = append(p.Lost, m.Peer)
			}
		}
	}
	return p, voters-len(p.Lost) <= voters/2 && !healthOf(desc, sheets).Available
}

// Recover has the keeper revive the group, if that is still the plan, and with
// it any other that is to be revived from the same replica.
func (s *Surveyor) Recover(ctx context.Context, prefix, keeper string) error {
	plans := s.plans(ctx)
	i := slices.IndexFunc(plans, func(p plan) bool { return p.Prefix == prefix && p.Keeper == keeper })
	if i < 0 || keeper == "" {
		return api.Errorf(api.Conflict, "group %q is not without a majority, or %q is not its keeper; look at the lost groups again", prefix, keeper)
	}
	var order []state.Descriptor
	for _, p := range plans {
		if p.Keeper == keeper && p.from == plans[i].from {
			order = append(order, p.group)
		}
	}
	if keeper == s.own.Peer {
		return s.holder.Recover(ctx, order)
	}
	var refusal *api.Error
	reply, err := s.lane.Call(ctx, keeper, wire.Marshal(order))
	if err != nil || wire.Unmarshal(reply, &refusal) != nil {
		return api.Errorf(api.Unavailable, "the keeper did not answer; look at the group again")
	}
	if refusal != nil {
		return refusal
	}
	return nil
}

func (s *Surveyor) obey(ctx context.Context, message []byte) ([]byte, error) {
	var order []state.Descriptor
	if err := wire.Unmarshal(message, &order); err != nil || len(order) == 0 {
		return nil, errors.Join(errors.New("the order is malformed"), err)
	}
	return wire.Marshal(api.AsError(s.holder.Recover(ctx, order))), nil
}

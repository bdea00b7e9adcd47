package survey

import (
	"context"
	"maps"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// LostGroups returns the groups that have no majority within reach.
func (s *Surveyor) LostGroups(ctx context.Context) (lost []api.Recovery) {
	sheets := s.collect(ctx)
	for _, desc := range s.directory.Cover() {
		if plan, isLost := planRecovery(desc, sheets); isLost {
			lost = append(lost, plan)
		}
	}
	return lost
}

func planRecovery(desc state.Descriptor, sheets map[string]*sheet) (plan api.Recovery, lost bool) {
	plan = api.Recovery{Prefix: desc.Prefix.String(), Lost: []string{}, Survivors: []string{}}
	var best []uint64
	for _, peer := range slices.Sorted(maps.Keys(sheets)) {
		report := sheets[peer].Report
		for i, held := range report.Held {
			// A replica that missed a split still has the 0 half's log.
			if held.Prefix.Anchor != desc.Prefix.Anchor || held.Era != desc.Era {
				continue
			}
			plan.Survivors = append(plan.Survivors, peer)
			if end := report.Ends[i][:]; slices.Compare(end, best) > 0 {
				plan.Keeper, best = peer, end
			}
		}
	}
	voters := 0
	for _, m := range desc.Members {
		if m.Voter {
			if voters++; !slices.Contains(plan.Survivors, m.Peer) {
				plan.Lost = append(plan.Lost, m.Peer)
			}
		}
	}
	return plan, voters-len(plan.Lost) <= voters/2 && !healthOf(desc, sheets).Available
}

// Recover has the keeper revive the group, if that is still the plan.
func (s *Surveyor) Recover(ctx context.Context, prefix, keeper string) error {
	sheets := s.collect(ctx)
	for _, desc := range s.directory.Cover() {
		plan, lost := planRecovery(desc, sheets)
		if !lost || plan.Prefix != prefix || plan.Keeper != keeper || keeper == "" {
			continue
		}
		if keeper == s.own.Peer {
			return s.holder.Recover(ctx, desc.Prefix)
		}
		var refusal *api.Error
		reply, err := s.lane.Call(ctx, keeper, wire.Marshal(&desc.Prefix))
		if err != nil || wire.Unmarshal(reply, &refusal) != nil {
			return api.Errorf(api.Unavailable, "the keeper did not answer; look at the group again")
		}
		if refusal != nil {
			return refusal
		}
		return nil
	}
	return api.Errorf(api.Conflict, "group %q is not without a majority, or %q is not its keeper; look at the lost groups again", prefix, keeper)
}

func (s *Surveyor) obey(ctx context.Context, order []byte) ([]byte, error) {
	var prefix keyspace.Prefix
	if err := wire.Unmarshal(order, &prefix); err != nil {
		return nil, err
	}
	return wire.Marshal(api.AsError(s.holder.Recover(ctx, prefix))), nil
}

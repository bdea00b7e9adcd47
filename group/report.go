package group

import (
	"maps"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Report describes this peer's replicas. It needs no quorum.
func (h *Host) Report() state.Report {
	report := state.Report{Leaving: h.monitor.own().Leaving, Limits: h.limits, Used: placement.Used(h.holdings())}
	replicas := *h.replicas.Load()
	for _, anchor := range slices.Sorted(maps.Keys(replicas)) {
		r := replicas[anchor]
		end := r.log.end()
		report.Held, report.Ends = append(report.Held, r.describe()), append(report.Ends, [2]uint64{end.Term, end.Index})
		if t := r.tenure.Load(); t != nil {
			report.Led = append(report.Led, t.health())
		}
	}
	return report
}

func (t *tenure) health() api.GroupHealth {
	r, h := t.replica, t.replica.host
	rec := r.applier.record()
	g := api.GroupHealth{
		Prefix: rec.prefix().String(), Responsible: h.self.peer(),
		Replicas: r.size(rec), Available: t.shortage.Load() == nil, Placement: rec.Settings.Policy(),
	}
	if o := t.outlook.Load(); o.Known {
		g.Availability = &api.Availability{Target: rec.Settings.Target, Peers: o.Online, Majority: o.Chance, Size: o.Fitting, Met: o.Met}
	}
	commit, liveVoters := r.raft.CommitIndex(), 0
	for _, m := range rec.Members {
		member := api.MemberHealth{Peer: m.ID.peer(), Voter: m.Voter}
		member.Suspected = h.lost(m.ID)
		if m.ID != h.self {
			member.Lag = commit - min(commit, r.followers.match(t.term, m.ID))
		}
		liveVoters += count(m.Voter && !member.Suspected)
		g.Members = append(g.Members, member)
	}
	g.UnderReplicated = liveVoters < g.Replicas
	return g
}

package group

import (
	"cmp"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Report describes this peer's replicas. It needs no quorum.
func (h *Host) Report() state.Report {
	report := state.Report{Leaving: h.monitor.own().Leaving}
	for _, r := range *h.replicas.Load() {
		report.Held = append(report.Held, r.describe())
		if t := r.tenure.Load(); t != nil {
			report.Led = append(report.Led, t.health())
		}
	}
	slices.SortFunc(report.Held, func(a, b state.Descriptor) int { return cmp.Compare(a.Prefix.Anchor, b.Prefix.Anchor) })
	return report
}

func (t *tenure) health() api.GroupHealth {
	r, h := t.replica, t.replica.host
	rec := r.applier.record()
	g := api.GroupHealth{
		Prefix: rec.prefix().String(), Responsible: h.self.peer(),
		Replicas: rec.Settings.Replicas, Available: t.shortage.Load() == nil,
	}
	commit, liveVoters := r.raft.CommitIndex(), 0
	for _, m := range rec.Members {
		member := api.MemberHealth{Peer: m.ID.peer(), Voter: m.Voter}
		member.Suspected = h.rate(m.ID, h.monitor.health(member.Peer)) >= placement.Silent
		if m.ID != h.self {
			member.Lag = commit - min(commit, r.followers.match(t.term, m.ID))
		}
		liveVoters += count(m.Voter && !member.Suspected)
		g.Members = append(g.Members, member)
	}
	g.UnderReplicated = liveVoters < g.Replicas
	return g
}

package steward

import (
	"maps"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
)

const (
	// nearlyAll is how many entries a member may lack and count as caught up.
	nearlyAll = 32
	// A non-voter holds up every other change. It is given up once it has been
	// silent for learnerSilence or has received nothing for learnerStall, and
	// is then passed over for learnerStall.
	learnerSilence = 3 * time.Second
	learnerStall   = 30 * time.Second
)

// Size returns the number of voters that the group should have.
func (s *Steward) Size() int {
	return max(s.cfg.Replica.Record().Settings.Replicas, s.outlook.Load().Size)
}

func (s *Steward) view(rec *apply.Record) placement.View {
	cfg, settings := &s.cfg, rec.Settings
	view := placement.View{
		Group: cfg.Replica.Group(), Self: string(cfg.Self), OverlaySize: cfg.Observer.OverlaySize(),
		Replicas: settings.Replicas, AckThreshold: settings.AckThreshold,
		Target: settings.Target, MaxReplicas: settings.MaxReplicas, Estimate: cfg.Observer.Estimate,
	}
	end := cfg.Lead.Match(cfg.Self)
	for _, m := range rec.Members {
		known, match := cfg.Monitor.Health(m.ID.Peer()), cfg.Lead.Match(m.ID)
		view.Members = append(view.Members, placement.Member{
			Peer:  placement.Peer{ID: string(m.ID), Point: dht.PointOf(m.ID.Peer()), Profile: known.Profile},
			Voter: m.Voter, Health: s.rate(m.ID, known),
			CaughtUp: m.ID == cfg.Self || known.Fit() && match >= rec.MembersIndex && match+nearlyAll >= end,
		})
	}
	for _, p := range cfg.Observer.Candidates(settings.Placement, view.Group, s.Size(), rec.Members.HasPeer) {
		known := cfg.Monitor.Health(p.ID)
		if id := member.NewID(p.ID, known.Life); known.Willing() && !rec.Members.Has(id) {
			view.Spare = append(view.Spare, placement.Peer{ID: string(id), Point: p.Point, Profile: known.Profile})
		}
	}
	return view
}

func (s *Steward) rate(id member.ID, known failure.Health) placement.Health {
	switch _, life := id.Parts(); {
	case known.Outlived(life):
		return placement.Gone
	case known.Suspected && known.Silence >= s.cfg.ReplaceAfter:
		return placement.Dead
	case known.Suspected:
		return placement.Silent
	case known.Leaving:
		return placement.Leaving
	default:
		return placement.Live
	}
}

// judgeLearners marks a non-voter that is getting nowhere as dead, and keeps it
// out of the spare peers for a while.
func (s *Steward) judgeLearners(view *placement.View, shunned map[string]time.Time) {
	maps.DeleteFunc(shunned, func(_ string, since time.Time) bool { return time.Since(since) > learnerStall })
	view.Spare = slices.DeleteFunc(view.Spare, func(p placement.Peer) bool { return !shunned[p.ID].IsZero() })
	for i, m := range view.Members {
		id := member.ID(m.ID)
		switch known := s.cfg.Monitor.Health(id.Peer()); {
		case m.Voter:
		case known.Full, known.Suspected && known.Silence > learnerSilence:
			view.Members[i].Health = placement.Dead
		case s.cfg.Lead.Stalled(id) > learnerStall:
			view.Members[i].Health, shunned[m.ID] = placement.Dead, time.Now()
		}
	}
}

// noteShortage renews what Shortage and Crowded return.
func (s *Steward) noteShortage(rec *apply.Record) (err error) {
	voters := rec.Members.Voters()
	var crowded *member.ID
	for _, m := range voters {
		if known := s.cfg.Monitor.Health(m.ID.Peer()); known.Full && !known.Suspected {
			crowded = &m.ID
		}
	}
	s.crowded.Store(crowded)
	heard := func(m member.Seat) bool { return s.cfg.Lead.Hears(m.ID) }
	if up := voters.Count(heard); up < voters.Quorum() {
		err = state.NotApplied("only %d of the group's %d voters can be reached", up, len(voters))
	} else if up := rec.Members.Count(heard); up < rec.Settings.AckThreshold {
		err = state.NotApplied("only %d members can be reached, and the ack threshold is %d", up, rec.Settings.AckThreshold)
	}
	s.shortage.Store(&err)
	return err
}

// Shortage says why an update could not be acknowledged now, if so.
func (s *Steward) Shortage() error {
	if err := s.shortage.Load(); err != nil {
		return *err
	}
	return nil
}

// Crowded returns a live voter that would be killed by more data, or "". Going on
// without it would leave the group one failure from a stop, unannounced.
func (s *Steward) Crowded() member.ID {
	if id := s.crowded.Load(); id != nil {
		return *id
	}
	return ""
}

// Explain says why the group has each member, by peer.
func (s *Steward) Explain() map[string]string {
	rec, reasons := s.cfg.Replica.Record(), map[string]string{}
	all := placement.Explain(placement.Named(rec.Settings.Placement), s.view(rec), s.Size())
	for _, m := range rec.Members {
		reasons[m.ID.Peer()] = all[string(m.ID)]
	}
	return reasons
}

// Health describes the group for an operator.
func (s *Steward) Health() api.GroupHealth {
	rec := s.cfg.Replica.Record()
	g := api.GroupHealth{
		Prefix: rec.Prefix().String(), Responsible: s.cfg.Self.Peer(),
		Replicas: s.Size(), Available: s.Shortage() == nil, Placement: rec.Settings.Policy(),
	}
	if o := s.outlook.Load(); o.Known {
		g.Availability = &api.Availability{Target: rec.Settings.Target, Peers: o.Online, Majority: o.Chance, Size: o.Fitting, Met: o.Met}
	}
	lost := func(m member.Seat) bool { return s.cfg.Monitor.Lost(m.ID.Parts()) }
	for _, m := range rec.Members {
		g.Members = append(g.Members, api.MemberHealth{Peer: m.ID.Peer(), Voter: m.Voter, Suspected: lost(m), Lag: s.cfg.Lead.Lag(m.ID)})
	}
	g.UnderReplicated = rec.Members.Count(func(m member.Seat) bool { return m.Voter && !lost(m) }) < g.Replicas
	return g
}

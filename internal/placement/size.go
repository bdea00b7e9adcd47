package placement

import (
	"time"

	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// shrinkAfter is for how many dampings a smaller group must have been enough,
// before each step down. It is longer than a census remembers.
const shrinkAfter = 20

// Outlook is a group's size, and what its planner expects of it.
type Outlook struct {
	Size int
	// The rest is set if there is a target and an estimate. Online is the share
	// of peers that are, and Chance that of a live majority at the Fitting size.
	Known          bool
	Online, Chance float64
	// Fitting is the smallest size that meets the target. If none does, it is
	// the best, or the present one if more members would be no help.
	Fitting int
	Met     bool
}

// sizer keeps a group's size. It starts from the number of voters, so that the
// size outlasts a change of the responsible peer without being stored.
type sizer struct {
	Outlook
	// judged is when the outlook was made, among so many peers. ample is since when
	// it has called for a smaller group.
	born, judged, ample time.Duration
	among               int
}

// lookAround is how long a new responsible peer may take to hear of spare peers.
const lookAround = 2 * time.Second

func (s *sizer) next(p *Planner, v View, now time.Duration) int {
	if v.Target == 0 {
		s.Size = v.Replicas
		return s.Size
	}
	voters := 0
	for _, m := range v.Members {
		voters += count(m.Voter)
	}
	if s.Size == 0 {
		s.Size, s.born, s.ample = max(v.Replicas, (voters-1)|1), now, now
	}
	if among := len(v.Members) + len(v.Spare); !s.Known || now-s.judged >= p.Damping || !s.Met && among > s.among {
		s.judge(p, v, now)
		s.among = among
	}
	if now-s.born < min(lookAround, p.Damping) {
		return max(s.Size, voters) // an even number may be on its way up
	}
	return s.Size
}

func (s *sizer) judge(p *Planner, v View, now time.Duration) {
	s.judged, s.Outlook = now, outlook(p.Policy, v, s.Size)
	switch {
	case !s.Known:
		s.ample = now
	case s.Fitting >= s.Size:
		s.Size, s.ample = s.Fitting, now
	case now-s.ample >= shrinkAfter*p.Damping:
		s.Size, s.ample = s.Size-2, now
	}
}

// outlook tries the odd sizes from v.Replicas up, as far as there are peers.
func outlook(policy Policy, v View, size int) Outlook {
	estimate := v.Estimate()
	o := Outlook{Size: size, Known: estimate.Known, Online: estimate.Online}
	if !o.Known {
		return o
	}
	peers, crowded := v.eligible()
	peers = append(peers, crowded...)
	for n := v.Replicas; n == v.Replicas || n <= min(v.MaxReplicas, len(peers)); n += 2 {
		// Places that no peer can fill stay at zero.
		members := make([]availability.Hours, n)
		for i, m := range policy.Choose(v.Group, peers, n) {
			if members[i] = availability.Steady(o.Online); policy.Rhythmic() {
				members[i] = estimate.Adjust(m.profile().Hours)
			}
		}
		if chance := 1 - riskOf(members).worst; chance > o.Chance {
			o.Fitting, o.Chance, o.Met = n, chance, chance >= v.Target
		}
		if o.Met {
			return o
		}
	}
	// With peers online half the time or less, a larger majority is no likelier.
	if o.Chance <= 0.5+1e-6 {
		o.Fitting = size
	}
	return o
}

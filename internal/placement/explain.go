package placement

import (
	"fmt"
	"slices"
)

// Explain says for each member, by ID, why a group of the given size has it.
func Explain(policy Policy, v View, size int) map[string]string {
	eligible, crowded := v.eligible()
	wanted := v.wanted(policy, size)
	// For comparison, the choice among peers that have no zones and are no members.
	plain := slices.Clone(eligible)
	for i, p := range plain {
		profile := *p.profile()
		if profile.Zone = ""; p.Member {
			profile.Room += min(v.Bytes, ^profile.Room)
		}
		plain[i].Profile, plain[i].Member = &profile, false
	}
	plain = policy.Choose(v.Group, plain, size)

	reasons := map[string]string{}
	for _, m := range v.Members {
		i := index(eligible, m.ID)
		var reason string
		switch zone := m.profile().Zone; {
		case m.Health == Leaving:
			reason = "leaving, and being replaced"
		case has(crowded, m.ID) && has(wanted, m.ID):
			reason = "out of room, but no other peer has any"
		case has(crowded, m.ID):
			reason = "out of room, and due to be replaced"
		case i < 0:
			reason = "not answering; it stays until another peer can take its place"
		default:
			reason = policy.Merit(v.Group, eligible[i], eligible)
			if zone != "" {
				reason += fmt.Sprintf("; in zone %q", zone)
			}
			switch {
			case !has(wanted, m.ID):
				reason += "; due to be replaced by a better peer"
			case has(plain, m.ID):
			case zone != "":
				reason += "; kept for the spread over zones, or as no peer is better by enough"
			default:
				reason += "; kept, as no peer is better by enough to pay for a move"
			}
		}
		reasons[m.ID] = reason
	}
	return reasons
}

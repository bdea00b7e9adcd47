package placement

import (
	"fmt"
	"slices"

	"github.com/ctrm-project/ctrm/internal/placement/availability"
)

// Majority takes the peers that are likeliest to have a live majority in their
// worst hour, if they fail independently. It searches by exchanging one peer at a
// time, so it can miss the very best set.
type Majority struct{}

const (
	// majorityMargin is the share of the members' risk that other peers must
	// get below, to be worth the moves.
	majorityMargin = 0.75
	maxExchanges   = 32
)

// Choose implements Policy. The rival set does not depend on who is a member, so
// it stays the same while the group moves towards it.
func (Majority) Choose(g Group, peers []Peer, n int) []Peer {
	ranked := best(g, peers, uptime)
	// No single exchange helps peers that are all away at night, so the search
	// also starts from those whose own worst hours are best.
	rival := improve(spread(ranked, n), ranked, anyExchange)
	if other := improve(spread(best(g, peers, lowestHour), n), ranked, anyExchange); riskOf(hoursOf(other)).below(riskOf(hoursOf(rival))) {
		rival = other
	}
	slices.SortStableFunc(ranked, func(a, b Peer) int { return count(b.Member) - count(a.Member) })
	staying := improve(spread(ranked, n), ranked, func(out, in Peer) bool { return !out.Member || in.Member })
	if riskOf(hoursOf(rival)).worst < majorityMargin*riskOf(hoursOf(staying)).worst {
		return rival
	}
	return staying
}

func anyExchange(_, _ Peer) bool { return true }

func lowestHour(p Peer) float64 { return float64(slices.Min(p.profile().Hours[:])) }

// Merit implements Policy.
func (Majority) Merit(_ Group, p Peer, all []Peer) string {
	members := slices.DeleteFunc(slices.Clone(all), func(p Peer) bool { return !p.Member })
	hour := riskOf(hoursOf(members)).hour
	return fmt.Sprintf("online %.0f%% of the day, and %.0f%% of the group's worst hour, from %02d:00 UTC",
		100*uptime(p), 100*p.profile().Hours[hour], hour)
}

// Rhythmic implements Policy.
func (Majority) Rhythmic() bool { return true }

// risk is the chance that no majority is online.
type risk struct {
	worst float64
	hour  int
	// squares sums over all hours. It decides where the worst hours are equal,
	// so that a search gets past several of them.
	squares float64
}

func (r *risk) add(hour int, chance float64) {
	if r.squares += chance * chance; chance > r.worst {
		r.worst, r.hour = chance, hour
	}
}

func (r risk) below(other risk) bool {
	const noise = 1 - 1e-6
	return r.worst < noise*other.worst || noise*r.worst <= other.worst && r.squares < noise*other.squares
}

func hoursOf(peers []Peer) []availability.Hours {
	all := make([]availability.Hours, len(peers))
	for i, p := range peers {
		all[i] = p.profile().Hours
	}
	return all
}

// shortOf returns the chances that, in an hour, at most k-2 and exactly k-1 of the
// peers are online: that k are missed even with one more peer, or only without it.
func shortOf(k int, peers []availability.Hours, hour int, exactly []float64) (byMore, byOne float64) {
	exactly = exactly[:k]
	clear(exactly)
	exactly[0] = 1
	for i := range peers {
		p := float64(peers[i][hour])
		for online := k - 1; online > 0; online-- {
			exactly[online] += p * (exactly[online-1] - exactly[online])
		}
		exactly[0] *= 1 - p
	}
	for _, chance := range exactly[:k-1] {
		byMore += chance
	}
	return byMore, exactly[k-1]
}

func riskOf(members []availability.Hours) (r risk) {
	scratch := make([]float64, len(members)/2+1)
	for hour := range availability.Slots {
		byMore, byOne := shortOf(len(scratch), members, hour, scratch)
		r.add(hour, byMore+byOne)
	}
	return r
}

// improve makes the exchanges that lower the risk, and keep the zones as even.
func improve(chosen, all []Peer, may func(out, in Peer) bool) []Peer {
	if len(chosen) == 0 {
		return nil
	}
	zones, scratch := map[string]int{}, make([]float64, len(chosen)/2+1)
	for _, p := range chosen {
		zones[p.profile().Zone]++
	}
	spare := slices.DeleteFunc(slices.Clone(all), func(p Peer) bool { return has(chosen, p.ID) })
	members := hoursOf(chosen)
	now := riskOf(members)
	for i, unchanged := 0, 0; unchanged < len(chosen) && i < maxExchanges*len(chosen); i, unchanged = i+1, unchanged+1 {
		place := len(chosen) - 1 - i%len(chosen)
		out, pick := chosen[place], -1
		var byMore, byOne [availability.Slots]float64
		known := false
		for j, in := range spare {
			from, to := out.profile().Zone, in.profile().Zone
			if !may(out, in) || from != to && zones[to] >= zones[from] {
				continue
			}
			if !known {
				others := slices.Delete(slices.Clone(members), place, place+1)
				for hour := range byMore {
					byMore[hour], byOne[hour] = shortOf(len(scratch), others, hour, scratch)
				}
				known = true
			}
			var with risk
			for hour, p := range &in.profile().Hours {
				with.add(hour, byMore[hour]+byOne[hour]*float64(1-p))
			}
			if with.below(now) {
				now, pick = with, j
			}
		}
		if pick >= 0 {
			chosen[place], spare[pick], unchanged = spare[pick], out, 0
			members[place] = chosen[place].profile().Hours
			zones[out.profile().Zone]--
			zones[chosen[place].profile().Zone]++
		}
	}
	return chosen
}

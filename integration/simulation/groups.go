package simulation

import (
	"maps"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
)

// atlas is the groups as they really are: the latest that any replica has applied,
// even one that has since died. They cover the hash space, in order. Its methods
// need the world's lock.
type atlas []*groupState

type groupState struct {
	prefix  keyspace.Prefix
	epoch   uint64
	members []api.Member
	// changing is when a change of members was proposed whose fate is not known.
	changing time.Time
	// lost has the peers that are, or may be, members with a life that is over.
	lost map[string]bool
	progress
}

func newGroupState(prefix keyspace.Prefix) *groupState {
	return &groupState{prefix: prefix, lost: map[string]bool{}, progress: newProgress()}
}

// look adds what a process knows to the atlas. If it is about to change a group's
// members, that may be any group for which it is responsible.
func (w *world) look(pr *process, changing bool) {
	c := pr.await()
	if c == nil {
		return
	}
	report := c.Report()
	w.locked(func() {
		if !pr.alive() {
			return
		}
		pr.leads = len(report.Led) > 0
		for i, desc := range report.Held {
			g := w.groups.learn(desc)
			if g == nil {
				continue
			}
			// A new life can hold a replica while the peer's one seat is still the old life's.
			if g.seats(pr.peer.id) == 1 && report.Seated[i] && !pr.peer.away {
				delete(g.lost, pr.peer.id)
			}
			if changing && desc.Responsible == pr.peer.id {
				g.changing = time.Now()
				g.noteVoters()
			}
		}
	})
}

// learn returns the group, unless the descriptor is out of date.
func (a *atlas) learn(desc state.Descriptor) *groupState {
	i := slices.IndexFunc(*a, func(g *groupState) bool { return g.prefix.Contains(desc.Prefix.Anchor) })
	g := (*a)[i]
	switch {
	case g.prefix.Len < desc.Prefix.Len:
		*a = slices.Replace(*a, i, i+1, g.halves()...)
		return a.learn(desc)
	case g.prefix.Len > desc.Prefix.Len || g.epoch > desc.Epoch:
		return nil
	case g.epoch < desc.Epoch:
		g.noteVoters()
		g.epoch, g.members, g.changing = desc.Epoch, desc.Members, time.Time{}
		maps.DeleteFunc(g.lost, func(peer string, _ bool) bool { return g.seats(peer) == 0 })
		g.noteVoters()
	}
	return g
}

// halves have the group's members until a replica says otherwise.
func (g *groupState) halves() (halves []*groupState) {
	low, high := g.prefix.Halves()
	for _, prefix := range []keyspace.Prefix{low, high} {
		half := newGroupState(prefix)
		half.epoch, half.members, half.lost = g.epoch, g.members, maps.Clone(g.lost)
		halves = append(halves, half)
	}
	return halves
}

// seats counts a peer's lives among the members.
func (g *groupState) seats(peer string) (n int) {
	for _, m := range g.members {
		if m.Peer == peer {
			n++
		}
	}
	return n
}

// electorates returns each list of voters that may be in force, with "" for a life
// that is over. Raft uses a change as soon as it is in a log, and no report shows
// it until it is applied, so while one is open every possible change counts.
func (g *groupState) electorates() [][]string {
	var voters, learners []string
	for _, m := range g.members {
		peer := m.Peer
		if g.lost[peer] {
			peer = ""
		}
		if m.Voter {
			voters = append(voters, peer)
		} else {
			learners = append(learners, peer)
		}
	}
	all := [][]string{voters}
	if !g.changing.IsZero() {
		for _, promoted := range learners {
			all = append(all, append(slices.Clone(voters), promoted))
		}
		for removed := range voters {
			all = append(all, slices.Delete(slices.Clone(voters), removed, removed+1))
		}
	}
	return all
}

// canSpare reports whether each group would keep a majority without the peer's
// present life, whatever single change it is making.
func (a atlas) canSpare(p *peer) bool {
	for _, g := range a {
		if g.seats(p.id) == 0 {
			continue
		}
		without := groupState{members: g.members, changing: g.changing, lost: maps.Clone(g.lost)}
		without.lost[p.id] = true
		for _, voters := range without.electorates() {
			if left := len(slices.DeleteFunc(slices.Clone(voters), func(peer string) bool { return peer == "" })); left <= len(voters)/2 {
				return false
			}
		}
		// A lost member that is no voter may yet be promoted, on old news of it.
		if len(without.lost) > (len(without.electorates()[0])-1)/2 {
			return false
		}
	}
	return true
}

// lose notes that the peer's present life is over.
func (a atlas) lose(p *peer) {
	for _, g := range a {
		if g.seats(p.id) > 0 {
			g.lost[p.id] = true
			g.noteVoters()
		}
	}
}

// share reports whether two peers are members of one group.
func (a atlas) share(p, q *peer) bool {
	return slices.ContainsFunc(a, func(g *groupState) bool { return g.seats(p.id) > 0 && g.seats(q.id) > 0 })
}

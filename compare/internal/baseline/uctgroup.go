package baseline

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// alivePeriod is the pause between a member's alive messages. The paper gives none.
const alivePeriod = time.Second

// The messages of the paper's section 4.
type (
	// inspect is answered with the holder's replica.
	inspect struct{ Document string }
	replica struct {
		Committed []patch
		Members   []protocol.Peer
	}
	// invite gives a member the replica and the list of members. With TakeOver
	// it goes to the next responsible peer, and stands for the counter.
	invite struct {
		Document string
		Replica  replica
		TakeOver bool
	}
	// alive is answered with a roster, which is empty if the peer is not responsible.
	alive  struct{ Document string }
	roster struct {
		Members []protocol.Peer
		Latest  uint64
	}
)

// group is a holder's state for one document.
type group struct {
	committed []patch
	temporary patch
	// members has the responsible peer first.
	members []protocol.Peer

	// leading says that this peer is responsible and its counter is valid.
	leading bool
	counter uint64
	queue   protocol.Signal // fires when the last request in line has ended
}

func (g *group) latest() patch {
	if len(g.committed) == 0 {
		return patch{}
	}
	return g.committed[len(g.committed)-1]
}

func (g *group) snapshot() replica { return replica{g.committed, g.members} }

// adopt takes another holder's patches if they go further.
func (g *group) adopt(r replica) {
	if n := len(r.Committed); n > 0 && r.Committed[n-1].Value.Version > g.latest().Value.Version {
		g.committed = r.Committed
	}
}

func (p *paper) group(document string) *group {
	if p.groups == nil {
		p.groups = map[string]*group{}
	}
	if p.groups[document] == nil {
		p.groups[document] = &group{}
		p.watch()
	}
	return p.groups[document]
}

func (p *paper) documents() []string { return slices.Sorted(maps.Keys(p.groups)) }

func (p *paper) responsible(document string) bool {
	return p.node.Nearest(protocol.KeyOf(document)) == p.node.Self()
}

// wanted returns the members that a group should have.
func (p *paper) wanted(document string) []protocol.Peer {
	key, near := protocol.KeyOf(document), p.node.Neighbours()
	slices.SortFunc(near, func(a, b protocol.Peer) int { return cmp.Compare(a^key, b^key) })
	return append([]protocol.Peer{p.node.Self()}, near[:min(len(near), p.Replicas-1)]...)
}

// lead returns the document's group with a valid counter, or nil if this peer is
// not responsible. A new responsible peer takes the highest timestamp among the
// holders that it can reach.
func (p *paper) lead(document string) *group {
	if !p.responsible(document) {
		return nil
	}
	g := p.group(document)
	if g.leading {
		return g
	}
	defer g.turn(p.node)()
	if g.leading {
		return g
	}
	holders := slices.Compact(slices.Sorted(slices.Values(append(p.wanted(document), g.members...))))
	p.node.Parallel(len(holders), func(i int) {
		if reply, err := p.node.Call(holders[i], inspect{document}); err == nil {
			g.adopt(reply.(replica))
		}
	})
	g.leading, g.counter, g.members = true, g.latest().Value.Version, nil
	p.regroup(document, g)
	return g
}

// regroup invites the peers that should be members and are not.
func (p *paper) regroup(document string, g *group) {
	before := g.members
	g.members = p.wanted(document)
	for _, member := range g.members[1:] {
		if !slices.Contains(before, member) {
			p.node.Send(member, invite{Document: document, Replica: g.snapshot()})
		}
	}
}

// abdicate passes the counter on, once the requests in line have ended.
func (p *paper) abdicate(document string, g *group, heir protocol.Peer) {
	defer g.turn(p.node)()
	if g.leading {
		g.leading = false
		// If this is lost, the heir asks the holders.
		_, _ = p.node.Call(heir, invite{document, g.snapshot(), true})
	}
}

func (p *paper) handleMembership(from protocol.Peer, request any) any {
	switch m := request.(type) {
	case inspect:
		if g := p.groups[m.Document]; g != nil {
			return g.snapshot()
		}
		return replica{}
	case invite:
		g := p.group(m.Document)
		g.adopt(m.Replica)
		g.counter = max(g.counter, g.latest().Value.Version)
		if !g.leading {
			g.members = m.Replica.Members
		}
		if m.TakeOver && p.responsible(m.Document) {
			g.leading, g.members = true, nil
			p.regroup(m.Document, g)
		}
	case alive:
		if g := p.lead(m.Document); g != nil && from != p.node.Self() {
			return roster{g.members, g.latest().Value.Version}
		}
		return roster{}
	}
	return nil
}

func (p *paper) NeighbourChanged(protocol.Change) {
	documents := p.documents()
	p.node.Parallel(len(documents), func(i int) {
		document := documents[i]
		switch g := p.groups[document]; {
		case g == nil:
		case !g.leading:
			p.lead(document)
		case p.responsible(document):
			p.regroup(document, g)
		default:
			p.abdicate(document, g, p.node.Nearest(protocol.KeyOf(document)))
		}
	})
}

func (p *paper) Leave() {
	near, documents := p.node.Neighbours(), p.documents()
	p.node.Parallel(len(documents), func(i int) {
		if g := p.groups[documents[i]]; g != nil && len(near) > 0 {
			p.abdicate(documents[i], g, protocol.NearestOf(protocol.KeyOf(documents[i]), near[0], near))
		}
	})
}

// Start finds the counters invalid, as the paper says of a peer that has failed.
func (p *paper) Start() {
	for _, g := range p.groups {
		g.leading, g.queue = false, nil
	}
	p.watch()
}

// watch sends alive messages for as long as the peer is in any group.
func (p *paper) watch() {
	if p.watching || len(p.groups) == 0 {
		return
	}
	p.node.Background(func() {
		if p.watching {
			return
		}
		p.watching = true
		defer func() { p.watching = false }()
		for len(p.groups) > 0 {
			p.node.Sleep(alivePeriod)
			documents := p.documents()
			p.node.Parallel(len(documents), func(i int) { p.sendAlive(documents[i]) })
		}
	})
}

func (p *paper) sendAlive(document string) {
	g := p.groups[document]
	if g == nil || g.leading || p.lead(document) != nil {
		return
	}
	for try := range 2 {
		var responsible protocol.Peer
		if try == 0 && len(g.members) > 0 {
			responsible = g.members[0]
		} else {
			responsible = p.node.Locate(protocol.KeyOf(document), true)
		}
		reply, _ := p.node.Call(responsible, alive{document})
		r, _ := reply.(roster)
		if len(r.Members) == 0 || g.leading {
			continue
		}
		switch g.members = r.Members; {
		case g.latest().Value.Version > r.Latest:
			// A holder that was away may know more than its group does.
			_, _ = p.node.Call(responsible, invite{Document: document, Replica: g.snapshot()})
		case !slices.Contains(r.Members, p.node.Self()):
			delete(p.groups, document)
		case g.latest().Value.Version < r.Latest:
			if reply, err := p.node.Call(responsible, inspect{document}); err == nil {
				g.adopt(reply.(replica))
			}
		}
		return
	}
}

func (p *paper) Stored() (n int) {
	for _, g := range p.groups {
		if len(g.committed) > 0 {
			n++
		}
	}
	return n
}

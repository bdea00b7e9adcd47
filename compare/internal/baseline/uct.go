package baseline

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// PaperUCT is the paper's CTRM: a group for each document around the peer that
// is responsible for its key, and the eight steps of figure 3. The threshold δ
// is a majority of Config.Replicas, as in the product. A group is drawn from a
// peer's neighbours, so it has at most protocol.Neighbourhood + 1 members.
func PaperUCT(cfg Config) protocol.Definition {
	return protocol.Definition{
		Name: "uct-paper",
		Messages: []any{
			submit{}, verdict{}, publish{}, commit{}, check{}, retrieve{}, inspect{}, invite{}, alive{}, roster{}, replica{},
		},
		New: func(n protocol.Node) protocol.Protocol { return &paper{Config: cfg, node: n} },
	}
}

// patch is an update. ID lets its requester recognise it in step 8.
type patch struct {
	ID    uint64
	Value protocol.Value
}

type (
	// submit (step 1) and retrieve are answered with a verdict.
	submit struct {
		Document string
		Patch    patch
	}
	retrieve struct{ Document string }
	verdict  struct {
		// Elsewhere says that the peer is not the responsible one.
		Elsewhere bool
		// Value has the version 0 for "abort", or for no document.
		Value protocol.Value
	}
	// publish (step 2) is answered with the acknowledgement.
	publish struct {
		Document string
		Patch    patch
	}
	// commit (step 4) and check (step 8) are answered with a verdict. It is
	// "terminate" if it has the patch's timestamp.
	commit struct {
		Document string
		ID       uint64
	}
	check struct {
		Document string
		ID       uint64
	}
)

type paper struct {
	Config
	node   protocol.Node
	groups map[string]*group
	// watching says that the task which sends alive messages runs.
	watching bool
}

func (p *paper) Update(document string, data []byte) (uint64, error) {
	request := submit{document, patch{ID: p.node.Rand().Uint64(), Value: protocol.Value{Data: data}}}
	// The second try is for a cached location that is out of date.
	for try := range 2 {
		reply, err := p.node.Call(p.node.Locate(protocol.KeyOf(document), try > 0), request)
		if err != nil {
			if timestamp := p.checkHolders(check{document, request.Patch.ID}); timestamp > 0 {
				return timestamp, nil
			}
		} else if v := reply.(verdict); v.Value.Version > 0 {
			return v.Value.Version, nil
		} else if !v.Elsewhere {
			break
		}
	}
	return 0, protocol.ErrFailed
}

// checkHolders is step 8: the update stands if any holder has heard "commit".
func (p *paper) checkHolders(m check) (timestamp uint64) {
	near := p.node.Lookup(protocol.KeyOf(m.Document))
	p.node.Parallel(min(len(near), p.Replicas), func(i int) {
		if reply, err := p.node.Call(near[i], m); err == nil {
			timestamp = max(timestamp, reply.(verdict).Value.Version)
		}
	})
	return timestamp
}

func (p *paper) Read(document string) (protocol.Value, error) {
	for try := range 2 {
		reply, err := p.node.Call(p.node.Locate(protocol.KeyOf(document), try > 0), retrieve{document})
		if err == nil && !reply.(verdict).Elsewhere {
			return found(reply.(verdict).Value)
		}
	}
	return protocol.Value{}, protocol.ErrFailed
}

func (p *paper) Handle(from protocol.Peer, request any) any {
	switch m := request.(type) {
	case submit:
		return p.onSubmit(m)
	case retrieve:
		// The responsible peer is a holder, and the first that is up to date.
		g := p.lead(m.Document)
		if g == nil {
			return verdict{Elsewhere: true}
		}
		return verdict{Value: g.latest().Value}
	case publish: // step 3
		p.group(m.Document).temporary = m.Patch
	case commit: // step 5
		return p.onCommit(m)
	case check:
		if g := p.groups[m.Document]; g != nil {
			if i := slices.IndexFunc(g.committed, func(c patch) bool { return c.ID == m.ID }); i >= 0 {
				return verdict{Value: protocol.Value{Version: g.committed[i].Value.Version}}
			}
		}
		return verdict{}
	default:
		return p.handleMembership(from, request)
	}
	return nil
}

// onSubmit is steps 2, 4 and 6, for one request after another. The ackTimer is
// the timeout of a call, and is not waited out once all holders have answered.
func (p *paper) onSubmit(m submit) verdict {
	g := p.lead(m.Document)
	if g == nil {
		return verdict{Elsewhere: true}
	}
	defer g.turn(p.node)()
	g.counter++
	m.Patch.Value.Version = g.counter
	members, acks := g.members, 0
	p.node.Parallel(len(members), func(i int) {
		if _, err := p.node.Call(members[i], publish(m)); err == nil {
			acks++
		}
	})
	if acks <= p.Replicas/2 {
		g.counter--
		return verdict{}
	}
	terminated := p.node.NewSignal()
	for _, member := range members {
		p.node.Go(func() {
			reply, err := p.node.Call(member, commit{m.Document, m.Patch.ID})
			if err == nil && reply.(verdict).Value.Version > 0 && (member != p.node.Self() || len(members) == 1) {
				terminated.Fire()
			}
		})
	}
	if !terminated.Wait(protocol.CallTimeout) {
		// The figure has no step for this. The requester's own timer would
		// lead it to step 8, and so to this holder, which has committed.
		return p.Handle(p.node.Self(), check{m.Document, m.Patch.ID}).(verdict)
	}
	return verdict{Value: protocol.Value{Version: m.Patch.Value.Version}}
}

func (p *paper) onCommit(m commit) verdict {
	g := p.groups[m.Document]
	if g == nil || g.temporary.ID != m.ID {
		return verdict{}
	}
	g.committed = append(slices.Clip(g.committed), g.temporary)
	p.Witness.Saw(m.Document, g.temporary.Value)
	return verdict{Value: protocol.Value{Version: g.temporary.Value.Version}}
}

// turn waits for the requests that came earlier, and returns what ends this one.
func (g *group) turn(n protocol.Node) (done func()) {
	before, mine := g.queue, n.NewSignal()
	if g.queue = mine; before != nil {
		before.Wait(time.Hour)
	}
	return mine.Fire
}

package consensus

import (
	"context"
	"iter"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/group/internal/member"
)

// maxQuiet is how long a responsible peer may send no heartbeat. It catches one
// that is alive, and cannot reach this member or has stepped down.
const maxQuiet = 1200 * time.Millisecond

// contact is the last word from a responsible peer.
//
// Raft's own idea of the leader will not do. A candidate that hears the winner of
// its term keeps that name through all its later terms, and refuses votes by it.
type contact struct {
	term   uint64
	leader member.ID
	at     time.Time
	// over says that the leader has resigned.
	over bool
}

func (n *Node) heard(c contact) {
	n.mu.Lock()
	defer n.mu.Unlock()
	before := n.contact.Load()
	if c.term < before.term || c.term == before.term && before.over {
		return
	}
	n.contact.Store(&c)
	if c.term > before.term || c.over || c.at.Sub(before.at) > maxQuiet {
		n.changed.Fire()
	}
}

func (n *Node) onResigned(_ context.Context, from member.ID, term *uint64) (struct{}, error) {
	n.heard(contact{term: *term, leader: from, over: true})
	return struct{}{}, nil
}

// Leader returns a term and its responsible member, or "" if this one trusts none.
func (n *Node) Leader() (uint64, member.ID) {
	if l := n.Lead(); l != nil {
		return l.Term, n.self
	}
	c, term := n.contact.Load(), n.Term()
	if c.term < term || c.over || time.Since(c.at) > maxQuiet || n.lost(c.leader) {
		return term, ""
	}
	return c.term, c.leader
}

// Leaderless reports whether the member has no responsible peer that it trusts.
func (n *Node) Leaderless() bool {
	_, leader := n.Leader()
	return leader == ""
}

// lastVote is the member's latest vote, for itself or another.
type lastVote struct {
	mu           sync.Mutex
	term, waived uint64
	writing      bool
	at           time.Time
}

// begin notes a vote, and returns the function to call once it is on the disk.
func (v *lastVote) begin(term uint64) (written func()) {
	set := func(writing bool) {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.term, v.writing, v.at = term, writing, time.Now()
	}
	set(true)
	return func() { set(false) }
}

// waive stops a vote in the term from counting as pending, once it is on the disk.
func (v *lastVote) waive(term uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.waived = max(v.waived, term)
}

// pending reports whether a vote in a term after the given may yet elect someone.
func (v *lastVote) pending(after uint64, grace time.Duration) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.term > after && (v.writing || v.term > v.waived && time.Since(v.at) < grace)
}

// standing is the reply to a probe.
type standing struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term uint64
	Last Position
	// Leading, Leaderless and Electing: it is the responsible peer; it trusts none
	// and would vote; it has just voted, or is doing so.
	Leading, Leaderless, Electing bool
	// Able says that it is a voter, and fit to lead.
	Able bool
}

// onProbe answers without Raft's main loop, which may be waiting for the disk. Raft
// moves to a term before it votes in it, so the term here is never behind a vote.
func (n *Node) onProbe(context.Context, member.ID, *struct{}) (standing, error) {
	return n.standing(), nil
}

func (n *Node) standing() standing {
	own, list := n.cfg.Peers.Own(), n.Members()
	// A vote stops being pending when its winner is heard, so the leader is read second.
	// The other way round, a member could show neither, and support a needless election.
	voting := n.votes.cast.pending(n.contact.Load().term, n.grace())
	_, leader := n.Leader()
	seeking := leader == "" && !own.Stuck
	return standing{
		Term: n.Term(), Last: n.End(), Leading: leader == n.self, Leaderless: seeking,
		Electing: seeking && voting,
		Able:     own.Fit() && list.Votes(n.self) && !n.cfg.Outrun,
	}
}

// probe asks the other voters that are not suspected, all at once, and yields
// replies as they come.
func (n *Node) probe(ctx context.Context, list member.List, timeout time.Duration) iter.Seq2[member.ID, standing] {
	type answer struct {
		from  member.ID
		reply standing
		err   error
	}
	return func(yield func(member.ID, standing) bool) {
		answers := make(chan answer, len(list))
		asked := list.Count(func(m member.Seat) bool {
			return m.Voter && m.ID != n.self && !n.lost(m.ID) && n.crew.Go(func() {
				ctx, cancel := context.WithTimeout(ctx, timeout)
				defer cancel()
				reply, err := member.Call[standing](ctx, n.cfg.Line, member.Probe, m.ID, struct{}{})
				answers <- answer{m.ID, reply, err}
			})
		})
		for range asked {
			if a := <-answers; a.err == nil && !yield(a.from, a.reply) {
				return
			}
		}
	}
}

// HasMajority reports whether a majority of the voters answer, and have a log.
func (n *Node) HasMajority(ctx context.Context) bool {
	list, answering := n.Members(), map[member.ID]bool{n.self: true}
	for id, theirs := range n.probe(ctx, list, confirmTimeout) {
		answering[id] = theirs.Last != Position{}
	}
	return list.Majority(func(id member.ID) bool { return answering[id] })
}

// onReach reports whether so many voters, with this one, answer it.
func (n *Node) onReach(ctx context.Context, _ member.ID, voters *int) (bool, error) {
	missing := *voters - 1
	for range n.probe(ctx, n.Members(), confirmTimeout) {
		if missing--; missing <= 0 {
			break
		}
	}
	return missing <= 0, nil
}

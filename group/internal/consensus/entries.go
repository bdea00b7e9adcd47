package consensus

import (
	"context"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Position is a place in a group's log.
type Position struct {
	Term  uint64 `codec:"term"`
	Index uint64 `codec:"index"`
}

// After reports whether a log that ends at p is more up to date than one that
// ends at q.
func (p Position) After(q Position) bool {
	return p.Term > q.Term || p.Term == q.Term && p.Index > q.Index
}

// Progress is how far a Machine has got.
type Progress struct {
	Position
	Members member.List
	// MembersIndex is the index of the entry that set Members.
	MembersIndex uint64
}

// Entry is an entry of the log: new Members, or else the Data of a proposal.
type Entry struct {
	Position
	Members member.List
	Data    []byte
}

// Machine is the state that the log replicates.
type Machine interface {
	// Apply takes the next committed entry. An error halts the Node.
	Apply(Entry) error
	// Flush commits what has been applied to the store, with no need to sync it,
	// and returns the index from which a restart would go on. It reports its own
	// failure.
	Flush() (uint64, error)
}

func listOf(c raft.Configuration) member.List {
	list := make(member.List, len(c.Servers))
	for i, s := range c.Servers {
		list[i] = member.Seat{ID: member.ID(s.ID), Voter: s.Suffrage == raft.Voter}
	}
	return list
}

// configurationOf makes each ID its own address, since Raft records a vote by address.
func configurationOf(list member.List) (c raft.Configuration) {
	for _, m := range list {
		s := raft.Server{ID: raft.ServerID(m.ID), Address: raft.ServerAddress(m.ID), Suffrage: raft.Nonvoter}
		if m.Voter {
			s.Suffrage = raft.Voter
		}
		c.Servers = append(c.Servers, s)
	}
	return c
}

// fsm is a Node's raft.FSM.
type fsm struct{ *Node }

func (f fsm) Apply(entry *raft.Log) any {
	f.cfg.Step(state.Applying)
	// As it shuts down, Raft may drop some entries and still pass on later
	// ones. The context ends before that, and at any fault.
	if f.crew.Err() != nil {
		return nil
	}
	if err := f.apply(entry); err != nil {
		f.fail(err)
	} else if l := f.Lead(); l != nil {
		l.changed.Fire()
		l.announceCommit(false)
	}
	return nil
}

// StoreConfiguration implements raft.ConfigurationStore, which omits the term.
func (f fsm) StoreConfiguration(index uint64, _ raft.Configuration) {
	var entry raft.Log
	if err := f.log.GetLog(index, &entry); err != nil {
		f.fail(fmt.Errorf("read entry %d: %w", index, err))
	}
	f.Apply(&entry)
}

func (n *Node) apply(raw *raft.Log) (err error) {
	next := *n.applied.Load()
	next.Position = Position{Term: raw.Term, Index: raw.Index}
	switch raw.Type {
	case raft.LogNoop:
		return nil
	case raft.LogConfiguration:
		next.Members, next.MembersIndex = listOf(raft.DecodeConfiguration(raw.Data)), raw.Index
		err = n.cfg.Machine.Apply(Entry{Position: next.Position, Members: next.Members})
	case raft.LogCommand:
		err = n.cfg.Machine.Apply(Entry{Position: next.Position, Data: raw.Data})
	default:
		err = fmt.Errorf("this version knows no entry of type %v", raw.Type)
	}
	if err != nil {
		return fmt.Errorf("apply entry %d: %w", raw.Index, err)
	}
	n.applied.Store(&next)
	n.advanced.Fire()
	return nil
}

// Applied returns the index of the last entry that the Machine has taken.
func (n *Node) Applied() uint64 { return n.applied.Load().Index }

// AwaitApplied reports whether the Machine took the entry before ctx or the Node ended.
func (n *Node) AwaitApplied(ctx context.Context, index uint64) bool {
	return n.advanced.Until(ctx, n.crew.Done(), func() bool { return n.Applied() >= index })
}

// End returns the position of the last entry in the log.
func (n *Node) End() Position { return n.log.end() }

// Holds reports whether the log has the entry at p, and so all before it.
func (n *Node) Holds(p Position) bool { return n.log.holds(p) }

// Covers reports whether the member has the committed entry at p on its disk, and so
// needs no snapshot taken there. Installing one would discard the entries after p,
// which it may have acknowledged.
func (n *Node) Covers(p Position) bool {
	// The log reaches past all that is applied.
	return n.End().Index >= p.Index && (n.Applied() >= p.Index || n.Holds(p)) && n.cfg.Store.Sync() == nil
}

// Replay applies the log of a stopped Node through an index, which the caller knows
// or declares to be committed.
func (n *Node) Replay(through uint64) error {
	for index := n.Applied() + 1; index <= through; index++ {
		var entry raft.Log
		if err := n.log.GetLog(index, &entry); err != nil {
			return fmt.Errorf("read entry %d: %w", index, err)
		}
		if err := n.apply(&entry); err != nil {
			return err
		}
	}
	_, err := n.cfg.Machine.Flush()
	return err
}

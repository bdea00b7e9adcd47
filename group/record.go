package group

import (
	"slices"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// memberID names one life of one peer's store: "peer/life". It is Raft's
// server ID and also its address, because Raft records a vote by address.
type memberID string

func newMemberID(peer, life string) memberID { return memberID(peer + "/" + life) }

func (id memberID) peer() string {
	peer, _, _ := strings.Cut(string(id), "/")
	return peer
}

type member struct {
	ID    memberID `codec:"id"`
	Voter bool     `codec:"voter"`
}

type members []member

func membersOf(c raft.Configuration) members {
	list := make(members, len(c.Servers))
	for i, s := range c.Servers {
		list[i] = member{ID: memberID(s.ID), Voter: s.Suffrage == raft.Voter}
	}
	return list
}

func (list members) configuration() raft.Configuration {
	var c raft.Configuration
	for _, m := range list {
		s := raft.Server{ID: raft.ServerID(m.ID), Address: raft.ServerAddress(m.ID), Suffrage: raft.Nonvoter}
		if m.Voter {
			s.Suffrage = raft.Voter
		}
		c.Servers = append(c.Servers, s)
	}
	return c
}

func (list members) has(id memberID) bool {
	return slices.ContainsFunc(list, func(m member) bool { return m.ID == id })
}

func (list members) hasPeer(peer string) bool {
	return slices.ContainsFunc(list, func(m member) bool { return m.ID.peer() == peer })
}

func (list members) voters() members {
	return slices.DeleteFunc(slices.Clone(list), func(m member) bool { return !m.Voter })
}

func (list members) quorum() int { return len(list.voters())/2 + 1 }

// position is a place in a group's log.
type position struct {
	Term  uint64 `codec:"term"`
	Index uint64 `codec:"index"`
}

// after reports whether a log that ends at p is more up to date than one that
// ends at q.
func (p position) after(q position) bool {
	return p.Term > q.Term || p.Term == q.Term && p.Index > q.Index
}

// record is the state of a group, apart from its documents, as of Applied. Its
// slices are replaced, never changed, so a copy of it is safe to keep.
type record struct {
	Applied   position        `codec:"applied"`
	Documents state.Documents `codec:"documents"`
	Settings  state.Settings  `codec:"settings"`
	Members   members         `codec:"members"`
	// MembersIndex is the index of the entry that set Members.
	MembersIndex uint64 `codec:"members_index"`
	// Era changes when the group is recovered. A replica of an earlier era is
	// of a history that was given up.
	Era uint64 `codec:"era"`
	// Splits are the entries at which this Raft instance gave up a half.
	Splits []position `codec:"splits"`
}

func (rec *record) prefix() keyspace.Prefix { return rec.Documents.Prefix }
func (rec *record) anchor() keyspace.Point  { return rec.Documents.Prefix.Anchor }
func (rec *record) key() []byte             { return store.Replicas.Group(rec.anchor()) }

// found writes the record of a replica that starts without a log.
func (rec *record) found(b *store.Batch) {
	b.Save(rec.key(), rec)
	b.Save(store.Log.Group(rec.anchor(), rec.Applied.Index), standIn(rec.Applied))
}

func (rec *record) describe(term uint64, responsible memberID) state.Descriptor {
	desc := state.Descriptor{
		Prefix: rec.prefix(), Era: rec.Era, Term: term, Epoch: rec.MembersIndex,
		Responsible: responsible.peer(), Replicas: rec.Settings.Replicas,
	}
	for _, m := range rec.Members {
		desc.Members = append(desc.Members, api.Member{Peer: m.ID.peer(), Voter: m.Voter})
	}
	return desc
}

// loadRecords returns the records of all replicas, in the order of their anchors.
func loadRecords(v store.View) ([]record, error) {
	var records []record
	err := v.Scan(store.Under(store.Replicas.Text("")), func(key, value []byte) error {
		records = append(records, record{})
		return store.Decode(key, value, &records[len(records)-1])
	})
	return records, err
}

// Create writes the first group of a new cluster, with the given life of the
// peer as its only member. Every other group is born from a split.
func Create(b *store.Batch, peer, life string, settings state.Settings) {
	// Entry 1 never exists, so a later member cannot replay the group from
	// nothing: it has to fetch the record, which holds the settings.
	const birth = 2
	rec := record{
		Applied: position{Term: 1, Index: birth}, Settings: settings,
		Members: members{{ID: newMemberID(peer, life), Voter: true}}, MembersIndex: birth,
	}
	rec.found(b)
}

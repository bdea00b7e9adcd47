package apply

import (
	"slices"

	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// Record is the state of a group, apart from its documents, as of Applied. Its
// slices are replaced, never changed, so a copy of it is safe to keep.
type Record struct {
	Applied   consensus.Position `codec:"applied"`
	Documents state.Documents    `codec:"documents"`
	Settings  state.Settings     `codec:"settings"`
	Members   member.List        `codec:"members"`
	// MembersIndex is the index of the entry that set Members.
	MembersIndex uint64 `codec:"members_index"`
	// Era changes when the group is recovered. A replica of an earlier era is
	// of a history that was given up.
	Era uint64 `codec:"era"`
	// Splits are the entries at which this Raft instance gave up a half.
	Splits []consensus.Position `codec:"splits"`
	// Lineage has the entry at which each ancestor split, by the length of its
	// prefix, and so a number for each birth. It has gaps where a release that did
	// not keep it applied the split.
	Lineage []consensus.Position `codec:"lineage,omitempty"`
	// Missed counts the splits that narrowed this replica though it never had their
	// entries. It can then go on only from a snapshot.
	Missed uint8 `codec:"missed,omitempty"`
}

// Prefix returns the group's part of the hash space.
func (rec *Record) Prefix() keyspace.Prefix { return rec.Documents.Prefix }

// Anchor returns the name of the group's Raft instance.
func (rec *Record) Anchor() keyspace.Point { return rec.Documents.Prefix.Anchor }

// Key returns the record's key in the store.
func (rec *Record) Key() []byte { return store.Replicas.Group(rec.Anchor()) }

// Found writes the record of a replica that starts without a log.
func (rec *Record) Found(b *store.Batch) {
	b.Save(rec.Key(), rec)
	consensus.Found(b, rec.Anchor(), rec.Applied)
}

// SplitOf returns the entry at which an ancestor split, or zero if that is not known.
func (rec *Record) SplitOf(ancestor keyspace.Prefix, era uint64) consensus.Position {
	if era != rec.Era || !ancestor.Contains(rec.Anchor()) || int(ancestor.Len) >= len(rec.Lineage) {
		return consensus.Position{}
	}
	return rec.Lineage[ancestor.Len]
}

// halve makes the record that of the 0 half, given the entry of the split.
func (rec *Record) halve(at consensus.Position) {
	lineage := make([]consensus.Position, rec.Prefix().Len, rec.Prefix().Len+1)
	copy(lineage, rec.Lineage)
	rec.Lineage, rec.Splits = append(lineage, at), append(slices.Clip(rec.Splits), at)
	rec.Documents.Prefix.Len++
}

// Sibling returns the record with which the 1 half is born, given the 0 half's
// at the split.
func (rec *Record) Sibling() *Record {
	child := *rec
	child.Documents.Prefix.Anchor |= 1 << (64 - rec.Prefix().Len)
	child.Members, child.MembersIndex, child.Splits = rec.Members.Voters(), rec.Applied.Index, nil
	return &child
}

// Describe returns the group's descriptor.
func (rec *Record) Describe(term uint64, responsible member.ID) state.Descriptor {
	desc := state.Descriptor{
		Prefix: rec.Prefix(), Era: rec.Era, Term: term, Epoch: rec.MembersIndex,
		Responsible: responsible.Peer(), Replicas: rec.Settings.Replicas,
	}
	for _, m := range rec.Members {
		desc.Members = append(desc.Members, api.Member{Peer: m.ID.Peer(), Voter: m.Voter})
	}
	return desc
}

// LoadRecords returns the records of all replicas, in the order of their anchors.
func LoadRecords(v store.View) ([]Record, error) {
	var records []Record
	err := v.Scan(store.Under(store.Replicas.Text("")), func(key, value []byte) error {
		records = append(records, Record{})
		return store.Decode(key, value, &records[len(records)-1])
	})
	return records, err
}

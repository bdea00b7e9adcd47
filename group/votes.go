package group

import (
	"fmt"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/store"
)

// ballot is what a member must never forget about a group's elections. It
// outlives the replica.
type ballot struct {
	Term     uint64   `codec:"term"`
	VoteTerm uint64   `codec:"vote_term"`
	VotedFor memberID `codec:"voted_for"`
	// DroppedAt is the index at which the group last confirmed that this
	// member was removed, upon which it dropped its replica.
	DroppedAt uint64 `codec:"dropped_at"`
	// Era is the latest era that it knew of then.
	Era uint64 `codec:"era"`
}

// The keys under which Raft reads and writes its stable state.
const (
	keyTerm     = "CurrentTerm"
	keyVoteTerm = "LastVoteTerm"
	keyVotedFor = "LastVoteCand"
)

// voteStore is one group's raft.StableStore. Only Raft's main goroutine uses it
// while the instance runs.
//
// Raft writes a vote's term and then its candidate. A crash between the two
// would turn the previous vote into one of the new term, so the term is held
// back until the candidate comes.
type voteStore struct {
	store    *store.Store
	key      []byte
	ballot   ballot
	voteTerm uint64
}

func openVotes(s *store.Store, anchor keyspace.Point) (*voteStore, error) {
	v := &voteStore{store: s, key: store.Votes.Group(anchor)}
	_, err := s.Load(v.key, &v.ballot)
	return v, err
}

func (v *voteStore) save(b ballot) error {
	if b == v.ballot {
		return nil
	}
	if err := v.store.Save(v.key, &b); err != nil {
		return err
	}
	v.ballot = b
	return nil
}

func (v *voteStore) SetUint64(key []byte, value uint64) error {
	switch string(key) {
	case keyTerm:
		b := v.ballot
		b.Term = value
		return v.save(b)
	case keyVoteTerm:
		v.voteTerm = value
		return nil
	default:
		return unknownKey(key)
	}
}

func (v *voteStore) Set(key, value []byte) error {
	if string(key) != keyVotedFor {
		return unknownKey(key)
	}
	b := v.ballot
	b.VoteTerm, b.VotedFor = v.voteTerm, memberID(value)
	return v.save(b)
}

func (v *voteStore) GetUint64(key []byte) (uint64, error) {
	switch string(key) {
	case keyTerm:
		return v.ballot.Term, nil
	case keyVoteTerm:
		return v.ballot.VoteTerm, nil
	default:
		return 0, unknownKey(key)
	}
}

func (v *voteStore) Get(key []byte) ([]byte, error) {
	if string(key) != keyVotedFor {
		return nil, unknownKey(key)
	}
	if v.ballot.VotedFor == "" {
		return nil, nil
	}
	return []byte(v.ballot.VotedFor), nil
}

func unknownKey(key []byte) error { return fmt.Errorf("no place for Raft's setting %q", key) }

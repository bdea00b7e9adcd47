package consensus

import (
	"fmt"
	"sync/atomic"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/store"
)

// Ballot is what a member must never forget about a group. It outlives the log.
type Ballot struct {
	Term     uint64    `codec:"term"`
	VoteTerm uint64    `codec:"vote_term"`
	VotedFor member.ID `codec:"voted_for"`
	// DroppedAt is the index as of which the member last gave up its log of this
	// Era, or Retired if it gave up that of an earlier one.
	DroppedAt uint64 `codec:"dropped_at"`
	Era       uint64 `codec:"era"`
}

// Retired is no index of any log, since each starts after it.
const Retired = 1

// Forgot reports whether the member has given up a log of the era or of a later
// one, and with it whatever it had acknowledged there.
func (b Ballot) Forgot(era uint64) bool {
	// No era is before the first, so there the mark stands for a log of its own.
	return b.Era > era || b.Era == era && (b.DroppedAt > Retired || era == 0 && b.DroppedAt == Retired)
}

// LoadBallot returns the ballot of a group whose Node is not running.
func LoadBallot(v store.View, group keyspace.Point) (b Ballot, err error) {
	_, err = v.Load(store.Votes.Group(group), &b)
	return b, err
}

// Erase deletes the log of a stopped Node, and notes that in its ballot.
func (n *Node) Erase(batch *store.Batch, era, droppedAt uint64) {
	b := n.votes.ballot
	b.Era, b.DroppedAt = era, droppedAt
	batch.Save(n.votes.key, &b)
	batch.DeleteSpan(store.Under(store.Log.Group(n.cfg.Line.Group)))
}

// The keys under which Raft reads and writes its stable state.
const (
	keyTerm     = "CurrentTerm"
	keyVoteTerm = "LastVoteTerm"
	keyVotedFor = "LastVoteCand"
)

// voteStore is one group's raft.StableStore. Only Raft's main goroutine changes it
// while the instance runs.
//
// Raft writes a vote in three steps: the term, the vote's term, the candidate. A
// crash between the last two would turn the previous vote into one of the new term,
// and a sync for each makes elections overrun on slow disks. So a vote is one record
// and one synced write, and a term alone is synced only when settle needs it.
type voteStore struct {
	store    *store.Store
	key      []byte
	fail     func(error)
	ballot   Ballot
	voteTerm uint64

	// entered is the latest term in the store, and settled one that is on the disk.
	entered, settled atomic.Uint64
	cast             lastVote
}

func openVotes(s *store.Store, group keyspace.Point, fail func(error)) (v *voteStore, err error) {
	v = &voteStore{store: s, key: store.Votes.Group(group), fail: fail}
	v.ballot, err = LoadBallot(s.View, group)
	return v, err
}

// enter has no error, since Raft would panic at one. It halts the Node instead.
func (v *voteStore) enter(term uint64) {
	if term != v.ballot.Term {
		v.ballot.Term = term
		if err := v.store.Write(store.Buffered, func(b *store.Batch) error {
			b.Save(v.key, &v.ballot)
			return nil
		}); err != nil {
			v.fail(fmt.Errorf("save the term: %w", err))
		}
	}
	v.entered.Store(term)
}

// settle returns once the current term is on the disk.
func (v *voteStore) settle() error {
	term := v.entered.Load()
	if v.settled.Load() >= term {
		return nil
	}
	if err := v.store.Sync(); err != nil {
		v.fail(fmt.Errorf("sync the term: %w", err))
		return err
	}
	v.settled.Store(term)
	return nil
}

func (v *voteStore) vote(term uint64, candidate member.ID) error {
	defer v.cast.begin(term)()
	b := v.ballot
	b.Term, b.VoteTerm, b.VotedFor = max(b.Term, term), term, candidate
	if err := v.store.Save(v.key, &b); err != nil {
		v.fail(fmt.Errorf("save a vote: %w", err))
		return err
	}
	v.ballot = b
	v.settled.Store(b.Term)
	return nil
}

func (v *voteStore) SetUint64(key []byte, value uint64) error {
	switch string(key) {
	case keyTerm:
		v.enter(value)
	case keyVoteTerm:
		v.voteTerm = value
	default:
		return unknownKey(key)
	}
	return nil
}

func (v *voteStore) Set(key, value []byte) error {
	if string(key) != keyVotedFor {
		return unknownKey(key)
	}
	return v.vote(v.voteTerm, member.ID(value))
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

package adaptive

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// replicaKey is the thesis's formula 4.1. Ordinals start at 1.
func replicaKey(document protocol.Key, ordinal int) protocol.Key {
	if ordinal == 1 {
		return document
	}
	var input [12]byte
	binary.BigEndian.PutUint64(input[:], uint64(document))
	binary.BigEndian.PutUint32(input[8:], uint32(ordinal))
	return keyspace.Hash(sha256.Sum256(input[:])).Point()
}

// storage holds a peer's replicas in slices, whose order repeats from run to
// run and which allow a random draw.
type storage struct {
	keys   []protocol.Key
	tuples []tuple // each with the age that it had at time zero
	index  map[protocol.Key]int32
}

func (s *storage) at(i int, now time.Duration) tuple {
	t := s.tuples[i]
	t.Age += now
	return t
}

func (s *storage) get(key protocol.Key, now time.Duration) (tuple, bool) {
	i, ok := s.index[key]
	if !ok {
		return tuple{}, false
	}
	return s.at(int(i), now), true
}

func (s *storage) put(key protocol.Key, t tuple, now time.Duration) {
	t.Age -= now
	if i, ok := s.index[key]; ok {
		s.tuples[i] = t
		return
	}
	s.index[key] = int32(len(s.keys))
	s.keys, s.tuples = append(s.keys, key), append(s.tuples, t)
}

// remove drops a replica, unless it has passed the given version: one may have
// arrived while the caller was blocked. The last replica takes its place.
func (s *storage) remove(key protocol.Key, version uint64) {
	i, ok := s.index[key]
	if !ok || s.tuples[i].Version > version {
		return
	}
	last := len(s.keys) - 1
	s.keys[i], s.tuples[i] = s.keys[last], s.tuples[last]
	s.index[s.keys[i]] = i
	s.tuples[last] = tuple{}
	s.keys, s.tuples = s.keys[:last], s.tuples[:last]
	delete(s.index, key)
}

// Package baseline holds the protocols that the CTRM paper compares or prints:
// BRK, UMS, and UCT as in its figure 3. Each is written against package
// protocol, and does not know whether its network is simulated or live.
//
// The paper describes BRK and UMS in a few sentences. Where it leaves a choice,
// they get the one that serves them best, and a comment says so.
package baseline

import (
	"maps"
	"slices"
	"strconv"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// Config is what the baselines have in common.
type Config struct {
	// Replicas is the number of replicas of each document.
	Replicas int
	// Witness may be nil.
	Witness protocol.Witness
}

func replicaKey(document string, i int) protocol.Key {
	return protocol.KeyOf(document + "\x00" + strconv.Itoa(i))
}

// item is what a DHT keeps under a key.
type item struct {
	Key   protocol.Key
	Value protocol.Value
	// Counter marks a counter of timestamps, which is no replica.
	Counter bool
}

type (
	// get is answered with a protocol.Value, whose version is 0 if there is none.
	get struct{ Key protocol.Key }
	// handOver passes items to the peer that has become responsible for them.
	handOver struct{ Items []item }
)

// shelf is the storage of a plain DHT, on which BRK and UMS build: an item
// moves when a peer joins or leaves, and is out of reach when its peer fails.
type shelf struct {
	Config
	node  protocol.Node
	items map[protocol.Key]item
}

func newShelf(cfg Config, n protocol.Node) shelf { return shelf{Config: cfg, node: n} }

// keep stores an item unless one of the same or a later version is there.
func (s *shelf) keep(it item) bool {
	if old, ok := s.items[it.Key]; ok && old.Value.Version >= it.Value.Version {
		return false
	}
	if s.items == nil {
		s.items = map[protocol.Key]item{}
	}
	s.items[it.Key] = it
	return true
}

func (s *shelf) Handle(_ protocol.Peer, request any) any {
	switch m := request.(type) {
	case get:
		return s.items[m.Key].Value
	case handOver:
		for _, it := range m.Items {
			s.keep(it)
		}
	}
	return nil
}

func (s *shelf) Start() { s.move(s.node.Nearest) }

func (s *shelf) NeighbourChanged(c protocol.Change) {
	if c.Online {
		s.move(s.node.Nearest)
	}
}

func (s *shelf) Leave() {
	if near := s.node.Neighbours(); len(near) > 0 {
		s.move(func(key protocol.Key) protocol.Peer { return protocol.NearestOf(key, near[0], near) })
	}
}

// move hands each item to its heir, in one message for each heir.
func (s *shelf) move(heirOf func(protocol.Key) protocol.Peer) {
	due := map[protocol.Peer][]item{}
	for _, key := range slices.Sorted(maps.Keys(s.items)) {
		if heir := heirOf(key); heir != s.node.Self() {
			due[heir] = append(due[heir], s.items[key])
		}
	}
	heirs := slices.Sorted(maps.Keys(due))
	s.node.Parallel(len(heirs), func(i int) {
		if _, err := s.node.Call(heirs[i], handOver{due[heirs[i]]}); err != nil {
			return
		}
		for _, it := range due[heirs[i]] {
			if s.items[it.Key].Value.Version == it.Value.Version {
				delete(s.items, it.Key)
			}
		}
	})
}

func (s *shelf) Stored() (n int) {
	for _, it := range s.items {
		if !it.Counter {
			n++
		}
	}
	return n
}

// fetch returns one replica, or a version of 0.
func (s *shelf) fetch(document string, i int) protocol.Value {
	key := replicaKey(document, i)
	reply, _, _ := s.node.CallKey(key, get{key})
	v, _ := reply.(protocol.Value)
	return v
}

// fetchAll reads all replicas at once. It returns them in the order of their
// keys, and the first to arrive of those with the highest version.
func (s *shelf) fetchAll(document string) (all []protocol.Value, latest protocol.Value) {
	all = make([]protocol.Value, s.Replicas)
	s.node.Parallel(s.Replicas, func(i int) {
		if all[i] = s.fetch(document, i); all[i].Version > latest.Version {
			latest = all[i]
		}
	})
	return all, latest
}

func found(v protocol.Value) (protocol.Value, error) {
	if v.Version == 0 {
		return v, protocol.ErrNotFound
	}
	return v, nil
}

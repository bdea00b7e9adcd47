package baseline

import (
	"maps"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// UMS keeps a replica under each of several keys, and a counter of timestamps
// under one more. An update takes a timestamp and writes all replicas. A read
// asks for the latest timestamp, and fetches replicas until one has it.
func UMS(cfg Config) protocol.Definition {
	return protocol.Definition{
		Name:     "ums",
		Messages: []any{get{}, handOver{}, stamp{}, put{}, protocol.Value{}},
		New:      func(n protocol.Node) protocol.Protocol { return &ums{newShelf(cfg, n)} },
	}
}

type (
	// stamp is answered with the latest timestamp, or with a new one for Next.
	stamp struct {
		Document string
		Next     bool
	}
	put struct {
		Key      protocol.Key
		Document string
		Value    protocol.Value
	}
)

type ums struct{ shelf }

func counterKey(document string) protocol.Key { return protocol.KeyOf(document) }

// timestamp asks the counter, and meanwhile locates the first replicas: the
// lookups need not wait for the answer.
func (u *ums) timestamp(m stamp, replicas int) (timestamp uint64, err error) {
	u.node.Parallel(1+replicas, func(i int) {
		if i > 0 {
			u.node.Locate(replicaKey(m.Document, i-1), false)
			return
		}
		var reply any
		if reply, _, err = u.node.CallKey(counterKey(m.Document), m); err == nil {
			timestamp = reply.(protocol.Value).Version
		}
	})
	return timestamp, err
}

func (u *ums) Update(document string, data []byte) (uint64, error) {
	timestamp, err := u.timestamp(stamp{document, true}, u.Replicas)
	if err != nil {
		return 0, protocol.ErrFailed
	}
	outcome := protocol.ErrFailed
	u.node.Parallel(u.Replicas, func(i int) {
		key := replicaKey(document, i)
		if _, _, err := u.node.CallKey(key, put{key, document, protocol.Value{Data: data, Version: timestamp}}); err == nil {
			outcome = nil
		}
	})
	return timestamp, outcome
}

func (u *ums) Read(document string) (protocol.Value, error) {
	timestamp, err := u.timestamp(stamp{Document: document}, 1)
	var latest protocol.Value
	for i := range u.Replicas {
		if v := u.fetch(document, i); v.Version > latest.Version {
			latest = v
		}
		if err == nil && latest.Version >= max(timestamp, 1) {
			break
		}
	}
	return found(latest)
}

func (u *ums) Handle(from protocol.Peer, request any) any {
	switch m := request.(type) {
	case put:
		u.keep(item{Key: m.Key, Value: m.Value})
		u.Witness.Saw(m.Document, m.Value)
		return nil
	case stamp:
		return protocol.Value{Version: u.count(m)}
	default:
		return u.shelf.Handle(from, request)
	}
}

// count serves a counter. One that was not handed over starts from the highest
// timestamp among the replicas. Skipping ahead would guard against repeats, but
// would make a gap at every failure, and continuity is what UMS is judged on.
func (u *ums) count(m stamp) uint64 {
	counter := item{Key: counterKey(m.Document), Counter: true}
	if _, ok := u.items[counter.Key]; !ok {
		_, latest := u.fetchAll(m.Document)
		counter.Value.Version = latest.Version
		u.keep(counter)
	}
	counter = u.items[counter.Key]
	if m.Next {
		counter.Value.Version++
		u.keep(counter)
	}
	return counter.Value.Version
}

// Start drops the counters, which others have moved on while this peer was away.
func (u *ums) Start() {
	maps.DeleteFunc(u.items, func(_ protocol.Key, it item) bool { return it.Counter })
	u.shelf.Start()
}

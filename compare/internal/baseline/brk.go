package baseline

import (
	"slices"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// BRK keeps a replica under each of several keys. A holder counts its replica's
// version up at each update, and a read fetches all replicas for the highest.
// Concurrent updates can leave different data under one version, and a reader
// then takes the first that arrives.
func BRK(cfg Config) protocol.Definition { return brkDefinition("brk", cfg, false) }

// OrderedBRK is BRK with a rule that the paper does not give it: of equal
// versions, readers take the one under the first key.
func OrderedBRK(cfg Config) protocol.Definition { return brkDefinition("brk-ordered", cfg, true) }

func brkDefinition(name string, cfg Config, ordered bool) protocol.Definition {
	return protocol.Definition{
		Name:     name,
		Messages: []any{get{}, handOver{}, overwrite{}, protocol.Value{}},
		New:      func(n protocol.Node) protocol.Protocol { return &brk{newShelf(cfg, n), ordered} },
	}
}

// overwrite replaces a replica, and is answered with the version that it got.
type overwrite struct {
	Key      protocol.Key
	Document string
	Data     []byte
}

type brk struct {
	shelf
	ordered bool
}

func (b *brk) Update(document string, data []byte) (uint64, error) {
	versions, holders := make([]uint64, b.Replicas), make([]protocol.Peer, b.Replicas)
	b.node.Parallel(b.Replicas, func(i int) {
		key := replicaKey(document, i)
		if reply, holder, err := b.node.CallKey(key, overwrite{key, document, data}); err == nil {
			versions[i], holders[i] = reply.(protocol.Value).Version, holder
		}
	})
	latest := slices.Max(versions)
	if latest == 0 {
		return 0, protocol.ErrFailed
	}
	// A holder that has missed updates would count behind for ever, and lose
	// to older data. Telling it costs nothing while all holders agree.
	for i, version := range versions {
		if version != 0 && version < latest {
			b.node.Send(holders[i], handOver{[]item{{Key: replicaKey(document, i), Value: protocol.Value{Data: data, Version: latest}}}})
		}
	}
	return latest, nil
}

func (b *brk) Read(document string) (protocol.Value, error) {
	all, latest := b.fetchAll(document)
	if b.ordered {
		latest = all[slices.IndexFunc(all, func(v protocol.Value) bool { return v.Version == latest.Version })]
	}
	return found(latest)
}

func (b *brk) Handle(from protocol.Peer, request any) any {
	m, ok := request.(overwrite)
	if !ok {
		return b.shelf.Handle(from, request)
	}
	v := protocol.Value{Data: m.Data, Version: b.items[m.Key].Value.Version + 1}
	b.keep(item{Key: m.Key, Value: v})
	b.Witness.Saw(m.Document, v)
	return protocol.Value{Version: v.Version}
}

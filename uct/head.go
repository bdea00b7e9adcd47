package uct

import (
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/doctype"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// head is the record of one name. It is never removed, so that the name's
// timestamps are never reused. Base ≤ Trimmed ≤ Timestamp.
type head struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	// Type is empty while the name has no document.
	Type api.Type
	// Timestamp is the counter: the timestamp of the latest patch.
	Timestamp uint64
	// Trimmed is the last timestamp whose patch is gone.
	Trimmed uint64
	// Base is the counter at the last delete, when the content was as new.
	Base uint64
	// Debt is the cost of replaying the patches since the last checkpoint.
	Debt uint64

	HasSnapshot bool
	SnapshotAt  uint64

	// KeysUntil is the first generation in which the name has no update key,
	// and HasResolved says whether any was resolved. They spare look-ups.
	KeysUntil   uint64
	HasResolved bool
}

// document is a name with its head.
type document struct {
	name string
	hash keyspace.Hash
	head
}

func loadDocument(v store.View, name string, hash keyspace.Hash) (document, error) {
	d := document{name: name, hash: hash}
	_, err := v.Load(store.Heads.Doc(hash), &d.head)
	return d, err
}

func (d *document) exists() bool { return d.Type != "" }

func (d *document) mustExist() error {
	switch {
	case d.exists():
		return nil
	case d.Timestamp > 0:
		return api.Errorf(api.NotFound, "document %q was deleted at timestamp %d; an update creates it again", d.name, d.Timestamp)
	default:
		return api.Errorf(api.NotFound, "there is no document %q; its first update creates it", d.name)
	}
}

// mustHaveReached refuses a timestamp that has not been issued.
func (d *document) mustHaveReached(timestamp uint64) error {
	if err := d.mustExist(); err != nil || timestamp <= d.Timestamp {
		return err
	}
	return api.Errorf(api.Invalid, "document %q has no timestamp %d yet; its latest is %d", d.name, timestamp, d.Timestamp)
}

// mustKeepAfter refuses a timestamp that the stored patches do not follow.
func (d *document) mustKeepAfter(timestamp uint64) error {
	if timestamp >= d.Trimmed {
		return nil
	}
	err := api.Errorf(api.Trimmed, "the patches of %q up to timestamp %d are gone; start from %[2]d or later, with its content or snapshot", d.name, d.Trimmed)
	err.Trimmed = d.Trimmed
	return err
}

func (d *document) mustBeLog() error {
	if err := d.mustExist(); err != nil || d.Type == api.Log {
		return err
	}
	return api.Errorf(api.WrongType, "%q is a %s document and only a log has snapshots; read its content instead", d.name, d.Type)
}

func (d *document) conflict(format string, args ...any) error {
	err := api.Errorf(api.Conflict, format, args...)
	err.Timestamp = d.Timestamp
	return err
}

func kindOf(t api.Type) (doctype.Type, error) {
	kind, ok := doctype.For(t)
	if !ok {
		return nil, fmt.Errorf("this version knows no document type %q", t)
	}
	return kind, nil
}

// headCache keeps the heads that were used lately. When the young half is full
// it replaces the old half, which bounds the cache with no work per entry.
type headCache struct{ young, old map[keyspace.Hash]head }

const headCacheHalf = 8192

func (c *headCache) get(hash keyspace.Hash) (head, bool) {
	h, ok := c.young[hash]
	if !ok {
		h, ok = c.old[hash]
	}
	return h, ok
}

func (c *headCache) put(hash keyspace.Hash, h head) {
	if c.young == nil || len(c.young) >= headCacheHalf {
		c.young, c.old = map[keyspace.Hash]head{}, c.young
	}
	c.young[hash] = h
}

// Pack implements wire.Packer.
func (h *head) Pack(dst []byte) []byte {
	dst = wire.AppendString(wire.Array.Append(dst, 9), string(h.Type))
	for _, n := range []uint64{h.Timestamp, h.Trimmed, h.Base, h.Debt} {
		dst = wire.Uint.Append(dst, n)
	}
	dst = wire.Uint.Append(wire.Uint.Append(wire.AppendBool(dst, h.HasSnapshot), h.SnapshotAt), h.KeysUntil)
	return wire.AppendBool(dst, h.HasResolved)
}

// Unpack implements wire.Shortcut.
func (h *head) Unpack(data []byte) (rest []byte, ok bool) {
	u := wire.Unpacker{Rest: data}
	u.Array(9)
	read := head{
		Type: api.Type(u.Text()), Timestamp: u.Uint(), Trimmed: u.Uint(), Base: u.Uint(), Debt: u.Uint(),
		HasSnapshot: u.Bool(), SnapshotAt: u.Uint(), KeysUntil: u.Uint(), HasResolved: u.Bool(),
	}
	if !u.Failed {
		*h = read
	}
	return u.Rest, !u.Failed
}

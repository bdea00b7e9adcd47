package model

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/uct"
)

type member struct {
	peer  protocol.Peer
	voter bool
}

// command is an update, with the key that makes its retries safe.
type command struct {
	document, key string
	data          []byte
}

// entry is an entry of a log and, through prev, the whole log up to it. Entries
// never change, so logs share them, and two logs agree up to an index exactly
// if they have the same entry there.
type entry struct {
	prev        *entry
	term, index uint64
	// prefix and members are the group's once this entry is applied, and epoch
	// is the index at which either last changed.
	prefix  keyspace.Prefix
	members []member
	epoch   uint64

	command *command
	// sibling is set in a split: it is the first entry of the 1 half.
	sibling *entry
}

// next returns an entry that follows e and changes nothing.
func (e *entry) next(term uint64) *entry {
	return &entry{prev: e, term: term, index: e.index + 1, prefix: e.prefix, members: e.members, epoch: e.epoch}
}

// at returns the entry with an index, or the first or last of the log.
func (e *entry) at(index uint64) *entry {
	for e.index > index && e.prev != nil {
		e = e.prev
	}
	return e
}

func (e *entry) holds(other *entry) bool { return e.at(other.index) == other }

// since returns the entries after an index, in order.
func (e *entry) since(index uint64) (entries []*entry) {
	for ; e != nil && e.index > index; e = e.prev {
		entries = append(entries, e)
	}
	slices.Reverse(entries)
	return entries
}

// compare orders logs by how up to date they are.
func (e *entry) compare(other *entry) int {
	return cmp.Or(cmp.Compare(e.term, other.term), cmp.Compare(e.index, other.index))
}

func (e *entry) has(p protocol.Peer) bool {
	return slices.ContainsFunc(e.members, func(m member) bool { return m.peer == p })
}

func (e *entry) votes(p protocol.Peer) bool { return slices.Contains(e.members, member{p, true}) }

func (e *entry) voters() (voters []protocol.Peer) {
	for _, m := range e.members {
		if m.voter {
			voters = append(voters, m.peer)
		}
	}
	return voters
}

func (e *entry) describe(term uint64, responsible protocol.Peer) *descriptor {
	return &descriptor{prefix: e.prefix, term: term, epoch: e.epoch, responsible: responsible, members: e.members}
}

// outcome is what applying a command came to.
type outcome struct {
	timestamp uint64
	// outside says that the document has moved to another group.
	outside bool
}

// documents is one replica's state machine.
type documents struct {
	cluster *Cluster
	// space starts its names in the shared store. The halves of a split keep it,
	// as they keep their store in the product.
	space   string
	machine uct.Machine
	state   state.Documents
	// points has the place of each document.
	points []keyspace.Point
}

func (c *Cluster) newDocuments() *documents {
	c.replicas++
	return &documents{cluster: c, space: fmt.Sprint(c.replicas, "/")}
}

func (d *documents) apply(e *entry) (result outcome) {
	c := e.command
	// The machine's own check of the prefix would hash the longer name.
	if !e.prefix.Contains(protocol.KeyOf(c.document)) {
		return outcome{outside: true}
	}
	req := UpdateRequest(d.space+c.document, c.data)
	req.Key = c.key
	err := d.cluster.store.Write(store.Buffered, func(b *store.Batch) error {
		outcomes, err := d.machine.Apply(b, &d.state, 0, uct.Encode(req))
		if err == nil {
			err = outcomes[0].Err
		}
		if err == nil {
			result.timestamp = outcomes[0].Response.Last
		}
		return err
	})
	if err != nil {
		d.cluster.fault = errors.Join(d.cluster.fault, err)
		return result
	}
	if point := protocol.KeyOf(c.document); !slices.Contains(d.points, point) {
		d.points = append(d.points, point)
	}
	d.cluster.Witness.Saw(c.document, protocol.Value{Data: c.data, Version: result.timestamp})
	return result
}

func (d *documents) read(document string) (*api.Response, error) {
	return uct.Read(d.cluster.store.View, keyspace.Prefix{}, ReadRequest(d.space+document))
}

func (d *documents) count(p keyspace.Prefix) (n int) {
	for _, point := range d.points {
		if p.Contains(point) {
			n++
		}
	}
	return n
}

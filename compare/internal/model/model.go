// Package model is CTRM for the simulator, message by message. The state machine
// (package uct) and the placement rules are the product's own. Raft, the router
// and the directory are written afresh here, with the product's messages, timers
// and retries: the calibration suite holds the two against each other, and a
// change to what the product sends belongs here too.
//
// It leaves out the time of disks, the cutting of logs, audits, the setting up
// of connections, and the sharing of one entry or one round by several requests.
// A peer takes a replica for which it has no room, and sheds it a second later.
// A network begins settled, with its groups split and on the closest peers.
package model

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/store"
)

// Name is CTRM's name in results.
const Name = "ctrm"

// Config describes a cluster.
type Config struct {
	// Replicas is r.
	Replicas int
	// Documents, if set, are the only ones that will be used. Groups that own
	// none of them are not run, which spares a large network their idle traffic.
	Documents []string
	// Young keeps the DHT records of the groups that have split, as in the first
	// 48 hours after a split. A cold request may read them all.
	Young bool
	// Witness may be nil.
	Witness protocol.Witness
	Placement
}

// Placement says how groups choose their members. In the zero value they take
// the closest, and peers tell nothing of themselves.
type Placement struct {
	// Policy, Target and MaxReplicas are as in state.Settings.
	Policy      string
	Target      float64
	MaxReplicas int
	// Characters describes the peers, by their numbers. With it, Day is the length
	// of their day, and Start their time since a midnight when the simulation begins.
	Characters func(peer int) Character
	Day, Start time.Duration
}

// Cluster is the model's state for one simulation. All its first peers must
// begin online.
type Cluster struct {
	Config
	points []keyspace.Point // of Documents
	// store serves all replicas, each under names of its own.
	store    *store.Store
	replicas int // made so far
	fault    error

	hosts    map[protocol.Peer]*host
	founders []*host // until they are settled
	settled  bool
}

// New returns a cluster, which must be closed.
func New(cfg Config) (*Cluster, error) {
	db, err := store.Open(vfs.NewMem(), "store", zap.NewNop())
	if err != nil {
		return nil, err
	}
	c := &Cluster{Config: cfg, store: db, hosts: map[protocol.Peer]*host{}}
	for _, name := range cfg.Documents {
		c.points = append(c.points, protocol.KeyOf(name))
	}
	return c, nil
}

// Close frees the store, and returns any fault of the state machine.
func (c *Cluster) Close() error { return errors.Join(c.fault, c.store.Close()) }

// Definition returns the protocol. It runs only in the simulator.
func (c *Cluster) Definition() protocol.Definition {
	return protocol.Definition{Name: Name, New: func(n protocol.Node) protocol.Protocol {
		h := &host{cluster: c, node: n.(sim.Node), self: n.Self()}
		if c.Characters != nil {
			h.Character = c.Characters(len(c.hosts))
		}
		c.hosts[h.self] = h
		if !c.settled {
			c.founders = append(c.founders, h)
		}
		return h
	}}
}

func (c *Cluster) runs(p keyspace.Prefix) bool {
	return c.Documents == nil || slices.ContainsFunc(c.points, p.Contains)
}

// settle gives the first peers the groups that the placement rules lead to.
func (c *Cluster) settle() {
	if c.settled {
		return
	}
	c.settled = true
	peers := make([]protocol.Peer, len(c.founders))
	for i, h := range c.founders {
		peers[i] = h.self
	}
	slices.Sort(peers)
	c.settleUnder(keyspace.Prefix{}, peers)
	c.founders = nil
}

func (c *Cluster) settleUnder(prefix keyspace.Prefix, sorted []protocol.Peer) {
	if !c.runs(prefix) {
		return
	}
	near := asPlaced(nearestOf(sorted, prefix.Anchor, 2*c.Replicas))
	first := &entry{term: 1, index: 1, prefix: prefix, epoch: 1}
	for _, p := range (placement.Closest{}).Choose(placement.Group{Prefix: prefix}, near, c.Replicas) {
		first.members = append(first.members, member{p.Point, true})
	}
	leader := c.hosts[first.members[0].peer]
	desc := first.describe(1, leader.self)
	splits := placement.ShouldSplit(prefix, near, c.Replicas, placement.OverlaySize(leader.self, leader.node.Known()))
	if !splits || c.Young {
		for _, p := range nearestOf(sorted, recordKey(prefix), protocol.Neighbourhood) {
			c.hosts[p].keepRecord(desc)
		}
	}
	if splits {
		low, high := prefix.Halves()
		c.settleUnder(low, sorted)
		c.settleUnder(high, sorted)
		return
	}
	for _, m := range first.members {
		r := c.hosts[m.peer].found(first)
		r.term, r.leader, r.settled = 1, leader.self, true
		r.host.directory.learn(desc)
	}
	// A peer learns of the group around its own place when it reports ready.
	for _, p := range within(sorted, prefix) {
		c.hosts[p].directory.learn(desc)
	}
}

func within(sorted []protocol.Peer, p keyspace.Prefix) []protocol.Peer {
	from, _ := slices.BinarySearch(sorted, p.Anchor)
	to, last := slices.BinarySearch(sorted, p.Last())
	if last {
		to++
	}
	return sorted[from:to]
}

// nearestOf returns the n of the sorted peers that are nearest to a key.
func nearestOf(sorted []protocol.Peer, key protocol.Key, n int) []protocol.Peer {
	length := uint8(64)
	for length > 0 && len(within(sorted, keyspace.PrefixOf(key, length))) < n {
		length--
	}
	return closest(slices.Clone(within(sorted, keyspace.PrefixOf(key, length))), key, n)
}

// UpdateRequest returns the request by which the comparison updates a document,
// here and on live peers: a JSON Patch that replaces its one member.
func UpdateRequest(document string, data []byte) *api.Request {
	value, _ := json.Marshal(data) // bytes always encode
	patch := fmt.Appendf(nil, `[{"op":"add","path":"/data","value":%s}]`, value)
	return &api.Request{Op: api.OpUpdate, Name: document, Type: api.JSON, Patches: [][]byte{patch}}
}

// ReadRequest returns the request for a linearizable read.
func ReadRequest(document string) *api.Request { return &api.Request{Op: api.OpGet, Name: document} }

// ValueOf returns the outcome of a ReadRequest.
func ValueOf(resp *api.Response, err error) (protocol.Value, error) {
	if api.CodeOf(err) == api.NotFound {
		return protocol.Value{}, protocol.ErrNotFound
	}
	var content struct{ Data []byte }
	if err == nil {
		err = json.Unmarshal(resp.Data, &content)
	}
	if err != nil {
		return protocol.Value{}, fmt.Errorf("%w: %w", protocol.ErrFailed, err)
	}
	return protocol.Value{Data: content.Data, Version: resp.Timestamp}, nil
}

package model

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/internal/keyspace"
)

// The product's settings, from package directory.
const (
	askPause      = 20 * time.Millisecond
	lookupAfter   = 500 * time.Millisecond
	lookupTimeout = 2 * time.Second
	lookupPause   = 250 * time.Millisecond
	doubtExpiry   = 2 * time.Second
	nearPeers     = 8
	nearPatience  = time.Second
	maxBlindDepth = 16
	maxMisses     = 3
)

// directory is a peer's cache of descriptors.
type directory struct {
	known   map[keyspace.Prefix]*descriptor
	deepest uint8
	doubts  map[keyspace.Prefix]*doubt
	changed news
}

type doubt struct {
	about           *descriptor
	first, last     time.Duration
	asking, looking bool
}

// Forget leaves the peer knowing only the groups that it is a member of.
func (h *host) Forget() {
	h.directory.known, h.directory.deepest = nil, 0
	for _, r := range h.replicas {
		r.publishLocally()
	}
}

func (d *directory) find(p keyspace.Point) *descriptor {
	for length := int(d.deepest); length >= 0; length-- {
		if desc := d.known[keyspace.PrefixOf(p, uint8(length))]; desc != nil {
			return desc
		}
	}
	return nil
}

func (d *directory) learn(desc *descriptor) {
	if desc == nil {
		return
	}
	merged := *desc
	if old := d.known[desc.prefix]; old != nil {
		newLeader := desc.responsible != nobody && (desc.term > old.term || old.responsible == nobody)
		if !newLeader && desc.epoch <= old.epoch {
			return
		}
		if !newLeader {
			merged.term, merged.responsible = old.term, old.responsible
		}
		if desc.epoch < old.epoch {
			merged.epoch, merged.members = old.epoch, old.members
		}
	}
	if d.known == nil {
		d.known = map[keyspace.Prefix]*descriptor{}
	}
	d.known[desc.prefix], d.deepest = new(merged), max(d.deepest, desc.prefix.Len)
	d.changed.fire()
}

// question asks the members of a point's group for news. After a failure it
// may also go to the DHT.
func (h *host) question(p keyspace.Point, failed bool) {
	d, now := &h.directory, h.node.Now()
	area := keyspace.PrefixOf(p, d.deepest)
	if d.doubts == nil {
		d.doubts = map[keyspace.Prefix]*doubt{}
	}
	if d.doubts[area] == nil {
		d.doubts[area] = &doubt{last: now - 2*doubtExpiry}
	}
	run, desc := d.doubts[area], d.find(p)
	if desc != nil {
		h.unlessBusy(&run.asking, askPause, func() { h.ask(p, desc.holders(), askPause) })
	}
	if !failed {
		return
	}
	if run.about != desc || now-run.last > doubtExpiry {
		run.about, run.first = desc, now
	}
	if run.last = now; desc == nil || now-run.first >= lookupAfter {
		h.unlessBusy(&run.looking, lookupPause, func() { h.lookUp(p) })
	}
}

func (h *host) unlessBusy(busy *bool, pause time.Duration, work func()) {
	if !*busy {
		*busy = true
		h.node.Go(func() {
			work()
			h.node.Sleep(pause)
			*busy = false
		})
	}
}

func (d *descriptor) holders() (peers []protocol.Peer) {
	for _, m := range d.members {
		peers = append(peers, m.peer)
	}
	if d.responsible != nobody && !slices.Contains(peers, d.responsible) {
		peers = append(peers, d.responsible)
	}
	return peers
}

func (h *host) ask(p keyspace.Point, peers []protocol.Peer, patience time.Duration) {
	done := h.node.NewSignal()
	h.node.Go(func() {
		h.node.Parallel(len(peers), func(i int) {
			if reply, err := h.node.Call(peers[i], where{p}); err == nil {
				h.directory.learn(reply.(*descriptor))
			}
		})
		done.Fire()
	})
	done.Wait(patience)
}

// lookUp asks the peers near a point. If they have said nothing new by the end
// of its patience, it reads the records from the prefix at hand downwards.
func (h *host) lookUp(p keyspace.Point) {
	before := h.directory.find(p)
	near := h.node.LookupWithin(p, lookupTimeout)
	if h.ask(p, near[:min(len(near), nearPeers)], nearPatience); h.directory.find(p) != before {
		return
	}
	length := uint8(0)
	if before != nil {
		length = before.prefix.Len
	}
	for misses := 0; misses < maxMisses && length <= 64; length++ {
		if !h.fetch(keyspace.PrefixOf(p, length)) && (h.directory.find(p) != nil || length >= maxBlindDepth) {
			misses++
		}
	}
}

// introduce gives a descriptor to the peers that a lookup for its group would ask,
// unless the nearest of all is a member.
func (h *host) introduce(desc *descriptor, near []protocol.Peer) {
	members := desc.holders()
	if len(near) == 0 || slices.Contains(members, near[0]) {
		return
	}
	for _, p := range near[:min(len(near), nearPeers)] {
		if !slices.Contains(members, p) {
			h.node.Send(p, introduction{desc})
		}
	}
}

func recordKey(p keyspace.Prefix) protocol.Key { return protocol.KeyOf("group-" + p.String()) }

func (d *descriptor) outranks(other *descriptor) bool {
	return d != nil && (other == nil || d.term+d.epoch >= other.term+other.epoch)
}

func (h *host) keepRecord(desc *descriptor) {
	if h.records == nil {
		h.records = map[keyspace.Prefix]*descriptor{}
	}
	if desc.outranks(h.records[desc.prefix]) {
		h.records[desc.prefix] = desc
	}
}

// fetch reads a record. It travels in the answers of the lookup, so those who
// have answered are not asked again.
func (h *host) fetch(prefix keyspace.Prefix) bool {
	best := h.records[prefix]
	for _, p := range h.node.LookupWithin(recordKey(prefix), lookupTimeout/2) {
		if record := h.cluster.hosts[p].records[prefix]; record.outranks(best) {
			best = record
		}
	}
	h.directory.learn(best)
	return best != nil
}

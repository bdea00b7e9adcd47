// Package lockstep is a network like that of the thesis's own simulator: time
// passes in whole units, and a request reaches the responsible peer at once,
// with no routing. That makes the thesis's hundreds of millions of requests
// affordable. It owns who is online and the count of messages, and tells the
// peers neither.
package lockstep

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/adaptive"
	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

const unit = time.Minute

// Network is a set of peers that run the adaptive protocol. It is not safe for
// concurrent use.
type Network struct {
	// Messages counts requests and replies between different peers.
	Messages [adaptive.Purposes]int64

	nodes  []*node // by rising ID
	online []*node // likewise
	trie   []fork
	root   int32
	now    time.Duration
	rand   *rand.Rand
}

// fork is where the online peers' IDs part. A negative branch is the complement
// of an index into online, and any other an index into trie.
type fork struct {
	bit      uint8
	branches [2]int32
}

// New returns a network of at least one peer, all online. It chooses cfg.Unit.
func New(seed uint64, peers int, cfg adaptive.Config) *Network {
	n := &Network{rand: rand.New(rand.NewPCG(seed, 0))}
	cfg.Unit = unit
	var ids []protocol.Peer
	for len(ids) < peers {
		id := protocol.Peer(n.rand.Uint64())
		if i, taken := slices.BinarySearch(ids, id); !taken {
			ids = slices.Insert(ids, i, id)
		}
	}
	for _, id := range ids {
		d := &node{network: n, id: id, up: true}
		d.peer = adaptive.New(d, cfg)
		n.nodes = append(n.nodes, d)
	}
	n.route()
	return n
}

// Peer returns a peer by its number.
func (n *Network) Peer(i int) *adaptive.Peer { return n.nodes[i].peer }

// Step begins the next time unit with the given peers online, at least one, and
// lets them do their upkeep.
func (n *Network) Step(online []int) {
	n.now += unit
	var stayed, came []*node
	for _, i := range online {
		if d := n.nodes[i]; d.up {
			stayed = append(stayed, d)
		} else {
			came = append(came, d)
		}
	}
	for _, d := range n.online {
		d.up = false
	}
	all := slices.Concat(stayed, came)
	for _, d := range all {
		d.up = true
	}
	n.route()
	for _, d := range came {
		announce(d, stayed)
	}
	// Peers are numbered by ID, which must not decide who acts first.
	n.rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	for _, d := range all {
		if slices.Contains(came, d) {
			d.peer.Join()
		} else {
			d.peer.Tick()
		}
	}
}

// announce tells of a newcomer the peers that share the longest prefix with it.
// It can take keys from no others.
func announce(newcomer *node, others []*node) {
	shared := func(d *node) int { return bits.LeadingZeros64(uint64(d.id ^ newcomer.id)) }
	longest := 0
	for _, d := range others {
		longest = max(longest, shared(d))
	}
	for _, d := range others {
		if shared(d) == longest {
			d.peer.NeighbourChanged(protocol.Change{Peer: newcomer.id, Online: true})
		}
	}
}

func (n *Network) route() {
	n.online, n.trie = n.online[:0], n.trie[:0]
	for _, d := range n.nodes {
		if d.up {
			n.online = append(n.online, d)
		}
	}
	n.root = n.grow(0, len(n.online)-1)
}

func (n *Network) grow(first, last int) int32 {
	if first == last {
		return ^int32(first)
	}
	bit := uint8(bits.Len64(uint64(n.online[first].id^n.online[last].id)) - 1)
	split := first
	for n.online[split].id>>bit&1 == 0 {
		split++
	}
	branches := [2]int32{n.grow(first, split-1), n.grow(split, last)}
	n.trie = append(n.trie, fork{bit, branches})
	return int32(len(n.trie) - 1)
}

func (n *Network) responsible(key protocol.Key) *node {
	at := n.root
	for at >= 0 {
		f := &n.trie[at]
		at = f.branches[key>>(f.bit&63)&1]
	}
	return n.online[^at]
}

// node is one peer's adaptive.DHT.
type node struct {
	network *Network
	id      protocol.Peer
	up      bool
	peer    *adaptive.Peer
}

func (d *node) Self() protocol.Peer                    { return d.id }
func (d *node) Now() time.Duration                     { return d.network.now }
func (d *node) Rand() *rand.Rand                       { return d.network.rand }
func (d *node) Nearest(key protocol.Key) protocol.Peer { return d.network.responsible(key).id }

func (d *node) CallKey(key protocol.Key, request any) (any, protocol.Peer, error) {
	to := d.network.responsible(key)
	if to != d {
		d.network.Messages[adaptive.PurposeOf(request)] += 2
	}
	return to.peer.Handle(d.id, request), to.id, nil
}

func (d *node) Parallel(n int, task func(i int)) {
	for i := range n {
		task(i)
	}
}

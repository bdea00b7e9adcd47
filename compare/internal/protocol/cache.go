package protocol

// Cache is a peer's location cache. It and Dispatch are the part of a Node that
// does not depend on the network, so that both modes cache alike.
type Cache struct{ responsible map[Key]Peer }

// Remembered wraps a request that is sent on the word of a cache.
type Remembered struct {
	Key     Key
	Request any
}

// Moved refuses a Remembered request at a peer that knows of a nearer one.
type Moved struct{ Nearer Peer }

// Forget empties the cache.
func (c *Cache) Forget() { c.responsible = nil }

// Locate implements Node.Locate for n.
func (c *Cache) Locate(n Node, key Key, afresh bool) Peer {
	peer, ok := c.responsible[key]
	if !ok || afresh {
		peer = n.Lookup(key)[0]
		if c.responsible == nil {
			c.responsible = map[Key]Peer{}
		}
		c.responsible[key] = peer
	}
	return peer
}

// CallKey implements Node.CallKey for n.
func (c *Cache) CallKey(n Node, key Key, request any) (any, Peer, error) {
	if peer, ok := c.responsible[key]; ok {
		reply, err := n.Call(peer, Remembered{key, request})
		if _, moved := reply.(Moved); err == nil && !moved {
			return reply, peer, nil
		}
	}
	peer := c.Locate(n, key, true)
	reply, err := n.Call(peer, request)
	return reply, peer, err
}

// Dispatch hands a message that has arrived at n to its protocol.
func Dispatch(n Node, p Protocol, from Peer, request any) any {
	if r, ok := request.(Remembered); ok {
		if nearest := n.Nearest(r.Key); nearest != n.Self() {
			return Moved{nearest}
		}
		request = r.Request
	}
	return p.Handle(from, request)
}

// NearestOf returns the one of first and others that is nearest to a key.
func NearestOf(key Key, first Peer, others []Peer) Peer {
	for _, p := range others {
		if p^key < first^key {
			first = p
		}
	}
	return first
}

package api

// Subprotocol is the WebSocket subprotocol of /v1/connect. A binary message
// holds one or more frames, each a msgpack map, back to back.
const Subprotocol = "ctrm.v1"

// MaxMessage bounds a WebSocket message: the largest payload and its framing.
const MaxMessage = MaxContent + 1<<20

// WatchWindow is the credit with which a watch starts. The peer sends a page
// only while the credit is positive, and each page takes its Cost from it.
const WatchWindow = 1 << 20

// Cost returns the credit that a page of a watch takes, which is 0 for a mere
// sign of life.
func (r *Response) Cost() int { return PageCost(r.Patches) + PageCost(r.Signals) }

// PageCost returns the part of a page's cost that its patches or its signals make.
func PageCost(patches [][]byte) int {
	cost := 0
	for _, p := range patches {
		cost += len(p) + 32
	}
	return cost
}

// ClientFrame starts an operation under an ID that is not in use on the
// connection, or, with no Op, steers the operation that has the ID.
type ClientFrame struct {
	ID uint64 `codec:"id"`
	Request
	// Cancel ends the operation. A write may still take effect.
	Cancel bool `codec:"cancel,omitempty"`
	// Credit returns to a watch the cost of pages that have been consumed.
	Credit uint32 `codec:"credit,omitempty"`
}

// ServerFrame carries either Result or Error. It is the last frame under its
// ID unless More is set, as it is on the pages of a watch.
type ServerFrame struct {
	ID     uint64    `codec:"id"`
	Result *Response `codec:"result,omitempty"`
	Error  *Error    `codec:"error,omitempty"`
	More   bool      `codec:"more,omitempty"`
}

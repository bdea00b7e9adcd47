// Package api holds the vocabulary that every layer shares: requests,
// responses, errors and limits. It knows nothing of how they are transported
// or served. The msgpack field names are the public WebSocket protocol.
package api

import "context"

// Service is what a peer offers to its client-facing protocols.
type Service interface {
	// Do validates and serves any request but a watch. It waits out a
	// failover for a bounded time. Failures are *Error. Do may fill in the
	// request's Key, Call and Attempt, and may keep its byte slices.
	Do(ctx context.Context, req *Request) (*Response, error)

	// Watch gives the watcher consecutive pages of the patches after req.After,
	// until ctx ends, Deliver fails (both errors are returned as they are) or
	// the watch cannot go on (*Error). The first page is delivered as soon as
	// the watch is established and may hold no patch; so may later ones, which
	// come every few seconds as a sign of life.
	Watch(ctx context.Context, req *Request, to Watcher) error

	// Ready returns nil if the peer has joined and can serve, else the reason.
	Ready(ctx context.Context) error
}

// Watcher takes the pages of a watch, one at a time, and must not change them.
type Watcher struct {
	// Deliver runs on the caller's goroutine. The watch reads no further while
	// it blocks.
	Deliver func(*Response) error
	// Offer, if set, may be tried first for a later page, on a goroutine that
	// serves many watchers. It must not block, and reports whether it took the page.
	Offer func(*Response) bool
}

// Op names an operation.
type Op string

// The operations, each with the request fields that it reads and the response
// fields that it sets.
const (
	// OpUpdate: Name, Patches, Type, Structured, Expect → First, Last, Duplicate.
	OpUpdate Op = "update"
	// OpResolve: Name, Key → Committed, First, Last.
	OpResolve Op = "resolve"
	// OpPutSnapshot: Name, At, Data → Timestamp.
	OpPutSnapshot Op = "put_snapshot"
	// OpTrim: Name, Through → Trimmed.
	OpTrim Op = "trim"
	// OpDelete: Name → nothing.
	OpDelete Op = "delete"
	// OpSeed starts a name that was never used as if trimmed at Through:
	// Name, Type (empty for a deleted document), Through, Data (the content) → Trimmed.
	OpSeed Op = "seed"
	// OpGet: Name, At, Stale → Type, Timestamp, Trimmed, Data (the content).
	OpGet Op = "get"
	// OpPatches: Name, After, Limit, Stale → Type, Timestamp, Trimmed, First, Patches.
	OpPatches Op = "patches"
	// OpGetSnapshot: Name, Stale → Timestamp, Data.
	OpGetSnapshot Op = "get_snapshot"
	// OpWatch: Name, After, Seen, Signals → pages as for OpPatches, with Seen,
	// and pages with Signals in place of patches.
	OpWatch Op = "watch"
	// OpSignal: Name, Data → nothing.
	OpSignal Op = "signal"
	// OpListen passes only between peers: Name, Cursor → Signals, Cursor.
	OpListen Op = "listen"
	// OpList: Prefix, Cursor, Limit, Stale, Deleted → Docs, Cursor.
	OpList Op = "list"
	// OpLocate: Name → Group.
	OpLocate Op = "locate"
	// OpStatus: nothing → Status.
	OpStatus Op = "status"
	// OpCluster: nothing → Cluster.
	OpCluster Op = "cluster"
	// OpLeave: nothing → nothing. It takes as long as the hand-over does, and
	// the peer stops after it.
	OpLeave Op = "leave"
	// OpLostGroups: nothing → Recoveries.
	OpLostGroups Op = "lost_groups"
	// OpRecover: Prefix, Keeper, as OpLostGroups gave them → nothing.
	OpRecover Op = "recover"
)

// Writes reports whether the operation goes through a group's log.
func (o Op) Writes() bool {
	switch o {
	case OpUpdate, OpResolve, OpPutSnapshot, OpTrim, OpDelete, OpSeed:
		return true
	default:
		return false
	}
}

// Type is a document's type.
type Type string

// The document types.
const (
	Log  Type = "log"
	Text Type = "text"
	JSON Type = "json"
)

// Request is one operation. Op says which fields count.
type Request struct {
	Op   Op     `codec:"op,omitempty"`
	Name string `codec:"name,omitempty"`

	// Patches holds raw bytes for a log, and JSON text for the other types.
	Patches [][]byte `codec:"patches,omitempty"`
	// Type must match the document's. Empty means the document's own type,
	// or Log for a new document.
	Type Type `codec:"type,omitempty"`
	// Structured says that the patches came as JSON arrays, so they are not
	// meant for a log.
	Structured bool    `codec:"structured,omitempty"`
	Expect     *uint64 `codec:"expect,omitempty"`

	// Key makes a write take effect once. The peer picks one if it is empty.
	Key string `codec:"key,omitempty"`
	// Call is a random non-zero number that all automatic attempts at one
	// write share, and Attempt counts them from 0. Once an attempt has been
	// refused, an earlier one that is still on its way can no longer commit.
	Call    uint64 `codec:"call,omitempty"`
	Attempt uint32 `codec:"attempt,omitempty"`

	At      *uint64 `codec:"at,omitempty"`
	After   uint64  `codec:"after,omitempty"`
	Through uint64  `codec:"through,omitempty"`
	// Limit bounds a page; 0 means DefaultPage, and at most MaxPage count.
	Limit int  `codec:"limit,omitempty"`
	Stale bool `codec:"stale,omitempty"`
	// Seen says that the watcher holds the document as of After, so its
	// deletion must end the watch. A resumed watch repeats the last Seen that
	// it was sent.
	Seen bool `codec:"seen,omitempty"`
	// Signals makes a watch deliver the signals that are sent after its first page.
	Signals bool `codec:"signals,omitempty"`

	Data   []byte `codec:"data,omitempty"`
	Prefix string `codec:"prefix,omitempty"`
	Cursor string `codec:"cursor,omitempty"`
	// Deleted makes a listing include deleted documents, with no Type.
	Deleted bool   `codec:"deleted,omitempty"`
	Keeper  string `codec:"keeper,omitempty"`

	// Hints asks for a Hint with the response to a write that was forwarded.
	Hints bool `codec:"hints,omitempty"`

	// WaitMillis shortens the time for which the peer waits out a failover.
	// 0 and anything above FailoverWait mean FailoverWait.
	WaitMillis uint32 `codec:"wait_ms,omitempty"`
}

// Response is the result of a Request.
type Response struct {
	// First and Last are the timestamps of an update. In a page, First is
	// the timestamp of Patches[0] and the others follow without a gap.
	First     uint64 `codec:"first,omitempty"`
	Last      uint64 `codec:"last,omitempty"`
	Duplicate bool   `codec:"duplicate,omitempty"`
	Committed bool   `codec:"committed,omitempty"`

	Type      Type     `codec:"type,omitempty"`
	Timestamp uint64   `codec:"timestamp,omitempty"`
	Trimmed   uint64   `codec:"trimmed,omitempty"`
	Patches   [][]byte `codec:"patches,omitempty"`
	Seen      bool     `codec:"seen,omitempty"`
	Signals   [][]byte `codec:"signals,omitempty"`
	// Data is a snapshot, or content: UTF-8 for Text, JSON text for JSON,
	// nothing for Log.
	Data []byte `codec:"data,omitempty"`

	Docs   []Doc  `codec:"docs,omitempty"`
	Cursor string `codec:"cursor,omitempty"`

	Group      *Group     `codec:"group,omitempty"`
	Status     *Status    `codec:"status,omitempty"`
	Cluster    *Cluster   `codec:"cluster,omitempty"`
	Recoveries []Recovery `codec:"recoveries,omitempty"`
	Hint       *Hint      `codec:"hint,omitempty"`
}

// Doc is one row of a listing.
type Doc struct {
	Name      string `codec:"name" json:"name"`
	Type      Type   `codec:"type" json:"type"`
	Timestamp uint64 `codec:"timestamp" json:"timestamp"`
}

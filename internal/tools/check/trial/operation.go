package trial

import (
	"fmt"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Two ways for a request to end that are not a peer's answer.
const (
	// Unreachable says that no connection was made, so nothing was sent.
	Unreachable api.Code = "unreachable"
	// NoAnswer says that the connection broke, or the requester gave up.
	NoAnswer api.Code = "no_answer"
)

// Request is what a requester asks of a Path.
type Request struct {
	Op       api.Op   `json:"op"`
	Document string   `json:"document"`
	Type     api.Type `json:"type"`
	Key      string   `json:"key,omitempty"`
	// Patches are unique in a run, so a patch in a log names its update.
	Patches []string `json:"patches,omitempty"`
	Expect  *uint64  `json:"expect,omitempty"`
	// Bad says that the last patch does not apply.
	Bad   bool   `json:"bad,omitempty"`
	After uint64 `json:"after,omitempty"`
	Limit int    `json:"limit,omitempty"`
	Stale bool   `json:"stale,omitempty"`
	// Data is a snapshot, a signal or the content of a seed. It is unique too.
	Data string `json:"data,omitempty"`
	// These are as in api.Request.
	At      *uint64 `json:"at,omitempty"`
	Through uint64  `json:"through,omitempty"`
	Seen    bool    `json:"seen,omitempty"`
	Signals bool    `json:"signals,omitempty"`
	Prefix  string  `json:"prefix,omitempty"`
	Cursor  string  `json:"cursor,omitempty"`
	Deleted bool    `json:"deleted,omitempty"`
}

// isUpkeep reports whether the request is a write that has a key of its own and
// adds no patch.
func (r Request) isUpkeep() bool {
	return r.Op.Writes() && r.Op != api.OpUpdate && r.Op != api.OpResolve
}

func (r Request) isRead() bool {
	return r.Op == api.OpGet || r.Op == api.OpPatches || r.Op == api.OpGetSnapshot
}

// Reply is how a Request ended.
type Reply struct {
	// Code is empty on success.
	Code      api.Code `json:"code,omitempty"`
	Detail    string   `json:"detail,omitempty"`
	First     uint64   `json:"first,omitempty"`
	Last      uint64   `json:"last,omitempty"`
	Duplicate bool     `json:"duplicate,omitempty"`
	Committed bool     `json:"committed,omitempty"`
	// Timestamp is the document's latest, from a read or a conflict, unless
	// the request or a snapshot has one of its own.
	Timestamp uint64 `json:"timestamp,omitempty"`
	// Read holds a page, or all that a watch delivered.
	Read []Patch `json:"read,omitempty"`
	// Content is a content or a snapshot. A history keeps only the digest of
	// the one, and the short form of the other.
	Content string `json:"content,omitempty"`
	// Trimmed comes from a get, a trim, a seed or the error of that name.
	Trimmed uint64 `json:"trimmed,omitempty"`
	// Heard holds the signals that a watch delivered.
	Heard []string `json:"heard,omitempty"`
	// Docs is a page of a listing, and Next the cursor after it. A history keeps
	// all the pages as one.
	Docs  []api.Doc  `json:"docs,omitempty"`
	Next  string     `json:"next,omitempty"`
	Group *api.Group `json:"group,omitempty"`
}

// inDoubt reports whether a write may have taken effect, or may yet.
func (r Reply) inDoubt() bool {
	return r.Code == api.OutcomeUnknown || r.Code == api.Internal || r.Code == NoAnswer
}

// isVerdict reports whether the reply to a write says for good what became of its key.
func (r Reply) isVerdict() bool { return r.Code == "" || r.Code == api.Aborted }

// Patch is one patch that was read.
type Patch struct {
	Timestamp uint64 `json:"timestamp"`
	Data      string `json:"data"`
}

// Operation is a request with its reply, as its requester saw them.
type Operation struct {
	Requester int    `json:"requester"`
	Via       string `json:"via"`
	// Call and Return count from the start of the traffic, on one monotonic clock.
	Call   time.Duration `json:"call"`
	Return time.Duration `json:"return"`
	Request
	Reply
}

func (o *Operation) String() string {
	return fmt.Sprintf("the %s via %s from %.3fs to %.3fs", o.Op, o.Via, o.Call.Seconds(), o.Return.Seconds())
}

// Class names the kind of the request, for counting.
func (o *Operation) Class() string {
	switch {
	case o.Expect != nil:
		return "conditional"
	case len(o.Patches) > 1:
		return "batch"
	case o.Stale:
		return "stale read"
	case o.At != nil && o.Op == api.OpGet:
		return "past read"
	case o.Op == api.OpGet, o.Op == api.OpPatches:
		return "read"
	default:
		return string(o.Op)
	}
}

// Outcome names the kind of the reply, for counting.
func (o *Operation) Outcome() string {
	switch {
	case o.Code != "":
		return string(o.Code)
	case o.Duplicate:
		return "duplicate"
	case o.Op == api.OpResolve && o.Committed:
		return "committed"
	case o.Op == api.OpResolve:
		return "aborted"
	default:
		return "ok"
	}
}

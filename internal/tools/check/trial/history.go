package trial

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"sync"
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
	// Timestamp is the document's latest, from a read or a conflict.
	Timestamp uint64 `json:"timestamp,omitempty"`
	// Read holds a page, or all that a watch delivered.
	Read []Patch `json:"read,omitempty"`
	// Content is the digest of a text.
	Content string `json:"content,omitempty"`
}

// inDoubt reports whether a write may have taken effect, or may yet.
func (r Reply) inDoubt() bool {
	return r.Code == api.OutcomeUnknown || r.Code == api.Internal || r.Code == NoAnswer
}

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
	case isRead(o):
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

// Copy is one holder's own copy of a document at the end of a run.
type Copy struct {
	Document  string `json:"document"`
	Holder    string `json:"holder"`
	Timestamp uint64 `json:"timestamp"`
	Checksum  string `json:"checksum"`
}

// history is all that a run observed. Its fields may be read directly once
// nothing records any more.
type history struct {
	began time.Time

	mu         sync.Mutex
	operations []*Operation
	// stamped is the latest time that an operation was given.
	stamped time.Duration
	// logs has each document's patches, as read after healing.
	logs     map[string][]Patch
	replicas []Copy
	// findings are what went wrong with the run itself.
	findings []Finding
}

func newHistory() *history { return &history{began: time.Now(), logs: map[string][]Patch{}} }

func (h *history) now() time.Duration { return time.Since(h.began) }

func (h *history) note(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
}

// stamp returns a time that is later than every earlier stamp. A simulated clock
// stands still while goroutines run, and equal times would hide their order.
func (h *history) stamp() (at time.Duration) {
	h.note(func() { h.stamped = max(h.stamped+1, h.now()); at = h.stamped })
	return at
}

// record times a request and keeps it.
func (h *history) record(requester int, via string, req Request, do func() Reply) Reply {
	op := &Operation{Requester: requester, Via: via, Request: req, Call: h.stamp()}
	op.Reply = do()
	op.Return = h.stamp()
	h.note(func() { h.operations = append(h.operations, op) })
	return op.Reply
}

// of returns the operations on one document so far.
func (h *history) of(name string) (ops []*Operation) {
	h.note(func() {
		for _, op := range h.operations {
			if op.Document == name {
				ops = append(ops, op)
			}
		}
	})
	return ops
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return hex.EncodeToString(sum[:8])
}

// checksum sums up a document: its patches, and the digest of its content.
func checksum(log []Patch, content string) string {
	var all []byte
	for _, p := range log {
		all = fmt.Appendf(all, "%d %q\n", p.Timestamp, p.Data)
	}
	return digest(string(all) + content)
}

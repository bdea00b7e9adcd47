package check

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
	// unreachable says that no connection was made, so nothing was sent.
	unreachable api.Code = "unreachable"
	// noAnswer says that the connection broke, or the requester gave up.
	noAnswer api.Code = "no_answer"
)

type request struct {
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

type reply struct {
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
	Read []patch `json:"read,omitempty"`
	// Content is the digest of a text.
	Content string `json:"content,omitempty"`
}

// inDoubt reports whether a write may have taken effect, or may yet.
func (r reply) inDoubt() bool {
	return r.Code == api.OutcomeUnknown || r.Code == api.Internal || r.Code == noAnswer
}

type patch struct {
	Timestamp uint64 `json:"timestamp"`
	Data      string `json:"data"`
}

// operation is a request with its reply, as its requester saw them.
type operation struct {
	Requester int    `json:"requester"`
	Via       string `json:"via"`
	// Call and Return count from the start of the traffic, on one monotonic clock.
	Call   time.Duration `json:"call"`
	Return time.Duration `json:"return"`
	request
	reply
}

func (o *operation) String() string {
	return fmt.Sprintf("the %s via %s from %.3fs to %.3fs", o.Op, o.Via, o.Call.Seconds(), o.Return.Seconds())
}

// replica is one holder's own copy of a document at the end of a run.
type replica struct {
	Document  string `json:"document"`
	Holder    string `json:"holder"`
	Timestamp uint64 `json:"timestamp"`
	Checksum  string `json:"checksum"`
}

// event is a fault, or a phase of the run, on the clock of the operations.
type event struct {
	// Fault is empty for a phase.
	Fault    string
	What     string
	From, To time.Duration
}

// history is all that a run observed. Its fields may be read directly once
// nothing records any more.
type history struct {
	began time.Time

	mu         sync.Mutex
	operations []*operation
	events     []*event
	// logs has each document's patches, as read after healing.
	logs     map[string][]patch
	replicas []replica
	// findings are what went wrong with the run itself.
	findings []finding
}

func newHistory() *history { return &history{began: time.Now(), logs: map[string][]patch{}} }

func (h *history) now() time.Duration { return time.Since(h.began) }

func (h *history) note(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	change()
}

// record times a request and keeps it.
func (h *history) record(requester int, via string, req request, do func() reply) reply {
	op := &operation{Requester: requester, Via: via, request: req, Call: h.now()}
	op.reply = do()
	op.Return = h.now()
	h.note(func() { h.operations = append(h.operations, op) })
	return op.reply
}

func (h *history) violate(rule, format string, args ...any) {
	h.note(func() { h.findings = append(h.findings, finding{rule: rule, what: fmt.Sprintf(format, args...)}) })
}

// of returns the operations on one document so far.
func (h *history) of(name string) (ops []*operation) {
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
func checksum(log []patch, content string) string {
	var all []byte
	for _, p := range log {
		all = fmt.Appendf(all, "%d %q\n", p.Timestamp, p.Data)
	}
	return digest(string(all) + content)
}

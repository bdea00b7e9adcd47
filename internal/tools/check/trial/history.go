package trial

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"sync"
	"time"
)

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
	// finals has each document as it was read after healing.
	finals   map[string]stored
	replicas []Copy
	// findings are what went wrong with the run itself.
	findings []Finding
}

func newHistory() *history { return &history{began: time.Now(), finals: map[string]stored{}} }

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

// of returns the operations on one document so far. Listings are on none.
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

// stored is all that can be read of a document.
type stored struct {
	timestamp, trimmed uint64
	// log has the patches after trimmed.
	log []Patch
	// content is a digest.
	content  string
	snapshot Patch
}

func (s stored) checksum() string {
	all := fmt.Appendf(nil, "%d %s %v\n", s.trimmed, s.content, s.snapshot)
	for _, p := range s.log {
		all = fmt.Appendf(all, "%d %q\n", p.Timestamp, p.Data)
	}
	return digest(string(all))
}

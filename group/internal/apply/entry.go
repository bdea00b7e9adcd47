package apply

import (
	"time"

	"github.com/ctrm-project/ctrm/internal/wire"
)

// Kind says what a proposal's payload is. The numbers are stored in logs.
type Kind uint8

const (
	// Commands holds commands of the update protocol, or none.
	Commands Kind = 1
	// Split holds the prefix that is to be split.
	Split Kind = 2
	// Audit holds the points whose documents every holder is to sum up.
	Audit Kind = 3
)

// MaxEntry bounds the payload of an entry. A larger proposal takes several, so
// no write to the log stalls Raft's main loop for long, and a bound on the
// number of entries in a message or a queue bounds its bytes too.
const MaxEntry = 1 << 20

// Header starts the data of a command entry:
//
//	header (msgpack) | this part of the payload
//
// A proposal takes effect at its last part, if all parts came in order.
type Header struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Kind Kind
	// Term and Serial name the proposal. Raft appends whenever it leads, so
	// an entry may land in a later term than its tenure's. It is then void.
	Term, Serial uint64
	Part, Parts  int
	// Elapsed is the time since the tenure's previous proposal, on a
	// monotonic clock. Tenures do not overlap in the log, so the sum of these
	// never runs ahead of real time, whatever the peers' wall clocks say.
	Elapsed time.Duration
}

// Entries returns the data of the entries for a proposal.
func (h Header) Entries(payload []byte) [][]byte {
	h.Parts = max(1, (len(payload)+MaxEntry-1)/MaxEntry)
	parts := make([][]byte, h.Parts)
	for h.Part = range parts {
		part := payload[h.Part*MaxEntry : min(len(payload), (h.Part+1)*MaxEntry)]
		parts[h.Part] = append(wire.Append(make([]byte, 0, 48+len(part)), &h), part...)
	}
	return parts
}

// assembly collects the parts of a proposal.
type assembly struct {
	next    Header // what the next part must carry
	payload []byte
}

func (a *assembly) open() bool { return a.next.Part > 0 }

// add returns the payload once it is whole.
func (a *assembly) add(h Header, part []byte) (payload []byte, whole bool) {
	if h.Part == 0 {
		*a = assembly{next: h}
	}
	if h != a.next {
		*a = assembly{}
		return nil, false
	}
	if h.Parts == 1 {
		return part, true
	}
	if a.payload == nil {
		a.payload = make([]byte, 0, h.Parts*len(part))
	}
	a.payload = append(a.payload, part...)
	if a.next.Part++; a.next.Part < h.Parts {
		return nil, false
	}
	payload, *a = a.payload, assembly{}
	return payload, true
}

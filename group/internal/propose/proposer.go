// Package propose puts a responsible peer's writes into entries, many to each, and
// hands every writer its outcome. It knows nothing of what a write means.
package propose

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
)

const (
	// maxInFlight is the number of entries between proposal and application.
	// Each costs fsyncs and messages, so while one is under way, writes queue
	// up to share the next, unless they already amount to worthwhile bytes.
	maxInFlight = 2
	worthwhile  = 32 << 10
	// The queue's bounds. The largest write fits whenever the queue is short.
	maxQueued      = 16_384
	maxQueuedBytes = 2 * api.MaxContent
)

// Proposer proposes for one term.
type Proposer struct {
	ctx     context.Context
	term    uint64
	propose func(data []byte)
	wake    chan struct{}
	drained notify.Signal

	mu          sync.Mutex
	queue       []*proposal
	queuedBytes int
	inFlight    map[uint64][]*proposal // by serial
	pauses      int
}

type proposal struct {
	kind    apply.Kind
	payload []byte
	done    chan Result
}

// alone reports whether the proposal yields no outcome, and shares no entry.
func (p *proposal) alone() bool { return p.kind != apply.Commands || len(p.payload) == 0 }

// Result is what became of a proposal. Unless Err is set, it was applied at Index.
type Result struct {
	Index   uint64
	Outcome state.Outcome
	Err     error
}

// New returns a Proposer for the term that ends with ctx. propose may drop an entry
// only if that happens.
func New(ctx context.Context, term uint64, propose func(data []byte)) *Proposer {
	return &Proposer{ctx: ctx, term: term, propose: propose, wake: make(chan struct{}, 1), inFlight: map[uint64][]*proposal{}}
}

// Submit waits until the payload has been applied. For apply.Commands it is one
// command, or none.
func (p *Proposer) Submit(ctx context.Context, kind apply.Kind, payload []byte) Result {
	mine := &proposal{kind: kind, payload: payload, done: make(chan Result, 1)}
	p.mu.Lock()
	if len(p.queue) >= maxQueued || p.queuedBytes+len(payload) > maxQueuedBytes {
		p.mu.Unlock()
		return Result{Err: api.Errorf(api.Overloaded, "the group has more writes waiting than it can hold; send fewer at once and try again")}
	}
	p.queue = append(p.queue, mine)
	p.queuedBytes += len(payload)
	if len(p.inFlight) == 0 || p.queuedBytes >= worthwhile {
		notify.Poke(p.wake)
	}
	p.mu.Unlock()

	reason := "the group did not commit the write in time"
	select {
	case r := <-mine.done:
		return r
	case <-ctx.Done():
	case <-p.ctx.Done():
		reason = "the responsible peer lost its majority or stopped"
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.queue, mine); i >= 0 {
		p.queue = slices.Delete(p.queue, i, i+1)
		p.queuedBytes -= len(payload)
		return Result{Err: state.NotApplied("%s", reason)}
	}
	select {
	case r := <-mine.done:
		return r
	default:
		return Result{Err: state.Unknown("%s", reason)}
	}
}

// Run proposes until the term ends.
func (p *Proposer) Run() {
	header := apply.Header{Term: p.term, Serial: 1}
	previous := time.Now()
	for p.ctx.Err() == nil {
		batch := p.take(header.Serial)
		if batch == nil {
			select {
			case <-p.wake:
			case <-p.ctx.Done():
			}
			continue
		}
		payload := batch[0].payload
		if len(batch) > 1 {
			payloads := make([][]byte, len(batch))
			for i, proposal := range batch {
				payloads[i] = proposal.payload
			}
			payload = slices.Concat(payloads...)
		}
		if header.Kind, header.Elapsed = batch[0].kind, 0; header.Kind == apply.Commands {
			now := time.Now()
			header.Elapsed, previous = now.Sub(previous), now
		}
		for _, data := range header.Entries(payload) {
			p.propose(data)
		}
		header.Serial++
	}
}

// take moves the proposals for the next entry from the queue into flight.
func (p *Proposer) take(serial uint64) []*proposal {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.queue) == 0 || len(p.inFlight) >= maxInFlight || len(p.inFlight) > 0 && p.queuedBytes < worthwhile || p.pauses > 0 {
		return nil
	}
	n, size := 1, len(p.queue[0].payload)
	for !p.queue[0].alone() && n < len(p.queue) && !p.queue[n].alone() && size+len(p.queue[n].payload) <= apply.MaxEntry {
		size += len(p.queue[n].payload)
		n++
	}
	batch := slices.Clone(p.queue[:n])
	p.queue = slices.Delete(p.queue, 0, n)
	p.queuedBytes -= size
	p.inFlight[serial] = batch
	return batch
}

// Finish hands out the outcomes of an applied entry, if it is one of this term's.
func (p *Proposer) Finish(e apply.Effect) {
	if e.Proposal.Term != p.term {
		return
	}
	serial := e.Proposal.Serial
	p.mu.Lock()
	batch := p.inFlight[serial]
	delete(p.inFlight, serial)
	p.mu.Unlock()
	notify.Poke(p.wake)
	p.drained.Fire()
	for i, proposal := range batch {
		r := Result{Index: e.After.Applied.Index}
		if !proposal.alone() {
			r.Outcome = e.Outcomes[i]
		}
		proposal.done <- r
	}
}

// Pause holds new writes in the queue until resume is called, and reports
// whether those in flight were applied before ctx ended.
func (p *Proposer) Pause(ctx context.Context) (drained bool, resume func()) {
	adjust := func(n int) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.pauses += n
		notify.Poke(p.wake)
	}
	adjust(1)
	drained = p.drained.Until(ctx, p.ctx.Done(), func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return len(p.inFlight) == 0
	})
	return drained, func() { adjust(-1) }
}

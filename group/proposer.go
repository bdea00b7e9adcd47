package group

import (
	"context"
	"slices"
	"sync"
	"time"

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

// proposer puts a tenure's writes into entries, and hands back what the applier
// made of them.
//
// It ignores Raft's futures, which can hang at shutdown. Raft drops an entry
// only when it stops leading, and that ends the tenure.
type proposer struct {
	tenure  *tenure
	wake    chan struct{}
	drained notify.Signal

	mu          sync.Mutex
	queue       []*proposal
	queuedBytes int
	inFlight    map[uint64][]*proposal // by serial
	pauses      int
}

type proposal struct {
	kind    entryKind
	payload []byte
	done    chan result
}

// alone reports whether the proposal yields no outcome, and shares no entry.
func (p *proposal) alone() bool { return p.kind != kindCommands || len(p.payload) == 0 }

type result struct {
	index   uint64
	outcome state.Outcome
	err     error
}

func (p *proposer) init(t *tenure) {
	p.tenure, p.wake, p.inFlight = t, make(chan struct{}, 1), map[uint64][]*proposal{}
}

// submit waits until the payload has been applied. For kindCommands it is one
// command, or none.
func (p *proposer) submit(ctx context.Context, kind entryKind, payload []byte) result {
	mine := &proposal{kind: kind, payload: payload, done: make(chan result, 1)}
	p.mu.Lock()
	if len(p.queue) >= maxQueued || p.queuedBytes+len(payload) > maxQueuedBytes {
		p.mu.Unlock()
		return result{err: api.Errorf(api.Overloaded, "the group has more writes waiting than it can hold; send fewer at once and try again")}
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
	case <-p.tenure.ctx.Done():
		reason = "the responsible peer lost its majority or stopped"
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.queue, mine); i >= 0 {
		p.queue = slices.Delete(p.queue, i, i+1)
		p.queuedBytes -= len(payload)
		return result{err: state.NotApplied("%s", reason)}
	}
	select {
	case r := <-mine.done:
		return r
	default:
		return result{err: state.Unknown("%s", reason)}
	}
}

func (p *proposer) run() {
	t := p.tenure
	header := entryHeader{Term: t.term, Serial: 1}
	previous := time.Now()
	for t.ctx.Err() == nil {
		batch := p.take(header.Serial)
		if batch == nil {
			select {
			case <-p.wake:
			case <-t.ctx.Done():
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
		if header.Kind, header.Elapsed = batch[0].kind, 0; header.Kind == kindCommands {
			now := time.Now()
			header.Elapsed, previous = now.Sub(previous), now
		}
		for _, data := range header.entries(payload) {
			t.replica.host.reach(state.Proposing)
			t.replica.raft.Apply(data, 0)
		}
		header.Serial++
	}
}

// take moves the proposals for the next entry from the queue into flight.
func (p *proposer) take(serial uint64) []*proposal {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.queue) == 0 || len(p.inFlight) >= maxInFlight || len(p.inFlight) > 0 && p.queuedBytes < worthwhile || p.pauses > 0 {
		return nil
	}
	n, size := 1, len(p.queue[0].payload)
	for !p.queue[0].alone() && n < len(p.queue) && !p.queue[n].alone() && size+len(p.queue[n].payload) <= maxEntry {
		size += len(p.queue[n].payload)
		n++
	}
	batch := slices.Clone(p.queue[:n])
	p.queue = slices.Delete(p.queue, 0, n)
	p.queuedBytes -= size
	p.inFlight[serial] = batch
	return batch
}

// finish hands out the outcomes of an applied entry.
func (p *proposer) finish(serial, index uint64, outcomes []state.Outcome) {
	p.mu.Lock()
	batch := p.inFlight[serial]
	delete(p.inFlight, serial)
	p.mu.Unlock()
	notify.Poke(p.wake)
	p.drained.Fire()
	for i, proposal := range batch {
		r := result{index: index}
		if !proposal.alone() {
			r.outcome = outcomes[i]
		}
		proposal.done <- r
	}
}

// pause holds new writes in the queue until resume is called, and reports
// whether those in flight were applied before ctx ended.
func (p *proposer) pause(ctx context.Context) (drained bool, resume func()) {
	adjust := func(n int) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.pauses += n
		notify.Poke(p.wake)
	}
	adjust(1)
	drained = p.drained.Until(ctx, p.tenure.ctx.Done(), func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return len(p.inFlight) == 0
	})
	return drained, func() { adjust(-1) }
}

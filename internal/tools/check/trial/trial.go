// Package trial drives traffic at a cluster, records it, and holds the record
// against the promises in docs/guarantees.md. It reaches peers only through a
// Path, and must not know of processes, HTTP or faults, so that the fault checker
// and the simulation are judged by the same rules.
//
// A trial goes like this:
//
//	t := trial.New(cfg)
//	go t.Watch(ctx)            // until the copies are read
//	t.Load(faulting)           // while the caller injects faults
//	t.Finish(ctx)              // once it has lifted them
//	c, err := t.ReadCopy(ctx, holder, doc) // for each document at each holder
//	err = t.KeepCopies(all)    // again from ReadCopy, while a holder is behind
//	findings := t.Judge().Findings // once Watch has returned
//
// It runs in a synctest bubble: no lock is held across a wait, and all its dice
// come from the seed.
package trial

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Config describes a trial. Only LargeShare and OwnPath may be left out.
type Config struct {
	Seed uint64
	// Duration is how long Load is going to run.
	Duration   time.Duration
	Requesters int
	// Documents are spread evenly, so with 2ⁿ of them every group whose prefix
	// has at most n digits holds some. Six have every type, both with and
	// without trims and deletes.
	Documents int
	// Beat sets the pace: a requester rests for one to five beats between turns.
	// All wake at multiples of it, so even a light load has operations that overlap.
	Beat time.Duration
	// LargeShare, from 0 to 1, of the updates and snapshots of logs are over
	// 32 KiB. One in 32 of those is over 1 MiB.
	LargeShare float64
	// Replicas is the least number of copies of each document that a pass needs.
	Replicas int
	// Paths returns the peers at which requests may enter now, in a fixed order.
	// It is called from many goroutines, and may return none.
	Paths func() []Path
	// OwnPath makes a path for one requester, which sends half of its requests
	// there. It is given no write but updates and resolves, and no watch with Seen.
	OwnPath func(requester int) OwnPath
}

// Trial is the traffic at one cluster, and its history. Its methods may be
// called at the same time.
type Trial struct {
	cfg       Config
	history   *history
	documents []Document

	mu sync.Mutex
	// sent has every write, from just before it is sent. Any requester may
	// retry or resolve one, even while the first attempt is under way.
	sent   []Request
	known  map[string]*known
	probes int
}

// New starts the clock of a trial.
func New(cfg Config) *Trial {
	t := &Trial{cfg: cfg, history: newHistory(), documents: spreadDocuments(cfg.Documents), known: map[string]*known{}}
	for _, doc := range t.documents {
		t.known[doc.Name] = &known{}
	}
	return t
}

func (t *Trial) named(name string) Document {
	return t.documents[slices.IndexFunc(t.documents, func(d Document) bool { return d.Name == name })]
}

func (t *Trial) note(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
}

// Documents returns the documents in the order of their hashes.
func (t *Trial) Documents() []Document { return slices.Clone(t.documents) }

// Now returns the time since New, which is the clock of the operations.
func (t *Trial) Now() time.Duration { return t.history.now() }

// Load runs the requesters until ctx ends.
func (t *Trial) Load(ctx context.Context) {
	var wg sync.WaitGroup
	for i := range t.cfg.Requesters {
		wg.Go(func() { t.requester(i).run(ctx) })
	}
	wg.Wait()
}

// Watch follows every document until ctx ends, which must be after Finish.
func (t *Trial) Watch(ctx context.Context) {
	var wg sync.WaitGroup
	for i, doc := range t.documents {
		wg.Go(func() { t.requester(t.cfg.Requesters+len(t.documents)+i).watch(ctx, doc) })
	}
	wg.Wait()
}

// Update sends one recorded update, and returns nil if the group served it. It
// must return before Finish is called.
func (t *Trial) Update(ctx context.Context, via Path, doc Document) error {
	r := t.prober()
	req := r.update(doc, 1)
	return r.sendVia(ctx, via, longWait, req).failure(req, via)
}

// Read sends one recorded linearizable read, and returns nil if the group served
// it, if only by saying that there is no such document.
func (t *Trial) Read(ctx context.Context, via Path, doc Document) error {
	req := doc.request(api.OpGet)
	if got := t.prober().sendVia(ctx, via, longWait, req); got.Code != api.NotFound {
		return got.failure(req, via)
	}
	return nil
}

// prober returns a requester for one request, whose key no other has.
func (t *Trial) prober() *requester {
	r := &requester{Trial: t, id: t.cfg.Requesters + 2*len(t.documents)}
	t.note(func() { r.writes, t.probes = t.probes, t.probes+1 })
	return r
}

// Violate records that the caller saw a rule broken. The rule may be its own.
func (t *Trial) Violate(rule, format string, args ...any) {
	found := Finding{Rule: rule, What: fmt.Sprintf(format, args...)}
	t.history.note(func() { t.history.findings = append(t.history.findings, found) })
}

// Operations returns those that have ended. The caller must not change them.
func (t *Trial) Operations() (ops []*Operation) {
	t.history.note(func() { ops = slices.Clone(t.history.operations) })
	return ops
}

package trial

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// Finish is what a healed cluster must do for each document before ctx ends:
// settle every key in doubt, take an update at every path, give all that it stores,
// and bring the watcher to its end. It records a violation for each that fails.
// Load must have returned, and Watch must still run.
func (t *Trial) Finish(ctx context.Context) {
	failures := make([]error, len(t.documents))
	var wg sync.WaitGroup
	for i, doc := range t.documents {
		wg.Go(func() { failures[i] = t.requester(t.cfg.Requesters+i).finish(ctx, doc) })
	}
	wg.Wait()
	for i, err := range failures {
		if err != nil {
			t.Violate(RuleProgress, "%s, after healing: %v", t.documents[i].Name, err)
		}
	}
}

func (r *requester) finish(ctx context.Context, doc Document) error {
	defer r.close()
	for _, w := range writesOf(r.history.of(doc.Name)) {
		if req := resolveOf(w.Request); !w.settled() {
			if _, err := r.insist(ctx, r.path(r.random, req), req); err != nil {
				return err
			}
		}
	}
	// No delete can follow these, so the document exists, and a copy that has
	// its last timestamp has every write.
	for _, peer := range r.cfg.Paths() {
		if _, err := r.insist(ctx, peer, r.update(doc, 1)); err != nil {
			return err
		}
	}
	via := r.path(r.random, doc.request(api.OpGet))
	final, err := readAll(doc, false, func(req Request) (Reply, error) { return r.insist(ctx, via, req) })
	if err != nil {
		return err
	}
	r.history.note(func() { r.history.finals[doc.Name] = final })
	return r.awaitWatcher(ctx, via, doc, final.timestamp)
}

// awaitWatcher requires the watcher to reach the end, and to hear a signal if it
// listens. Any one signal may be lost, so it is repeated.
func (r *requester) awaitWatcher(ctx context.Context, via Path, doc Document, end uint64) error {
	signal := r.signal(doc)
	return until(ctx, func() error {
		var k known
		switch r.note(func() { k = *r.known[doc.Name] }); {
		case k.watched < end:
			return fmt.Errorf("its watcher is stuck at timestamp %d of %d", k.watched, end)
		case k.listens && k.heard != signal.Data:
			return cmp.Or(r.sendVia(ctx, via, longWait, signal).failure(signal, via), errors.New("its watcher hears no signal"))
		default:
			return nil
		}
	})
}

// insist repeats a request until it succeeds.
func (r *requester) insist(ctx context.Context, via Path, req Request) (got Reply, err error) {
	err = until(ctx, func() error {
		got = r.sendVia(ctx, via, longWait, req)
		return got.failure(req, via)
	})
	return got, err
}

// until repeats try until it succeeds or ctx ends.
func until(ctx context.Context, try func() error) (last error) {
	for {
		err := try()
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil { // one that was cut short says least
			last = err
		}
		if !notify.Sleep(ctx, 50*time.Millisecond, nil) {
			return errors.Join(ctx.Err(), last)
		}
	}
}

// readAll reads a document that nobody writes.
func readAll(doc Document, stale bool, do func(Request) (Reply, error)) (stored, error) {
	req := doc.request(api.OpGet)
	req.Stale = stale
	head, err := do(req)
	all := stored{trimmed: head.Trimmed, content: head.Content}
	if err == nil && doc.Type == api.Log {
		var snapshot Reply
		req.Op = api.OpGetSnapshot
		snapshot, err = do(req)
		all.snapshot = Patch{snapshot.Timestamp, snapshot.Content}
	}
	req.Op, req.After, req.Limit = api.OpPatches, head.Trimmed, api.DefaultPage
	for err == nil && req.After < head.Timestamp {
		var page Reply
		if page, err = do(req); len(page.Read) == 0 {
			break
		}
		all.log = append(all.log, page.Read...)
		req.After = max(req.After+1, all.log[len(all.log)-1].Timestamp)
	}
	// A holder that caught up between two of the reads still counts as behind.
	all.timestamp = min(head.Timestamp, all.trimmed+uint64(len(all.log)))
	return all, err
}

// ReadCopy makes stale reads of a document at one holder, after Finish. A peer
// serves those from its own replica if it has one, so the caller must see that
// it has one before and after.
func (t *Trial) ReadCopy(ctx context.Context, holder Path, doc Document) (Copy, error) {
	all, err := readAll(doc, true, func(req Request) (Reply, error) {
		ctx, cancel := context.WithTimeout(ctx, longWait)
		defer cancel()
		got := ask(ctx, holder, req)
		return got, got.failure(req, holder)
	})
	return Copy{doc.Name, holder.String(), all.timestamp, all.checksum()}, err
}

// KeepCopies makes these the copies that are judged, in place of any before. It
// returns an error if one is behind, and so is worth reading again.
func (t *Trial) KeepCopies(copies []Copy) (behind error) {
	t.history.note(func() {
		t.history.replicas = slices.Clone(copies)
		for _, c := range copies {
			if want := t.history.finals[c.Document].timestamp; c.Timestamp < want {
				behind = fmt.Errorf("%s has %s up to timestamp %d of %d", c.Holder, c.Document, c.Timestamp, want)
			}
		}
	})
	return behind
}

// Copies returns what KeepCopies was last given.
func (t *Trial) Copies() (copies []Copy) {
	t.history.note(func() { copies = slices.Clone(t.history.replicas) })
	return copies
}

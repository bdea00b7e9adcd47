package trial

import (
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
// take an update at every path, settle every key in doubt, give the whole log,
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
	for _, peer := range r.cfg.Paths() {
		if _, err := r.insist(ctx, peer, r.update(doc, 1)); err != nil {
			return err
		}
	}
	for _, w := range writesOf(r.history.of(doc.Name)) {
		if !w.settled() {
			if _, err := r.insist(ctx, r.path(r.random), resolveOf(w.Request)); err != nil {
				return err
			}
		}
	}
	via := r.path(r.random)
	log, _, err := readAll(doc, false, func(req Request) (Reply, error) { return r.insist(ctx, via, req) })
	if err != nil {
		return err
	}
	r.history.note(func() { r.history.logs[doc.Name] = log })
	return until(ctx, func() (err error) {
		r.note(func() {
			if at := r.watched[doc.Name]; at < uint64(len(log)) {
				err = fmt.Errorf("its watcher is stuck at timestamp %d of %d", at, len(log))
			}
		})
		return err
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

// readAll returns the patches of a document that nobody writes, and the digest
// of its content.
func readAll(doc Document, stale bool, do func(Request) (Reply, error)) (log []Patch, content string, err error) {
	req := doc.request(api.OpGet)
	req.Stale = stale
	head, err := do(req)
	for req.Op, req.Limit = api.OpPatches, api.DefaultPage; err == nil && req.After < head.Timestamp; {
		var page Reply
		if page, err = do(req); len(page.Read) == 0 {
			break
		}
		log = append(log, page.Read...)
		req.After = max(req.After+1, log[len(log)-1].Timestamp)
	}
	return log, head.Content, err
}

// ReadCopy makes stale reads of a document at one holder, after Finish. A peer
// serves those from its own replica if it has one, so the caller must see that
// it has one before and after.
func (t *Trial) ReadCopy(ctx context.Context, holder Path, doc Document) (Copy, error) {
	log, content, err := readAll(doc, true, func(req Request) (Reply, error) {
		ctx, cancel := context.WithTimeout(ctx, longWait)
		defer cancel()
		got := ask(ctx, holder, req)
		return got, got.failure(req, holder)
	})
	return Copy{doc.Name, holder.String(), uint64(len(log)), checksum(log, content)}, err
}

// KeepCopies makes these the copies that are judged, in place of any before. It
// returns an error if one is behind, and so is worth reading again.
func (t *Trial) KeepCopies(copies []Copy) (behind error) {
	t.history.note(func() {
		t.history.replicas = slices.Clone(copies)
		for _, c := range copies {
			if want := len(t.history.logs[c.Document]); c.Timestamp < uint64(want) {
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

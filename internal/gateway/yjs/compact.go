package yjs

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// patchWeight is what a patch counts beyond its bytes, since each is stored,
	// read and decoded by itself.
	patchWeight = 256
	// minTail is about a thousand keystrokes.
	minTail = 256 << 10
	// trimDelay lets the watches of other peers pass a snapshot's timestamp, so
	// that they need not read the snapshot. It also spaces out compactions.
	trimDelay = time.Second
)

// tail measures the patches that a load must replay after the snapshot.
type tail struct {
	after         uint64
	weight, limit int
}

// restart begins the tail after a snapshot. Its limit grows with the snapshot,
// so that all snapshots together cost a constant for each patch. It is also
// partly random, so that one peer usually compacts and the others see its trim.
func (t *tail) restart(at uint64, snapshotSize int) {
	limit := max(minTail, snapshotSize/2)
	*t = tail{after: at, limit: limit + rand.N(limit/2)}
}

// extend counts a page that takes the room to the timestamp at.
func (t *tail) extend(page *api.Response, at uint64) {
	for _, patch := range page.Patches {
		t.weight += patchWeight + len(patch)
	}
	if page.Trimmed > t.after && page.Trimmed <= at { // another peer has compacted
		share := float64(at-page.Trimmed) / float64(at-t.after)
		t.after, t.weight = page.Trimmed, int(share*float64(t.weight))
	}
}

func (t *tail) due() bool { return t.weight >= t.limit }

// compactWhenDue runs until the room is vacant, and leaves it quick to open.
func (r *room) compactWhenDue(ctx context.Context) {
	for vacant := false; !vacant; {
		select {
		case <-r.compactions:
		case <-r.vacant:
			vacant = true
		}
		if err := r.compact(ctx); err != nil && ctx.Err() == nil {
			r.cfg.Logger.Warn("cannot compact a Yjs room; it will be tried again after more edits", zap.String("document", r.name), zap.Error(err))
		}
	}
}

// compact stores a snapshot and trims the log up to it, if that is due.
//
// The log refuses a snapshot that is older than its own, or from before a
// delete. So whatever other peers do, and wherever this one stops, the stored
// snapshot covers every trimmed patch. A trim that is lost is part of the next.
func (r *room) compact(ctx context.Context) error {
	held := r.cfg.Inbound()
	defer held.Resize(0)
	at, snapshot, err := r.snapshot(held)
	if snapshot == nil {
		return err
	}
	_, err = r.cfg.Service.Do(ctx, &api.Request{Op: api.OpPutSnapshot, Name: r.name, At: &at, Data: snapshot})
	if held.Resize(0); err != nil {
		return unlessOvertaken("store the snapshot", err)
	}
	notify.Sleep(ctx, trimDelay, r.vacant)
	_, err = r.cfg.Service.Do(ctx, &api.Request{Op: api.OpTrim, Name: r.name, Through: at})
	return unlessOvertaken("trim", err)
}

// unlessOvertaken drops the refusals that a later snapshot or a delete causes.
func unlessOvertaken(step string, err error) error {
	switch api.CodeOf(err) {
	case "", api.Conflict, api.NotFound, api.Invalid, api.WrongType:
		return nil
	default:
		return fmt.Errorf("%s: %w", step, err)
	}
}

// snapshot returns the encoded document, charged to held, or nil if none is due.
func (r *room) snapshot(held Lease) (at uint64, data []byte, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.loaded || !r.writable || !r.tail.due() {
		return 0, nil, nil
	}
	r.tidy()
	r.tail.restart(r.at, r.doc.Size())
	if !held.Resize(r.doc.Size()) {
		return 0, nil, errNoMemory
	}
	return r.at, r.doc.Encode(), nil
}

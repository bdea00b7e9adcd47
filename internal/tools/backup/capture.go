package backup

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

// No single read returns all of a document, so a state is put together from
// several. Four facts show whether they belong together:
//
//  1. A name's timestamps are never reused, so a patch is the same whenever it
//     is read.
//  2. A name's trim mark never falls, and a delete raises it to the counter.
//  3. A document that is created again has a higher timestamp than any before.
//  4. A snapshot's timestamp never falls, and only a delete removes a snapshot.

// maxAttempts bounds the tries at one state of a document. A try fails only if
// a write gets in between two reads, and reads are the quicker of the two.
const maxAttempts = 200

// errChanged says that reads did not belong together.
var errChanged = errors.New("the document changed")

// head is a name at one instant, with its first patches.
type head struct {
	// typ is empty if the document is deleted.
	typ                client.Type
	timestamp, trimmed uint64
	page               []client.Patch
}

// livesOnIn reports whether there was certainly no delete between two heads.
func (h head) livesOnIn(later head) bool {
	return later.typ == h.typ && (later.timestamp == h.timestamp || later.trimmed < h.timestamp)
}

// state is all that a document had at one instant, but for the patches after
// the first page. Those can be read later, unless a trim gets there first.
type state struct {
	name string
	head
	content  []byte
	snapshot *client.Snapshot
}

func (s *state) size() int64 {
	n := len(s.content)
	if s.snapshot != nil {
		n += len(s.snapshot.Data)
	}
	for _, patch := range s.page {
		n += len(patch.Data)
	}
	return int64(n)
}

// snapshotID tells snapshots apart without holding them. No snapshot has the
// zero value.
type snapshotID struct {
	timestamp uint64
	sum       sum
}

// capturer carries what one attempt has learnt to the next.
type capturer struct {
	c    Cluster
	name string
	// trimmed is a trim mark that the name has had.
	trimmed uint64
	// earlier is the snapshot that was read last.
	earlier snapshotID
}

// capture returns a state that the name had during the call.
func capture(ctx context.Context, c Cluster, name string) (*state, error) {
	k := capturer{c: c, name: name}
	for range maxAttempts {
		if s, err := k.attempt(ctx); !errors.Is(err, errChanged) {
			return s, err
		}
	}
	return nil, tooBusy(maxAttempts)
}

func tooBusy(attempts int) error {
	return fmt.Errorf("it was trimmed, deleted or given a snapshot during each of %d attempts to read it; try again, or do those less often", attempts)
}

func (k *capturer) attempt(ctx context.Context) (*state, error) {
	h, err := k.look(ctx, api.MaxPage)
	if err != nil {
		return nil, err
	}
	s := &state{name: k.name, head: h}
	switch {
	case h.typ == client.Log:
		err = k.addSnapshot(ctx, s)
	case h.typ != "" && h.trimmed > 0:
		err = k.addContent(ctx, s)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// look reads a head. A page that starts after a former trim mark proves that
// the mark is still there.
func (k *capturer) look(ctx context.Context, limit int) (head, error) {
	page, err := k.c.Patches(ctx, k.name, k.trimmed, client.Limit(limit))
	if e, ok := errors.AsType[*client.Error](err); ok && errors.Is(e, client.ErrTrimmed) {
		k.trimmed = e.Trimmed
		page, err = k.c.Patches(ctx, k.name, k.trimmed, client.Limit(limit))
	}
	if !errors.Is(err, client.ErrNotFound) {
		return head{page.Type, page.Timestamp, k.trimmed, page.Patches}, orChanged(err)
	}
	row, err := lookUp(ctx, k.c, k.name)
	if err == nil && (row.Type != "" || row.Timestamp == 0) {
		err = errChanged
	}
	return deletedAt(row.Timestamp), err
}

func deletedAt(timestamp uint64) head { return head{timestamp: timestamp, trimmed: timestamp} }

// orChanged turns the refusals that a concurrent write can cause into errChanged.
func orChanged(err error) error {
	if errors.Is(err, client.ErrTrimmed) || errors.Is(err, client.ErrNotFound) || errors.Is(err, client.ErrWrongType) {
		return errChanged
	}
	return err
}

func (k *capturer) addContent(ctx context.Context, s *state) error {
	doc, err := k.c.Get(ctx, k.name, client.At(s.trimmed))
	s.content = doc.Content
	// A delete would have moved the mark, unless it was at the counter already.
	if err != nil || s.trimmed < s.timestamp {
		return orChanged(err)
	}
	now, err := k.look(ctx, 1)
	if err == nil && !s.livesOnIn(now) {
		err = errChanged
	}
	return err
}

// addSnapshot succeeds if the head stood still around the read of the snapshot,
// or the snapshot around the read of the head. So a steady flow of updates
// cannot hold it up.
func (k *capturer) addSnapshot(ctx context.Context, s *state) error {
	switch snapshot, err := k.c.Snapshot(ctx, k.name); {
	case err == nil:
		s.snapshot = &snapshot
		id := snapshotID{snapshot.Timestamp, sha256.Sum256(snapshot.Data)}
		if id == k.earlier {
			return nil
		}
		k.earlier = id
	case !errors.Is(err, client.ErrNotFound):
		return orChanged(err)
	}
	now, err := k.look(ctx, 1)
	switch {
	case err != nil:
		return err
	case !s.livesOnIn(now):
		return errChanged
	case s.snapshot == nil: // so it had none before, either
		return nil
	case now.timestamp != s.timestamp || now.trimmed != s.trimmed:
		return errChanged
	default:
		return nil
	}
}

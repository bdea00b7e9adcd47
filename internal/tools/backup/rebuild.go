package backup

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ctrm-project/ctrm/client"
)

// rebuilder restores one name from its records. It keeps one rule: it writes
// only on top of a history that it has itself written or compared, byte for
// byte, and each write is conditional on that history's last timestamp. So a
// restore needs no journal in order to be resumed.
type rebuilder struct {
	c             Cluster
	write, resume bool
	// found is how far the name has got in the cluster.
	found client.Listing

	// doc is the document record, with the sum of its content in its place.
	doc     record
	content sum
	// adopted says that the name was in use, and builtOn that an update relied
	// on the document being there.
	adopted, builtOn bool
	// hasSnapshot says that the backup has one.
	hasSnapshot bool
}

func inUse(found client.Listing) error {
	if found.Type == "" {
		return fmt.Errorf("%w: the cluster had a document %q, deleted at timestamp %d, and timestamps are never reused", ErrInUse, found.Name, found.Timestamp)
	}
	return fmt.Errorf("%w: the cluster has a %s document %q at timestamp %d", ErrInUse, found.Type, found.Name, found.Timestamp)
}

func (b *rebuilder) foreign(format string, args ...any) error {
	return fmt.Errorf("%w: in the cluster, %q %s", ErrForeign, b.doc.Name, fmt.Sprintf(format, args...))
}

// orForeign explains the refusals that another requester's writes can cause.
func (b *rebuilder) orForeign(err error) error {
	if errors.Is(orChanged(err), errChanged) {
		return b.foreign("has been trimmed or deleted")
	}
	return err
}

func (b *rebuilder) take(ctx context.Context, rec *record) error {
	switch rec.Kind {
	case kindDocument:
		return b.begin(ctx, rec)
	case kindPatches:
		return b.extend(ctx, rec.First-1, rec.Patches)
	default:
		return b.putSnapshot(ctx, rec)
	}
}

func (b *rebuilder) begin(ctx context.Context, rec *record) error {
	b.doc, b.content = *rec, sha256.Sum256(rec.Data)
	b.doc.Data = nil
	switch {
	case b.found.Timestamp > 0:
		return b.adopt(ctx)
	case rec.Trimmed == 0:
		return nil // its first patch creates it
	}
	if err := b.c.Seed(ctx, rec.Name, rec.Type, rec.Trimmed, rec.Data); err != nil {
		return b.refused(ctx, err)
	}
	b.found.Timestamp = rec.Trimmed
	return nil
}

// refused handles a failed write. When resuming, the write that got in first
// may be a last one of the interrupted restore, which was still on its way.
// Without an error, found has advanced.
func (b *rebuilder) refused(ctx context.Context, err error) error {
	if !errors.Is(err, client.ErrConflict) && !errors.Is(err, client.ErrWrongType) {
		return err
	}
	before := b.found.Timestamp
	switch b.found, err = lookUp(ctx, b.c, b.doc.Name); {
	case err != nil:
		return err
	case b.found.Timestamp <= before:
		return b.foreign("has gone back to timestamp %d", b.found.Timestamp)
	case b.resume:
		return b.adopt(ctx)
	case before == 0:
		return inUse(b.found)
	default:
		return b.foreign("was updated during the restore")
	}
}

// adopt checks what was found under the name, apart from its patches and snapshot.
func (b *rebuilder) adopt(ctx context.Context) error {
	switch found := b.found; {
	case found.Type != b.doc.Type:
		return b.foreign("is %s, not %s", describe(found.Type), describe(b.doc.Type))
	case found.Timestamp > b.doc.Timestamp || found.Timestamp < b.doc.Trimmed:
		return b.foreign("is at timestamp %d, not %d", found.Timestamp, b.doc.Timestamp)
	case found.Type == "":
		return nil
	}
	b.adopted = true
	return b.compareStart(ctx)
}

func describe(t client.Type) string {
	if t == "" {
		return "deleted"
	}
	return "a " + string(t) + " document"
}

// compareStart checks the trim mark and the content there.
func (b *rebuilder) compareStart(ctx context.Context) error {
	doc, err := b.c.Get(ctx, b.doc.Name, client.At(b.doc.Trimmed))
	switch {
	case err != nil:
		return b.orForeign(err)
	case doc.Trimmed != b.doc.Trimmed:
		return b.foreign("is trimmed at timestamp %d, not %d", doc.Trimmed, b.doc.Trimmed)
	case doc.Type != b.doc.Type || doc.Trimmed > 0 && sha256.Sum256(doc.Content) != b.content:
		return b.foreign("has other content at timestamp %d", doc.Trimmed)
	default:
		return nil
	}
}

// extend compares those of the patches that the cluster has, and appends the rest.
func (b *rebuilder) extend(ctx context.Context, after uint64, patches [][]byte) error {
	for len(patches) > 0 {
		if after < b.found.Timestamp {
			n, err := b.compare(ctx, after, patches[:min(uint64(len(patches)), b.found.Timestamp-after)])
			if err != nil {
				return err
			}
			after, patches = after+uint64(n), patches[n:]
			continue
		}
		if !b.write {
			return nil
		}
		commit, err := b.c.AppendBatch(ctx, b.doc.Name, patches, client.OfType(b.doc.Type), client.Expect(after))
		if errors.Is(err, client.ErrBadPatch) {
			return b.foreign("has other content at timestamp %d", after) // they applied when verified
		}
		if err == nil {
			b.found.Timestamp, b.builtOn = commit.Last, b.builtOn || after > 0
			return nil
		}
		if err := b.refused(ctx, err); err != nil {
			return err
		}
	}
	return nil
}

// compare checks one page of the patches, and returns its length.
func (b *rebuilder) compare(ctx context.Context, after uint64, patches [][]byte) (int, error) {
	page, err := b.c.Patches(ctx, b.doc.Name, after, client.Limit(len(patches)))
	if err != nil {
		return 0, b.orForeign(err)
	}
	if len(page.Patches) == 0 {
		return 0, b.foreign("has gone back to timestamp %d", page.Timestamp)
	}
	for i, patch := range page.Patches {
		if !bytes.Equal(patch.Data, patches[i]) {
			return 0, b.foreign("has another patch at timestamp %d", patch.Timestamp)
		}
	}
	return len(page.Patches), nil
}

// putSnapshot needs no condition: a group refuses a snapshot that is of a
// document's earlier life, or older than the one that it has.
func (b *rebuilder) putSnapshot(ctx context.Context, rec *record) error {
	b.hasSnapshot = true
	if present, err := b.compareSnapshot(ctx, rec); present || err != nil || !b.write {
		return err
	}
	err := b.c.PutSnapshot(ctx, b.doc.Name, rec.Timestamp, rec.Data)
	if errors.Is(err, client.ErrConflict) || errors.Is(err, client.ErrInvalid) {
		return b.foreign("was given a snapshot or deleted during the restore")
	}
	return b.orForeign(err)
}

// compareSnapshot refuses any snapshot in the cluster but want, which may be nil.
func (b *rebuilder) compareSnapshot(ctx context.Context, want *record) (present bool, err error) {
	if !b.adopted || b.doc.Type != client.Log {
		return false, nil
	}
	switch got, err := b.c.Snapshot(ctx, b.doc.Name); {
	case errors.Is(err, client.ErrNotFound):
		return false, nil
	case err != nil:
		return false, b.orForeign(err)
	case want == nil || got.Timestamp != want.Timestamp || !bytes.Equal(got.Data, want.Data):
		return true, b.foreign("has another snapshot, at timestamp %d", got.Timestamp)
	default:
		return true, nil
	}
}

func (b *rebuilder) finish(ctx context.Context) error {
	if !b.hasSnapshot {
		if _, err := b.compareSnapshot(ctx, nil); err != nil {
			return err
		}
	}
	if !b.builtOn {
		return nil
	}
	// A delete keeps the counter, so an update's condition does not notice it,
	// and the rest of the patches would pass for the whole document.
	return b.compareStart(ctx)
}

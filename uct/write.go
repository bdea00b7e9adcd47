package uct

import (
	"cmp"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/doctype"
	"github.com/ctrm-project/ctrm/internal/store"
)

// snapshotChunk keeps stored values small, for the store's cache and for
// transfers between holders.
const snapshotChunk = 256 << 10

func (w *writer) update(c *command) error {
	t, err := w.typeFor(c)
	if err != nil {
		return err
	}
	if c.Conditional && c.Timestamp != w.Timestamp {
		return w.conflict("expected %q at timestamp %d, but it is at %d; catch up and send the update again", w.name, c.Timestamp, w.Timestamp)
	}
	kind, err := kindOf(t)
	if err != nil {
		return err
	}
	var change doctype.Change
	if t != api.Log { // which has no content, and takes any patch
		if change, err = kind.Apply(w.current(w.b.View), c.Data); err != nil {
			return err
		}
	}

	if !w.exists() {
		w.Type = t
		w.b.Set(store.Names.Text(w.name), nil)
	}
	for _, patch := range c.Data {
		w.Timestamp++
		w.b.Add(store.Patches.Doc(w.hash, w.Timestamp), patch)
	}
	w.setCells(change)
	return w.checkpointIfDue(c.Data, change.Size)
}

func (w *writer) setCells(change doctype.Change) {
	for id, value := range change.Cells {
		if value == nil {
			w.b.Delete(store.Cells.Doc(w.hash, id))
		} else {
			w.setCell(store.Cells.Doc(w.hash, id), value)
		}
	}
}

// seed starts a name as if its patches up to a timestamp had been trimmed, or,
// with no type, as if it had been deleted there.
func (w *writer) seed(t api.Type, through uint64, content []byte) error {
	if w.Timestamp > 0 {
		return w.conflict("%q is at timestamp %d, and only a name that was never used can be seeded", w.name, w.Timestamp)
	}
	if t == "" {
		w.Timestamp = through
		w.markDeleted()
		return nil
	}
	kind, err := kindOf(t)
	if err != nil {
		return err
	}
	change, err := kind.Load(content)
	if err != nil {
		return err
	}
	w.Type, w.Timestamp, w.Trimmed = t, through, through
	w.b.Set(store.Names.Text(w.name), nil)
	if w.setCells(change); t == api.Log {
		return nil
	}
	return w.checkpoint(through)
}

// typeFor returns the type under which an update's patches are read.
func (w *writer) typeFor(c *command) (api.Type, error) {
	t := cmp.Or(w.Type, c.Type, api.Log)
	switch {
	case c.Type != "" && c.Type != t:
		return "", api.Errorf(api.WrongType, "%q is a %s document, not %s; send %[2]s patches or use another name", w.name, t, c.Type)
	case c.Structured && t == api.Log && w.exists():
		return "", api.Errorf(api.WrongType, "%q is a log document; send its patches as base64 strings", w.name)
	case c.Structured && t == api.Log:
		return "", api.Errorf(api.Invalid, "%q is a new document and its patches are arrays; give its type, text or json", w.name)
	default:
		return t, nil
	}
}

func (w *writer) trim(through uint64) error {
	if err := w.mustHaveReached(through); err != nil || through <= w.Trimmed {
		return err
	}
	if w.Type != api.Log {
		// Content stays readable at every timestamp from the trim mark on.
		if err := w.checkpoint(through); err != nil {
			return err
		}
		w.b.DeleteSpan(store.Span{Start: store.Checkpoints.Doc(w.hash), End: store.Checkpoints.Doc(w.hash, through)})
	}
	w.b.DeleteSpan(w.patchSpan(w.Trimmed, through))
	w.Trimmed = through
	return nil
}

func (w *writer) putSnapshot(at uint64, data []byte) error {
	if err := cmp.Or(w.mustBeLog(), w.mustHaveReached(at)); err != nil {
		return err
	}
	if at < w.Base || at == w.Base && at > 0 {
		return api.Errorf(api.Invalid, "%q was deleted at timestamp %d, so a snapshot at %d is of another document; take a new one", w.name, w.Base, at)
	}
	if w.HasSnapshot && at < w.SnapshotAt {
		return w.conflict("%q already has a later snapshot, at timestamp %d; keep that one", w.name, w.SnapshotAt)
	}
	w.b.DeleteSpan(store.Under(store.Snapshots.Doc(w.hash)))
	var n uint64
	for chunk := range slices.Chunk(data, snapshotChunk) {
		w.b.Set(store.Snapshots.Doc(w.hash, n), chunk)
		n++
	}
	w.HasSnapshot, w.SnapshotAt = true, at
	return nil
}

// delete keeps the counter and the update keys: a retry of an update that
// committed before the delete must not create the document again.
func (w *writer) delete() error {
	if err := w.mustExist(); err != nil {
		return err
	}
	w.b.DeleteSpan(w.patchSpan(w.Trimmed, w.Timestamp))
	for _, space := range []store.Space{store.Cells, store.Checkpoints, store.Snapshots} {
		w.b.DeleteSpan(store.Under(space.Doc(w.hash)))
	}
	w.markDeleted()
	return nil
}

func (w *writer) markDeleted() {
	w.b.Set(store.Names.Text(w.name), []byte{1})
	w.head = head{
		Timestamp: w.Timestamp, Trimmed: w.Timestamp, Base: w.Timestamp,
		KeysUntil: w.KeysUntil, HasResolved: w.HasResolved,
	}
}

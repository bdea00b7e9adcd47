package uct

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/store"
)

// Past content is rebuilt from a checkpoint, which is a copy of the cells, and
// the patches after it. A checkpoint is due when those patches outweigh the
// content twice over. So its cost, spread over them, is a constant per byte of
// patch, and a read of the past costs in proportion to the content, however
// long the history is.
const (
	minCheckpointDebt = 256 << 10
	debtPerPatch      = 64
	replayBytes       = 4 << 20
)

// cells reads a document's content: what is stored under prefix, with changes
// laid over it.
type cells struct {
	view    store.View
	prefix  []byte
	changes map[uint64][]byte
}

func (c *cells) Cell(id uint64) ([]byte, error) {
	if value, ok := c.changes[id]; ok {
		return value, nil
	}
	return c.view.Get(cellKey(c.prefix, id))
}

func cellKey(prefix []byte, id uint64) []byte {
	return binary.BigEndian.AppendUint64(prefix[:len(prefix):len(prefix)], id)
}

func (d *document) current(v store.View) *cells {
	return &cells{view: v, prefix: store.Cells.Doc(d.hash)}
}

// cellsAt returns the content at a timestamp from Trimmed to Timestamp.
func (d *document) cellsAt(v store.View, at uint64) (*cells, error) {
	if at == d.Timestamp {
		return d.current(v), nil
	}
	kind, err := kindOf(d.Type)
	if err != nil {
		return nil, err
	}
	key, err := v.Last(store.Span{Start: store.Checkpoints.Doc(d.hash), End: store.Checkpoints.Doc(d.hash, at+1)})
	if err != nil {
		return nil, err
	}
	from := d.Base // where no checkpoint is stored, which reads as new content
	if key != nil {
		from = store.DocNumber(key, 0)
	}
	past := &cells{view: v, prefix: store.Checkpoints.Doc(d.hash, from), changes: map[uint64][]byte{}}
	for from < at {
		patches, err := d.patches(v, from, at, replayBytes)
		if err != nil {
			return nil, err
		}
		change, err := kind.Apply(past, patches)
		if isRefusal(err) {
			// The refusal is not passed on: these patches applied once.
			return nil, fmt.Errorf("%w: the patches of %q after %d no longer apply: %s", store.ErrCorrupt, d.name, from, api.AsError(err).Detail)
		}
		if err != nil {
			return nil, err
		}
		maps.Copy(past.changes, change.Cells)
		from += uint64(len(patches))
	}
	return past, nil
}

func (d *document) patchSpan(after, through uint64) store.Span {
	return store.Span{Start: store.Patches.Doc(d.hash, after+1), End: store.Patches.Doc(d.hash, through+1)}
}

// patches returns the patches in (after, through], or fewer once they reach
// maxBytes. It checks the second up-to-date condition: that none is missing.
func (d *document) patches(v store.View, after, through uint64, maxBytes int) ([][]byte, error) {
	var patches [][]byte
	var block []byte
	size, next := 0, after+1
	err := v.Scan(d.patchSpan(after, through), func(key, value []byte) error {
		if store.DocNumber(key, 0) != next {
			return store.ErrStop
		}
		if len(value) > cap(block)-len(block) {
			// One allocation for many patches, sized for those still to come.
			block = make([]byte, 0, max(len(value), min(len(value)*int(min(through-next+1, 1<<16)), 64<<10)))
		}
		block = append(block, value...)
		patches = append(patches, slices.Clip(block[len(block)-len(value):]))
		next++
		if size += len(value); size >= maxBytes {
			return store.ErrStop
		}
		return nil
	})
	if err == nil && next <= through && size < maxBytes {
		err = fmt.Errorf("%w: patch %d of %q is missing", store.ErrCorrupt, next, d.name)
	}
	return patches, err
}

func (w *writer) checkpointIfDue(patches [][]byte, contentSize int) error {
	if w.Type == api.Log {
		return nil
	}
	for _, patch := range patches {
		w.Debt += uint64(len(patch)) + debtPerPatch
	}
	if w.Debt < max(minCheckpointDebt, 2*uint64(contentSize)) {
		return nil
	}
	w.Debt = 0
	return w.checkpoint(w.Timestamp)
}

// checkpoint stores the content at a timestamp, unless it is stored already.
// A key with no cell number marks it, since content may have no cells.
func (w *writer) checkpoint(at uint64) error {
	mark := store.Checkpoints.Doc(w.hash, at)
	if present, err := w.b.Get(mark); present != nil || err != nil {
		return err
	}
	content, err := w.cellsAt(w.b.View, at)
	if err != nil {
		return err
	}
	err = w.b.Scan(store.Under(content.prefix), func(key, value []byte) error {
		if len(key) == len(content.prefix) {
			return nil
		}
		id := binary.BigEndian.Uint64(key[len(content.prefix):])
		if _, changed := content.changes[id]; !changed {
			w.setCell(cellKey(mark, id), bytes.Clone(value))
		}
		return nil
	})
	for id, value := range content.changes {
		if value != nil {
			w.setCell(cellKey(mark, id), value)
		}
	}
	w.b.Set(mark, nil)
	return err
}

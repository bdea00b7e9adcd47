package backup

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/doctype"
)

// Verify reads the whole backup at path, and fails with [ErrBadFile] unless all
// of it can be restored.
func Verify(ctx context.Context, path string, progress Progress) (Summary, error) {
	file, size, err := open(path)
	if err != nil {
		return Summary{}, err
	}
	defer file.Close()
	v, err := verify(ctx, file, size, progress)
	return v.Summary, err
}

func open(path string) (file *os.File, size int64, err error) {
	// Looking comes first, because opening a pipe waits for a writer.
	info, err := os.Stat(path)
	if err != nil {
		return nil, 0, fmt.Errorf("open the backup: %w", err)
	}
	if !info.Mode().IsRegular() {
		return nil, 0, badFilef("it is not a regular file; a backup is read more than once, so give the path of one on disk")
	}
	if file, err = os.Open(path); err != nil {
		return nil, 0, fmt.Errorf("open the backup: %w", err)
	}
	return file, info.Size(), nil
}

// verified is what is known of a sound file.
type verified struct {
	Summary
	// first and last are the sums of those blocks. They show whether a later
	// pass reads the same file.
	first, last sum
}

func verify(ctx context.Context, file io.ReaderAt, size int64, progress Progress) (verified, error) {
	r, err := newReader(file)
	if err != nil {
		return verified{}, err
	}
	defer r.close()
	first := r.blocks.sum
	m := progress.begin(Verifying, float64(size))
	var doc replica
	for metered := int64(0); ctx.Err() == nil; metered = r.summary.Bytes {
		rec, err := r.next()
		if err != nil {
			return verified{}, err
		}
		if err := doc.apply(rec); err != nil {
			return verified{}, r.inconsistent(err)
		}
		if rec.Kind == kindEnd {
			m.finish()
			return verified{r.summary, first, r.blocks.sum}, nil
		}
		m.add(float64(r.summary.Bytes - metered))
	}
	return verified{}, ctx.Err()
}

// replica holds the content of one document at a time, in order to apply its
// patches as the holders will.
type replica struct {
	kind  doctype.Type
	cells map[uint64][]byte
}

func (d *replica) Cell(id uint64) ([]byte, error) { return d.cells[id], nil }

func (d *replica) apply(rec *record) (err error) {
	var change doctype.Change
	switch {
	case rec.Kind == kindDocument && rec.Type != "":
		d.kind, _ = doctype.For(api.Type(rec.Type)) // the reader knows the type
		d.cells = map[uint64][]byte{}
		if rec.Trimmed > 0 {
			change, err = d.kind.Load(rec.Data)
		}
	case rec.Kind == kindPatches:
		change, err = d.kind.Apply(d, rec.Patches)
	}
	for id, cell := range change.Cells {
		if cell == nil {
			delete(d.cells, id)
		} else {
			d.cells[id] = cell
		}
	}
	return err
}

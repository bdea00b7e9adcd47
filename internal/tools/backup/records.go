package backup

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

type kind string

// The kinds of record, with their fields. A file holds
//
//	header (document patches* snapshot?)* end
//
// with names in ascending order, which shows a repeated name, and matches a
// file against a listing, without holding either in memory.
const (
	// kindHeader: Cluster, Created.
	kindHeader kind = "header"
	// kindDocument: Name, Type (empty if deleted), Timestamp, Trimmed, Data
	// (the content at Trimmed, unless that is 0).
	kindDocument kind = "document"
	// kindPatches: First, Patches (no more than one update may hold).
	kindPatches kind = "patches"
	// kindSnapshot: Timestamp, Data.
	kindSnapshot kind = "snapshot"
	// kindEnd: Names, the number of document records.
	kindEnd kind = "end"
)

type record struct {
	Kind      kind        `codec:"kind"`
	Cluster   string      `codec:"cluster,omitempty"`
	Created   int64       `codec:"created,omitempty"`
	Name      string      `codec:"name,omitempty"`
	Type      client.Type `codec:"type,omitempty"`
	Timestamp uint64      `codec:"timestamp,omitempty"`
	Trimmed   uint64      `codec:"trimmed,omitempty"`
	Data      []byte      `codec:"data,omitempty"`
	First     uint64      `codec:"first,omitempty"`
	Patches   [][]byte    `codec:"patches,omitempty"`
	Names     uint64      `codec:"names,omitempty"`
}

// lastSecond ends the year 9999, after which a time has no form in JSON.
const lastSecond = 253402300799

// reader yields the records of a file, each checked against those before it.
type reader struct {
	blocks *blockReader
	rest   []byte
	// summary covers what has been read.
	summary Summary

	previous kind
	// doc is the latest document record, without its content. Its patches
	// have been read through the timestamp reached.
	doc     record
	reached uint64
}

// newReader reads the header. The caller must close the reader.
func newReader(file io.ReaderAt) (*reader, error) {
	blocks, err := newBlockReader(file)
	if err != nil {
		return nil, err
	}
	r := &reader{blocks: blocks}
	if _, err := r.next(); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *reader) close() { r.blocks.close() }

// next returns a record that the caller may keep. It must not be called after
// an error or the end record.
func (r *reader) next() (rec *record, err error) {
	if len(r.rest) == 0 {
		if r.rest, err = r.blocks.next(); err != nil {
			return nil, err
		}
		r.summary.Bytes = r.blocks.offset
	}
	rec = new(record)
	if r.rest, err = wire.Next(r.rest, rec); err == nil {
		err = r.accept(rec)
	}
	if err != nil {
		return nil, r.inconsistent(err)
	}
	if r.previous = rec.Kind; rec.Kind == kindEnd {
		return rec, r.blocks.end()
	}
	return rec, nil
}

// inconsistent reports a fault that the file has had since it was written.
func (r *reader) inconsistent(cause error) error {
	if e, ok := errors.AsType[*api.Error](cause); ok {
		cause = errors.New(e.Detail)
	}
	where := "at its start"
	if r.doc.Name != "" {
		where = fmt.Sprintf("at the document %.600q", r.doc.Name)
	}
	return badFilef("its checksums hold, but its records are inconsistent %s (%v); use another backup", where, cause)
}

func (r *reader) accept(rec *record) error {
	if (rec.Kind == kindHeader) != (r.previous == "") {
		return errors.New("a header must come first, and only there")
	}
	if (rec.Kind == kindDocument || rec.Kind == kindSnapshot || rec.Kind == kindEnd) && r.reached != r.doc.Timestamp {
		return fmt.Errorf("the patches from %d to %d are missing", r.reached+1, r.doc.Timestamp)
	}
	switch rec.Kind {
	case kindHeader:
		if rec.Created < 0 || rec.Created > lastSecond {
			return fmt.Errorf("%d is not a time", rec.Created)
		}
		r.summary.Cluster, r.summary.Created = rec.Cluster, time.Unix(rec.Created, 0).UTC()
		return nil
	case kindDocument:
		return r.acceptDocument(rec)
	case kindPatches:
		return r.acceptPatches(rec)
	case kindSnapshot:
		return r.acceptSnapshot(rec)
	case kindEnd:
		if names := r.summary.Documents + r.summary.Deleted; rec.Names != uint64(names) {
			return fmt.Errorf("the end record counts %d names, and there are %d", rec.Names, names)
		}
		if len(r.rest) > 0 {
			return errors.New("something follows the end record")
		}
		return nil
	default:
		return fmt.Errorf("there is no record of kind %.40q", rec.Kind)
	}
}

// The checks below include those of the request that will restore the record,
// so that no cluster refuses it halfway through a restore.

func (r *reader) acceptDocument(rec *record) error {
	before := r.doc.Name
	r.doc, r.reached = *rec, rec.Trimmed
	r.doc.Data = nil
	seed := api.Request{Op: api.OpSeed, Name: rec.Name, Type: api.Type(rec.Type), Through: max(rec.Trimmed, 1), Data: rec.Data}
	switch err := seed.Check(); {
	case err != nil:
		return err
	case rec.Name <= before:
		return fmt.Errorf("it is repeated or out of order, after %q", before)
	case rec.Timestamp == 0 || rec.Trimmed > rec.Timestamp:
		return fmt.Errorf("it is at timestamp %d and trimmed at %d", rec.Timestamp, rec.Trimmed)
	case rec.Trimmed == 0 && len(rec.Data) > 0:
		return errors.New("it has content before its first patch")
	case rec.Type != "":
		r.summary.Documents++
	case rec.Trimmed != rec.Timestamp:
		return errors.New("it is deleted, yet keeps patches")
	default:
		r.summary.Deleted++
	}
	return nil
}

func (r *reader) acceptPatches(rec *record) error {
	switch {
	case uint64(len(rec.Patches)) > r.doc.Timestamp-r.reached:
		return fmt.Errorf("there are patches beyond timestamp %d", r.doc.Timestamp)
	case rec.First != r.reached+1:
		return fmt.Errorf("patch %d follows timestamp %d", rec.First, r.reached)
	}
	r.reached += uint64(len(rec.Patches))
	r.summary.Patches += len(rec.Patches)
	return (&api.Request{Op: api.OpUpdate, Name: r.doc.Name, Patches: rec.Patches}).Check()
}

func (r *reader) acceptSnapshot(rec *record) error {
	switch {
	case r.doc.Type != client.Log || r.previous == kindSnapshot:
		return errors.New("only a log has a snapshot, and only one")
	case rec.Timestamp > r.doc.Timestamp:
		return fmt.Errorf("the snapshot at %d is ahead of timestamp %d", rec.Timestamp, r.doc.Timestamp)
	}
	r.summary.Snapshots++
	return (&api.Request{Op: api.OpPutSnapshot, Name: r.doc.Name, At: &rec.Timestamp, Data: rec.Data}).Check()
}

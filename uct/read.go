package uct

import (
	"cmp"
	"fmt"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// Read answers a checked read from a frozen view of the group that owns the
// prefix. How fresh the view is, is the caller's concern. For a watch it
// returns the next page, which may be empty. For a list, Cursor is the name to
// start after.
func Read(v store.View, prefix keyspace.Prefix, req *api.Request) (*api.Response, error) {
	if req.Op == api.OpList {
		return list(v, prefix, req)
	}
	hash := keyspace.HashOf(req.Name)
	if !prefix.Contains(hash.Point()) {
		return nil, state.ErrOutside
	}
	d, err := loadDocument(v, req.Name, hash)
	if err != nil {
		return nil, err
	}
	switch req.Op {
	case api.OpGet:
		return d.get(v, req.At)
	case api.OpPatches:
		if err := d.mustExist(); err != nil {
			return nil, err
		}
		return d.page(v, req)
	case api.OpWatch:
		return d.watch(v, req)
	case api.OpGetSnapshot:
		return d.snapshot(v)
	default:
		return nil, fmt.Errorf("%q is not a read", req.Op)
	}
}

func (d *document) get(v store.View, at *uint64) (*api.Response, error) {
	resp := &api.Response{Type: d.Type, Timestamp: d.Timestamp, Trimmed: d.Trimmed}
	if at != nil {
		resp.Timestamp = *at
	}
	if err := cmp.Or(d.mustHaveReached(resp.Timestamp), d.mustKeepAfter(resp.Timestamp)); err != nil {
		return nil, err
	}
	if d.Type == api.Log {
		return resp, nil
	}
	kind, err := kindOf(d.Type)
	if err != nil {
		return nil, err
	}
	content, err := d.cellsAt(v, resp.Timestamp)
	if err != nil {
		return nil, err
	}
	if resp.Data, err = kind.Content(content); err != nil {
		return nil, err
	}
	return resp, nil
}

func (d *document) page(v store.View, req *api.Request) (*api.Response, error) {
	if err := d.mustKeepAfter(req.After); err != nil {
		return nil, err
	}
	resp := &api.Response{Type: d.Type, Timestamp: d.Timestamp, Trimmed: d.Trimmed}
	if req.After >= d.Timestamp {
		return resp, nil
	}
	patches, err := d.patches(v, req.After, min(d.Timestamp, req.After+uint64(req.PageLimit())), api.PageBytes)
	if err != nil {
		return nil, err
	}
	resp.First, resp.Patches = req.After+1, patches
	return resp, nil
}

// watch ends at a delete, though the timestamps go on without a gap: the
// patches that follow do not apply to the content that the watcher holds.
func (d *document) watch(v store.View, req *api.Request) (*api.Response, error) {
	if req.Seen && d.Base > 0 && req.After <= d.Base {
		return nil, api.Errorf(api.NotFound, "document %q was deleted at timestamp %d; start a new watch after %[2]d to follow the name", d.name, d.Base)
	}
	resp, err := d.page(v, req)
	if err != nil {
		return nil, err
	}
	resp.Seen = req.Seen || len(resp.Patches) > 0 || d.exists() && req.After > d.Base
	return resp, nil
}

func (d *document) snapshot(v store.View) (*api.Response, error) {
	if err := d.mustBeLog(); err != nil {
		return nil, err
	}
	if !d.HasSnapshot {
		return nil, api.Errorf(api.NotFound, "document %q has no snapshot; read its patches, or store one", d.name)
	}
	resp := &api.Response{Timestamp: d.SnapshotAt}
	err := v.Scan(store.Under(store.Snapshots.Doc(d.hash)), func(_, chunk []byte) error {
		resp.Data = append(resp.Data, chunk...)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return resp, nil
}

// list returns a page of the group's documents in the order of their names,
// with the last name as Cursor if more follow.
func list(v store.View, prefix keyspace.Prefix, req *api.Request) (*api.Response, error) {
	resp := &api.Response{}
	span := store.Under(store.Names.Text(req.Prefix))
	if req.Cursor >= req.Prefix {
		span.Start = store.Names.Text(req.Cursor + "\x00")
	}
	if string(span.Start) >= string(span.End) {
		return resp, nil
	}
	err := v.Scan(span, func(key, deleted []byte) error {
		if len(deleted) > 0 && !req.Deleted {
			return nil
		}
		name := string(key[1:])
		hash := keyspace.HashOf(name)
		if !prefix.Contains(hash.Point()) {
			return nil
		}
		d, err := loadDocument(v, name, hash)
		if err != nil || d.Timestamp == 0 {
			return err
		}
		if n := len(resp.Docs); n == req.PageLimit() {
			resp.Cursor = resp.Docs[n-1].Name
			return store.ErrStop
		}
		resp.Docs = append(resp.Docs, api.Doc{Name: name, Type: d.Type, Timestamp: d.Timestamp})
		return nil
	})
	if err != nil {
		return nil, err
	}
	return resp, nil
}

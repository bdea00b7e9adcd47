package client

import (
	"context"
	"iter"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Document is a document as of one timestamp.
type Document struct {
	Name string
	Type Type
	// Timestamp is that of the last patch that Content reflects.
	Timestamp uint64
	// Trimmed is the last timestamp whose patch is gone, or 0.
	Trimmed uint64
	// Content is UTF-8 for [Text], JSON text for [JSON] and empty for [Log].
	Content []byte
}

// Get returns the document, or [ErrNotFound]. It takes [Stale] and [At].
func (c *Client) Get(ctx context.Context, name string, opts ...ReadOption) (Document, error) {
	res, err := c.read(ctx, api.Request{Op: api.OpGet, Name: name}, opts)
	if err != nil {
		return Document{}, err
	}
	return Document{Name: name, Type: Type(res.Type), Timestamp: res.Timestamp, Trimmed: res.Trimmed, Content: res.Data}, nil
}

// Patch is one committed patch.
type Patch struct {
	Timestamp uint64
	// Type is the document's type, which says how to read Data.
	Type Type
	// Data is the caller's to keep.
	Data []byte
}

// Page is a run of consecutive patches.
type Page struct {
	Type Type
	// Timestamp is the document's latest. If the last patch is older, there
	// are more to fetch.
	Timestamp uint64
	Patches   []Patch
}

// Patches returns one page of the patches that follow the timestamp after, or
// [ErrTrimmed] if the first of them is gone. A page ends at its limit or at
// about 1 MiB. It takes [Stale] and [Limit].
func (c *Client) Patches(ctx context.Context, name string, after uint64, opts ...ReadOption) (Page, error) {
	res, err := c.read(ctx, api.Request{Op: api.OpPatches, Name: name, After: after}, opts)
	if err != nil {
		return Page{}, err
	}
	page := Page{Type: Type(res.Type), Timestamp: res.Timestamp, Patches: make([]Patch, len(res.Patches))}
	for i := range page.Patches {
		page.Patches[i] = patchAt(res, i)
	}
	return page, nil
}

func patchAt(page *api.Response, i int) Patch {
	return Patch{Timestamp: page.First + uint64(i), Type: Type(page.Type), Data: page.Patches[i]}
}

// Snapshot is what an application stored with [Client.PutSnapshot].
type Snapshot struct {
	// Timestamp is that of the last patch that Data covers.
	Timestamp uint64
	Data      []byte
}

// Snapshot returns the snapshot of a [Log] document, or [ErrNotFound]. It takes
// [Stale].
func (c *Client) Snapshot(ctx context.Context, name string, opts ...ReadOption) (Snapshot, error) {
	res, err := c.read(ctx, api.Request{Op: api.OpGetSnapshot, Name: name}, opts)
	if err != nil {
		return Snapshot{}, err
	}
	return Snapshot{Timestamp: res.Timestamp, Data: res.Data}, nil
}

// Listing is one document in a [Client.List].
type Listing struct {
	Name      string
	Type      Type
	Timestamp uint64
}

// List yields the documents whose names start with prefix. It fetches page
// after page as the loop proceeds, each a read of its own, so it may or may not
// show a change made meanwhile. An error is the last thing that it yields. It
// takes [Stale] and [Limit].
func (c *Client) List(ctx context.Context, prefix string, opts ...ReadOption) iter.Seq2[Listing, error] {
	return func(yield func(Listing, error) bool) {
		for cursor := ""; ; {
			res, err := c.read(ctx, api.Request{Op: api.OpList, Prefix: prefix, Cursor: cursor}, opts)
			if err != nil {
				yield(Listing{}, err)
				return
			}
			for _, d := range res.Docs {
				if !yield(Listing{Name: d.Name, Type: Type(d.Type), Timestamp: d.Timestamp}, nil) {
					return
				}
			}
			if cursor = res.Cursor; cursor == "" {
				return
			}
		}
	}
}

func (c *Client) read(ctx context.Context, req api.Request, opts []ReadOption) (*api.Response, error) {
	r := read{req}
	for _, opt := range opts {
		if err := opt(&r); err != nil {
			return nil, err
		}
	}
	return c.do(ctx, &r.Request)
}

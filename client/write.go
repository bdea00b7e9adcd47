package client

import (
	"context"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Type says what a document's patches mean. The first update fixes it.
type Type string

// The document types.
const (
	// Log takes any non-empty bytes as a patch, and has no content.
	Log Type = "log"
	// Text is a string, at first empty. [TextPatch] makes its patches.
	Text Type = "text"
	// JSON is a JSON value, at first {}. A patch is an RFC 6902 JSON Patch.
	JSON Type = "json"
)

// Commit is the place of an update in its document's order.
type Commit struct {
	// First and Last are the timestamps of the first and the last patch.
	First, Last uint64
	// Duplicate says that the update had already been committed under the
	// caller's [Key]. It is never set without that option.
	Duplicate bool
}

// Append adds one patch of up to 16 MiB to the document, which it creates if
// need be. It returns once a majority of the group has the patch on disk.
func (c *Client) Append(ctx context.Context, name string, patch []byte, opts ...UpdateOption) (Commit, error) {
	return c.AppendBatch(ctx, name, [][]byte{patch}, opts...)
}

// AppendBatch is [Client.Append] for up to 10,000 patches of 16 MiB in all.
// Either all are committed, at consecutive timestamps, or none.
func (c *Client) AppendBatch(ctx context.Context, name string, patches [][]byte, opts ...UpdateOption) (Commit, error) {
	u := update{Request: api.Request{Op: api.OpUpdate, Name: name, Patches: patches}}
	for _, opt := range opts {
		opt(&u)
	}
	if u.keyed && u.Key == "" {
		return Commit{}, errorf(api.Invalid, "the key is empty; give 1 to %d bytes, or leave the option out", api.MaxKey)
	}
	res, err := c.do(ctx, &u.Request)
	if err != nil {
		return Commit{}, err
	}
	// Under a random key, only this call's own earlier attempt can be the original.
	return Commit{First: res.First, Last: res.Last, Duplicate: u.keyed && res.Duplicate}, nil
}

// Resolution is the final outcome of an update.
type Resolution struct {
	// Committed is false if the update is aborted.
	Committed bool
	// First and Last are the timestamps of a committed update.
	First, Last uint64
}

// Resolve settles the update with the given key, typically after
// [ErrOutcomeUnknown]. If the update has not been committed, Resolve aborts it:
// from then on it fails with [ErrAborted], even if it is still on its way.
// Resolve can safely be repeated.
func (c *Client) Resolve(ctx context.Context, name, key string) (Resolution, error) {
	res, err := c.do(ctx, &api.Request{Op: api.OpResolve, Name: name, Key: key})
	if err != nil {
		return Resolution{}, err
	}
	return Resolution{Committed: res.Committed, First: res.First, Last: res.Last}, nil
}

// PutSnapshot stores the application's state of a [Log] document, up to 64 MiB,
// as it is after the patch with timestamp at. A reader can then start from
// [Client.Snapshot] and not from the first patch.
func (c *Client) PutSnapshot(ctx context.Context, name string, at uint64, data []byte) error {
	_, err := c.do(ctx, &api.Request{Op: api.OpPutSnapshot, Name: name, At: &at, Data: data})
	return err
}

// Trim drops the document's patches up to and including the timestamp through.
// Its content and its timestamp stay. Trim returns the last timestamp whose
// patch is gone.
func (c *Client) Trim(ctx context.Context, name string, through uint64) (trimmed uint64, err error) {
	res, err := c.do(ctx, &api.Request{Op: api.OpTrim, Name: name, Through: through})
	if err != nil {
		return 0, err
	}
	return res.Trimmed, nil
}

// Delete removes the document. Timestamps are never reused: a document created
// later under the same name goes on from the next one.
func (c *Client) Delete(ctx context.Context, name string) error {
	_, err := c.do(ctx, &api.Request{Op: api.OpDelete, Name: name})
	return err
}

// Seed starts a name that was never used as if it had been trimmed at through,
// with the given content there. With no type, it is as if the document had been
// deleted there. This moves a document in from elsewhere with its timestamps
// intact. On a name that has been used it fails with [ErrConflict].
func (c *Client) Seed(ctx context.Context, name string, t Type, through uint64, content []byte) error {
	_, err := c.do(ctx, &api.Request{Op: api.OpSeed, Name: name, Type: api.Type(t), Through: through, Data: content})
	return err
}

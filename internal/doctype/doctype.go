// Package doctype holds the document types: what a patch is, how it changes
// content, and how content is laid out in cells. It is deterministic, and
// knows nothing of timestamps, storage engines or the network.
//
// Every holder must reach the same result from the same history, in this
// release and in later ones. Which patches are accepted, the content they give
// and the bytes of the cells are therefore all part of the storage format.
package doctype

import "github.com/ctrm-project/ctrm/internal/api"

// Reader reads the cells of one document: numbered byte strings whose meaning
// belongs to the document's type. A document with no cells is a new one.
type Reader interface {
	// Cell returns nil for a cell that does not exist. The caller must not
	// change the result.
	Cell(id uint64) ([]byte, error)
}

// Change is the effect of some patches on a document's cells.
type Change struct {
	// Cells holds the new value of each cell that changed; nil deletes one.
	Cells map[uint64][]byte
	// Size is the length of the content afterwards, in bytes.
	Size int
}

// Type is one kind of document.
type Type interface {
	// Apply works out the effect of the patches, in order, and writes nothing.
	// If any patch is refused, so are all, with an *api.Error. Any other error
	// is a failure to read the cells, or damage in them.
	//
	// The verdict and the content never depend on how patches are grouped
	// into calls, so a history that was accepted can be replayed in one.
	Apply(cells Reader, patches [][]byte) (Change, error)

	// Load returns the cells of a new document that has the given content, or
	// refuses it with an *api.Error.
	Load(content []byte) (Change, error)

	// Content returns the document's content, or nil if the type has none.
	Content(cells Reader) ([]byte, error)
}

// For returns the type with the given name, if there is one. A Type keeps no
// state between calls, so it is safe for concurrent use.
func For(t api.Type) (Type, bool) {
	switch t {
	case api.Log:
		return logType{}, true
	case api.Text:
		return textType{maxLeaf: 1024, maxChildren: 32}, true
	case api.JSON:
		return jsonType{chunk: 64 << 10, small: 256, maxVisits: 1 << 20}, true
	default:
		return nil, false
	}
}

package doctype

import (
	"bytes"
	"hash/crc32"
	"math"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// jsonType is a JSON value that is edited by RFC 6902 patches. The content is
// stored in normal form, cut into chunks:
//
//	cell 0      msgpack: [bytes of content, CRC-32C of content, chunk 0 as bin]
//	cell n > 0  chunk n, bare
//
// Without cell 0 the content is {}. The checksum is what lets Apply walk the
// content without checking its syntax.
//
// A call reads and writes the cells once. Beyond that, an operation costs
// time in proportion to its own length, times the logarithm of the content's,
// however large the values that it copies, moves or removes: see value. So the
// limit on an update bounds its work, and no patch is refused for its cost.
type jsonType struct {
	// chunk is the length of every chunk but the last.
	chunk int

	// The other fields trade time against memory, and affect no result.

	// small is the length of text that is cheaper to read again than to index.
	small int
	// maxVisits is how often operations may enter a container before the tree
	// is folded back into text. Two bytes of a path can leave some 200 in the
	// tree, so without this one update of deep paths could hold gigabytes.
	maxVisits int
}

const headID = 0

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (t jsonType) Apply(cells Reader, patches [][]byte) (Change, error) {
	before, err := t.read(cells)
	if err != nil {
		return Change{}, err
	}
	e := editor{jsonType: t, root: newValue(outline(orEmptyObject(before), t.small))}
	for i, patch := range patches {
		if refusal := e.apply(patch); refusal != nil {
			return Change{}, inPatch(refusal, i, len(patches))
		}
	}
	after := e.content()
	return Change{Cells: t.diff(before, after), Size: len(after)}, nil
}

func (t jsonType) Load(content []byte) (Change, error) {
	text, refusal := normalize(content)
	if refusal != nil {
		return Change{}, within(refusal, "the content")
	}
	if len(text) > api.MaxContent {
		return Change{}, contentTooLarge(len(text))
	}
	return Change{Cells: t.diff(nil, text), Size: len(text)}, nil
}

func (t jsonType) Content(cells Reader) ([]byte, error) {
	content, err := t.read(cells)
	if err != nil {
		return nil, err
	}
	return orEmptyObject(content), nil
}

func orEmptyObject(content []byte) []byte {
	if content == nil {
		return []byte("{}")
	}
	return content
}

// read returns the stored content, or nil for a new document.
func (t jsonType) read(cells Reader) ([]byte, error) {
	head, err := readCell(cells, headID)
	if err != nil || head == nil {
		return nil, err
	}
	u := wire.Unpacker{Rest: head}
	u.Array(3)
	size := int(u.Number(&wire.Uint, api.MaxContent))
	sum := uint32(u.Number(&wire.Uint, math.MaxUint32))
	first := u.Bytes(&wire.Bin)
	if !u.Done() || size == 0 || len(first) != min(size, t.chunk) {
		return nil, corrupt(headID, "is not the head of a JSON value")
	}
	content := append(make([]byte, 0, size), first...)
	for id := uint64(headID + 1); len(content) < size; id++ {
		chunk, err := readCell(cells, id)
		if err != nil {
			return nil, err
		}
		if len(chunk) != min(size-len(content), t.chunk) {
			return nil, corrupt(id, "is missing or has the wrong length")
		}
		content = append(content, chunk...)
	}
	if crc32.Checksum(content, castagnoli) != sum {
		return nil, corrupt(headID, "has a checksum that does not match the content")
	}
	return content, nil
}

// diff returns the cells that differ between two contents.
func (t jsonType) diff(before, after []byte) map[uint64][]byte {
	if bytes.Equal(before, after) {
		return nil
	}
	first := t.chunkOf(after, 0)
	head := wire.Array.Append(make([]byte, 0, 16+len(first)), 3)
	head = wire.Uint.Append(head, uint64(len(after)))
	head = wire.Uint.Append(head, uint64(crc32.Checksum(after, castagnoli)))
	cells := map[uint64][]byte{headID: wire.Bin.AppendBytes(head, first)}
	for n := 1; n*t.chunk < max(len(before), len(after)); n++ {
		if chunk := t.chunkOf(after, n); !bytes.Equal(chunk, t.chunkOf(before, n)) {
			cells[uint64(n)] = bytes.Clone(chunk) // or it would keep all of after alive
		}
	}
	return cells
}

// chunkOf returns nil if the content ends before chunk n.
func (t jsonType) chunkOf(content []byte, n int) []byte {
	from, to := n*t.chunk, min((n+1)*t.chunk, len(content))
	if from >= to {
		return nil
	}
	return content[from:to:to]
}

package streams

import (
	"fmt"
	"strconv"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Offset is a position in a stream. The zero Offset is its start.
type Offset struct {
	// record numbers the append that ends here. It counts a stream's records
	// from its creation, and in a fork goes on from the point of the fork. It
	// leads to a timestamp with no index.
	record uint64
	// bytes counts the content before this position. It tells an offset of
	// another stream from one of this, and lets a fork end inside an append.
	bytes uint64
}

func (o Offset) String() string { return fmt.Sprintf("%016d_%016d", o.record, o.bytes) }

// ParseOffset is the inverse of Offset.String.
func ParseOffset(text string) (Offset, error) {
	if len(text) == 33 && text[16] == '_' {
		record, err1 := strconv.ParseUint(text[:16], 10, 64)
		bytes, err2 := strconv.ParseUint(text[17:], 10, 64)
		if err1 == nil && err2 == nil {
			return Offset{record, bytes}, nil
		}
	}
	return Offset{}, api.Errorf(api.Invalid, "%.60q is not an offset; pass on one that the stream returned, such as %v", text, Offset{})
}

func foreignOffset(name string, o Offset) error {
	return api.Errorf(api.Invalid, "the stream %q has no offset %v; pass on one that it returned, or read it again from the start", name, o)
}

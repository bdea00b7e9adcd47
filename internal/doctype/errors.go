package doctype

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
)

// ErrCorrupt is in the chain of an error caused by cells that Apply cannot
// have written.
var ErrCorrupt = errors.New("the document's cells are corrupt")

func corrupt(id uint64, problem string) error {
	return fmt.Errorf("%w: cell %d %s", ErrCorrupt, id, problem)
}

func readCell(cells Reader, id uint64) ([]byte, error) {
	cell, err := cells.Cell(id)
	if err != nil {
		return nil, fmt.Errorf("read cell %d: %w", id, err)
	}
	return cell, nil
}

// within says where a refusal arose.
func within(refusal *api.Error, format string, args ...any) *api.Error {
	return api.Errorf(refusal.Code, "%s: %s", fmt.Sprintf(format, args...), refusal.Detail)
}

// inPatch names patch i, counted from 0, unless it is the only one of the n.
func inPatch(refusal *api.Error, i, n int) *api.Error {
	if n == 1 {
		return refusal
	}
	return within(refusal, "patch %d of %d", i+1, n)
}

func contentTooLarge(size int) *api.Error {
	return api.Errorf(api.TooLarge, "the content would have %d bytes and the limit is %d; remove something first, or split the document", size, api.MaxContent)
}

// excerpt shortens UTF-8 from a patch to a length that suits an error.
func excerpt(text []byte) string {
	n := 80
	if len(text) <= n {
		return string(text)
	}
	for !utf8.RuneStart(text[n]) {
		n--
	}
	return string(text[:n]) + "…"
}

package trace

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/internal/api"
)

// check follows the length of the text through the session and encodes the
// patches. It leaves the text itself to the cluster, which is under test.
func (f *file) check() (*Trace, error) {
	t := &Trace{Transactions: len(f.txns), End: f.end}
	length := 0
	add := func(splices []splice) error {
		for i, s := range splices {
			if s.position > length || s.deleted > length-s.position {
				return fmt.Errorf("splice %d is out of range: it deletes %d at position %d, and the text has %d code points; positions count code points, not bytes or UTF-16 units",
					i+1, s.deleted, s.position, length)
			}
			length += utf8.RuneCountInString(s.inserted) - s.deleted
		}
		patch, err := encode(splices)
		t.Patches = append(t.Patches, patch)
		return err
	}
	if f.start != "" {
		if err := add([]splice{{inserted: f.start}}); err != nil {
			return nil, fmt.Errorf(`"startContent": %w`, err)
		}
	}
	for i, splices := range f.txns {
		if err := add(splices); err != nil {
			return nil, inTransaction(i, err)
		}
	}
	if len(t.Patches) == 0 {
		return nil, errors.New(`there is nothing to replay: "txns" and "startContent" are both empty`)
	}
	return t, nil
}

func encode(splices []splice) ([]byte, error) {
	rows := make([][3]any, len(splices))
	for i, s := range splices {
		rows[i] = [3]any{s.position, s.deleted, s.inserted}
	}
	var buf bytes.Buffer
	enc := json.NewEncoder(&buf)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(rows); err != nil {
		return nil, err
	}
	patch := bytes.TrimSuffix(buf.Bytes(), []byte("\n"))
	if len(patch) > api.MaxUpdate {
		return nil, fmt.Errorf("its patch has %d bytes and the limit is %d; spread the text over several transactions", len(patch), api.MaxUpdate)
	}
	return patch, nil
}

// lineAndColumn returns the place of the character that follows before.
func lineAndColumn(before string) (line, column int) {
	lastLine := before[strings.LastIndexByte(before, '\n')+1:]
	return 1 + strings.Count(before, "\n"), 1 + utf8.RuneCountInString(lastLine)
}

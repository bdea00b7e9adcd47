package doctype

import "github.com/ctrm-project/ctrm/internal/api"

// logType leaves the meaning of patches to the application, so it has nothing
// to check and nothing to keep.
type logType struct{}

func (logType) Apply(Reader, [][]byte) (Change, error) { return Change{}, nil }

func (logType) Content(Reader) ([]byte, error) { return nil, nil }

func (logType) Load(content []byte) (Change, error) {
	if len(content) > 0 {
		return Change{}, api.Errorf(api.Invalid, "a log has no content; send none, and store a snapshot afterwards")
	}
	return Change{}, nil
}

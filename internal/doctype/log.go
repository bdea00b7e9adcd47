package doctype

// logType leaves the meaning of patches to the application, so it has nothing
// to check and nothing to keep.
type logType struct{}

func (logType) Apply(Reader, [][]byte) (Change, error) { return Change{}, nil }

func (logType) Content(Reader) ([]byte, error) { return nil, nil }

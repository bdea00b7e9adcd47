// Package trace reads recorded editing sessions and replays them into a text
// document. It talks to a cluster only through the client, and knows nothing
// of terminals or flags.
package trace

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"github.com/ctrm-project/ctrm/internal/textfile"
)

// maxSize bounds a trace after decompression, since all of it is held in
// memory in order to be checked before any of it is sent.
const maxSize = 256 << 20

// Trace is an editing session that has been checked: every splice is in range
// and every patch fits in an update.
type Trace struct {
	// Patches holds one text patch for each transaction, after one that
	// inserts the start content if there is any.
	Patches [][]byte
	// Transactions is the number of transactions in the file.
	Transactions int
	// End is the text that the file says the session ends with.
	End string
}

// Read reads and checks a trace, gzipped or plain, in any encoding that
// package textfile accepts. An error says which transaction is at fault.
func Read(r io.Reader) (*Trace, error) {
	return read(r, maxSize)
}

func read(r io.Reader, limit int64) (*Trace, error) {
	raw, readErr := inflate(r, limit+1)
	if int64(len(raw)) > limit {
		return nil, fmt.Errorf("the trace has more than %d bytes of JSON, which is the limit; split it", limit)
	}
	if readErr != nil && len(raw) == 0 {
		return nil, readErr
	}
	text, decodeErr := textfile.Decode(raw)

	// After a failure below the level of JSON, parsing what came before it
	// finds the transaction in which it happened.
	p := newParser(text)
	file, parseErr := p.file()
	for _, err := range []error{readErr, decodeErr, parseErr} {
		if err != nil {
			return nil, p.locate(err)
		}
	}
	return file.check()
}

// inflate returns up to limit bytes of r, decompressed if they are gzip. With
// an error it returns what it could read.
func inflate(r io.Reader, limit int64) ([]byte, error) {
	in := bufio.NewReader(r)
	magic, err := in.Peek(2)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if !bytes.Equal(magic, []byte{0x1F, 0x8B}) {
		return io.ReadAll(io.LimitReader(in, limit))
	}
	var raw []byte
	unzipped, err := gzip.NewReader(in)
	if err == nil {
		raw, err = io.ReadAll(io.LimitReader(unzipped, limit))
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return raw, errors.New("the gzip data is truncated; copy the file again")
	case err != nil:
		return raw, fmt.Errorf("the gzip data is damaged (%w); copy the file again", err)
	default:
		return raw, nil
	}
}

package trace

import (
	"context"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

const (
	// DefaultBatch is the number of patches in an update of a replay.
	DefaultBatch = 500
	// batchBytes keeps a batch of large patches far below the limit on an
	// update. A larger patch goes alone.
	batchBytes = 1 << 20
)

var (
	// ErrExists says that the name to replay into already has a document.
	ErrExists = errors.New("a replay needs a new document")
	// ErrMismatch says that the replayed document is not the trace's end.
	ErrMismatch = errors.New("the document differs from endContent")
)

// Options tune a replay.
type Options struct {
	// Batch is the most patches in one update; 0 means DefaultBatch.
	Batch int
	// Progress, if set, is told how many patches are committed so far.
	Progress func(done int)
}

// Replay creates the text document name from the trace, reads it back and
// compares it with the trace's end. It returns the timestamps that were
// committed, also with an error; Last is 0 if there are none.
func (t *Trace) Replay(ctx context.Context, c *client.Client, name string, opts Options) (client.Commit, error) {
	if opts.Batch <= 0 {
		opts.Batch = DefaultBatch
	}
	var all client.Commit
	for done := 0; done < len(t.Patches); {
		batch := nextBatch(t.Patches[done:], min(opts.Batch, api.MaxBatch))
		var commit client.Commit
		var err error
		if done == 0 {
			commit, err = create(ctx, c, name, batch)
			all.First = commit.First
		} else {
			commit, err = appendAt(ctx, c, name, batch, all.Last)
		}
		if err != nil {
			return all, err
		}
		all.Last = commit.Last
		if done += len(batch); opts.Progress != nil {
			opts.Progress(done)
		}
	}
	doc, err := c.Get(ctx, name, client.At(all.Last))
	if err != nil {
		return all, err
	}
	return all, compare(string(doc.Content), t.End)
}

func nextBatch(patches [][]byte, most int) [][]byte {
	n, size := 1, len(patches[0])
	for n < min(most, len(patches)) && size+len(patches[n]) <= batchBytes {
		size += len(patches[n])
		n++
	}
	return patches[:n]
}

// appendAt is conditional, so that another writer stops the replay and does not
// shift its positions.
func appendAt(ctx context.Context, c *client.Client, name string, batch [][]byte, timestamp uint64) (client.Commit, error) {
	return c.AppendBatch(ctx, name, batch, client.OfType(client.Text), client.Expect(timestamp))
}

// create commits the first batch, provided that the name has no document.
func create(ctx context.Context, c *client.Client, name string, batch [][]byte) (client.Commit, error) {
	exists := fmt.Errorf("%w, and %q already exists", ErrExists, name)
	commit, err := appendAt(ctx, c, name, batch, 0)
	if errors.Is(err, client.ErrWrongType) {
		return commit, exists
	}
	conflict, ok := errors.AsType[*client.Error](err)
	if !ok || !errors.Is(err, client.ErrConflict) {
		return commit, err
	}
	// The name has been used. If its document is gone, the counter goes on,
	// and anyone who creates it again first moves the counter.
	_, err = c.Patches(ctx, name, conflict.Timestamp, client.Limit(1))
	switch {
	case err == nil:
		return commit, exists
	case errors.Is(err, client.ErrNotFound):
		return appendAt(ctx, c, name, batch, conflict.Timestamp)
	default:
		return commit, err
	}
}

func compare(got, want string) error {
	if got == want {
		return nil
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	for at > 0 && at < len(want) && !utf8.RuneStart(want[at]) {
		at--
	}
	rest := func(text string) string {
		if at == len(text) {
			return "ends"
		}
		// Different characters can look alike, as composed accents do.
		first, _ := utf8.DecodeRuneInString(text[at:])
		return fmt.Sprintf("has %.30q (starting %U)", text[at:], first)
	}
	line, column := lineAndColumn(want[:at])
	return fmt.Errorf("%w, first at position %d (line %d, column %d): there the document %s and endContent %s",
		ErrMismatch, utf8.RuneCountInString(want[:at]), line, column, rest(got), rest(want))
}

package uct

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// maxWritten bounds the content that one call of Apply writes. A small patch
// can rewrite a large document, so a bound on the commands is not enough, and a
// batch too large for the store would stop every holder at every restart.
const maxWritten = 64 << 20

var errNoRoom = state.NotApplied("the group is busy rewriting large documents")

// Machine applies one group's commands at one holder. The zero Machine is
// ready for use. It caches what it has written, so it must be dropped when a
// batch fails to commit or the group's data is replaced.
type Machine struct {
	heads  headCache
	filter keyFilter
}

// Apply runs the commands in order, writing to b and advancing s, which the
// caller must store in the same batch. It returns an outcome for each command.
// elapsed is the time that has passed, at least, since the previous commands
// were proposed.
//
// An error means that the commands could not be interpreted or the store could
// not be read. The holder must then halt: it may never skip a command.
func (m *Machine) Apply(b *store.Batch, s *state.Documents, elapsed time.Duration, commands []byte) ([]state.Outcome, error) {
	m.age(b, s, elapsed)
	outcomes := make([]state.Outcome, 0, min(len(commands)/128, 1024)+1)
	written := 0
	var c command
	var w writer
	for len(commands) > 0 {
		var err error
		if commands, err = c.decode(commands); err != nil {
			return nil, fmt.Errorf("decode command %d: %w", len(outcomes)+1, err)
		}
		outcome := state.Outcome{Document: keyspace.HashOf(c.Name)}
		switch {
		case !s.Prefix.Contains(outcome.Document.Point()):
			outcome.Err = state.ErrOutside
		case written >= maxWritten:
			outcome.Err = errNoRoom
		}
		if outcome.Err != nil {
			outcomes = append(outcomes, outcome)
			continue
		}
		w = writer{b: b, generation: s.Generation, filter: &m.filter}
		if w.document, err = m.load(b.View, c.Name, outcome.Document); err != nil {
			return nil, err
		}
		before := w.head
		outcome.Response, outcome.Err = w.run(&c)
		if outcome.Err != nil && !isRefusal(outcome.Err) {
			return nil, fmt.Errorf("apply a command to %q: %w", c.Name, outcome.Err)
		}
		if written += w.written; w.head != before {
			b.Save(store.Heads.Doc(w.hash), &w.head)
			m.heads.put(w.hash, w.head)
		}
		outcomes = append(outcomes, outcome)
	}
	return outcomes, nil
}

func (m *Machine) load(v store.View, name string, hash keyspace.Hash) (document, error) {
	h, ok := m.heads.get(hash)
	if !ok {
		return loadDocument(v, name, hash)
	}
	return document{name: name, hash: hash, head: h}, nil
}

func isRefusal(err error) bool {
	_, ok := errors.AsType[*api.Error](err)
	return ok
}

// writer applies one command to one document. Its methods check everything
// before they write anything.
type writer struct {
	document
	b          *store.Batch
	generation uint64
	filter     *keyFilter
	// written counts the bytes of cells, which is the same at every holder.
	written int
}

func (w *writer) setCell(key, value []byte) {
	w.b.Set(key, value)
	w.written += len(value)
}

// run applies a command at most once under its key.
func (w *writer) run(c *command) (*api.Response, error) {
	if c.Verb < verbUpdate || c.Verb > verbSeed {
		return nil, fmt.Errorf("this version knows no command %d", c.Verb)
	}
	known, err := w.lookUp(c.Key)
	if err != nil {
		return nil, err
	}
	if c.Verb == verbResolve {
		return w.resolve(c.Key, known), nil
	}
	digest := c.digest()
	switch {
	case known.Aborted:
		return nil, api.Errorf(api.Aborted, "key %q was resolved as aborted and can never commit; send the update under a new key", c.Key)
	case known.bound() && bytes.Equal(known.Digest, digest):
		return c.response(known.First, known.Last, true), nil
	case known.bound():
		return nil, api.Errorf(api.KeyReused, "key %q has already committed another write to %q; give each update a key of its own", c.Key, w.name)
	case known.fences(c):
		return nil, api.Errorf(api.Unavailable, "a later attempt at this write was refused, so this one was dropped")
	}

	first, last, err := w.execute(c)
	if err == nil {
		w.remember(c.Key, binding{First: first, Last: last, Digest: digest})
		return c.response(first, last, false), nil
	}
	if c.Attempt > 0 && isRefusal(err) {
		w.remember(c.Key, known.withFence(c))
	}
	return nil, err
}

func (w *writer) execute(c *command) (first, last uint64, err error) {
	switch c.Verb {
	case verbUpdate:
		first = w.Timestamp + 1
		err = w.update(c)
		return first, w.Timestamp, err
	case verbTrim:
		err = w.trim(c.Timestamp)
		return 0, w.Trimmed, err
	case verbSeed:
		return 0, c.Timestamp, w.seed(c.Type, c.Timestamp, c.Data[0])
	case verbPutSnapshot:
		return 0, 0, w.putSnapshot(c.Timestamp, c.Data[0])
	default:
		return 0, 0, w.delete()
	}
}

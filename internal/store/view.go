package store

import (
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ctrm-project/ctrm/internal/wire"
)

// View reads one state of the store.
type View struct {
	r pebble.Reader
	// batch, if set, is laid over r.
	batch *Batch
}

func (v View) iterate(span Span) (*pebble.Iterator, error) {
	if v.batch != nil {
		v.r = v.batch.spilled()
	}
	return v.r.NewIter(&pebble.IterOptions{LowerBound: span.Start, UpperBound: span.End})
}

// Close releases a view made by Freeze.
func (v View) Close() { _ = v.r.Close() }

// Get returns a copy of the key's value, or nil if there is none.
func (v View) Get(key []byte) (value []byte, err error) {
	_, err = v.peek(key, func(b []byte) error {
		value = append(make([]byte, 0, len(b)), b...)
		return nil
	})
	return value, err
}

// Load decodes the record under key, and reports whether there is one.
func (v View) Load(key []byte, record any) (bool, error) {
	return v.peek(key, func(b []byte) error { return Decode(key, b, record) })
}

// Decode decodes a record that was read from under key.
func Decode(key, value []byte, record any) error {
	if err := wire.Unmarshal(value, record); err != nil {
		return fmt.Errorf("%w: record %q: %w", ErrCorrupt, key, err)
	}
	return nil
}

func (v View) peek(key []byte, use func([]byte) error) (bool, error) {
	if b := v.batch; b != nil {
		if i, ok := b.index[string(key)]; ok && b.writes[i].value == nil {
			return false, nil
		} else if ok {
			return true, use(b.writes[i].value)
		}
		if b.spill != nil {
			v.r = b.spill
		}
	}
	value, closer, err := v.r.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, classify(err)
	}
	defer closer.Close()
	return true, use(value)
}

// ErrStop ends a Scan early without failing it.
var ErrStop = errors.New("stop the scan")

// Scan visits the span in order. The slices are valid during the visit only.
func (v View) Scan(span Span, visit func(key, value []byte) error) error {
	it, err := v.iterate(span)
	if err != nil {
		return err
	}
	for ok := it.First(); ok; ok = it.Next() {
		var value []byte
		value, err = it.ValueAndErr()
		if err = classify(err); err == nil {
			err = visit(it.Key(), value)
		}
		if err != nil {
			break
		}
	}
	if closeErr := it.Close(); err == nil || errors.Is(err, ErrStop) {
		return classify(closeErr)
	}
	return err
}

// First returns the lowest key in the span, or nil.
func (v View) First(span Span) ([]byte, error) { return v.edge(span, (*pebble.Iterator).First) }

// Last returns the highest key in the span, or nil.
func (v View) Last(span Span) ([]byte, error) { return v.edge(span, (*pebble.Iterator).Last) }

func (v View) edge(span Span, seek func(*pebble.Iterator) bool) (key []byte, err error) {
	it, err := v.iterate(span)
	if err != nil {
		return nil, err
	}
	if seek(it) {
		key = append(key, it.Key()...)
	}
	return key, classify(it.Close())
}

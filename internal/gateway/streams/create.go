package streams

import (
	"cmp"
	"context"
	"errors"
)

// Spec is a request to create a stream.
type Spec struct {
	// ContentType and Expiry default to those of the source, if there is one.
	ContentType string
	Expiry      Expiry
	Closed      bool
	Body        []byte

	// Source, unless empty, names the stream of which this is a fork.
	Source string
	// Offset is where the fork leaves the source, or nil for the source's tail.
	Offset *Offset
	// SubOffset adds that many messages, or bytes, of the append after Offset.
	SubOffset uint64
}

var errTaken = errors.New("the name is taken")

// Create creates a stream, or finds that one with the same settings exists.
func (s *Store) Create(ctx context.Context, name string, spec Spec) (info Info, created bool, err error) {
	for range maxTries {
		st, err := s.open(ctx, name)
		switch {
		case err != nil:
		case st.live() && st.matches(&spec):
			return st.info(), false, nil
		case st.live():
			err = refuse(Mismatch, "the stream %q exists with another content type, expiry, closure or source; delete it first, or use another name", name)
		case len(st.forks) > 0:
			err = refuse(Mismatch, "the name %q belongs to a deleted stream that is kept for its forks; delete those, or use another name", name)
		case st.ended:
			// open has tried too, but kept the reason for a failure to itself.
			err = incidental(name, s.drop(ctx, name, st.at))
		case st.pending:
			err = s.outwait(ctx, life{name, st.birth})
		default:
			if info, err = s.create(ctx, name, &spec); err == nil {
				return info, true, nil
			}
		}
		if err != nil && !errors.Is(err, errTaken) {
			return Info{}, false, err
		}
	}
	return Info{}, false, unsettled(name)
}

func (s *Store) create(ctx context.Context, name string, spec *Spec) (info Info, err error) {
	set := settings{contentType: cmp.Or(spec.ContentType, defaultType), expiry: spec.Expiry}
	if spec.Source != "" {
		if set, err = s.planFork(ctx, spec); err != nil {
			return Info{}, err
		}
	}
	data, err := stored(set.contentType, spec.Body)
	if err != nil {
		return Info{}, err
	}
	var birth uint64
	_, err = s.submit(ctx, name, len(data), func(d *draft) error {
		if d.exists() {
			return errTaken
		}
		d.add(record{kind: kindCreate, time: d.now, settings: set})
		if len(data) > 0 || spec.Closed {
			d.add(record{kind: kindAppend, closes: spec.Closed, data: data})
		}
		birth, info = d.birth, d.info()
		return nil
	})
	switch {
	case spec.Source == "":
		return info, err
	case err != nil:
		return Info{}, incidental(name, err) // a pending fork is nothing yet
	default:
		return s.completeFork(ctx, life{name, birth}, &set)
	}
}

// matches reports whether spec could have created the stream as it is.
func (st *state) matches(spec *Spec) bool {
	contentType, expiry := cmp.Or(spec.ContentType, defaultType), spec.Expiry
	if st.isFork() {
		contentType = cmp.Or(spec.ContentType, st.contentType)
		if expiry.kind == never && st.inheritsExpiry {
			expiry = st.expiry
		}
		anchor := st.anchor
		if st.atTail {
			anchor = st.point
		}
		if spec.Offset != nil && *spec.Offset != anchor || spec.SubOffset != st.sub {
			return false
		}
	}
	return spec.Source == st.source.name && MediaType(contentType) == MediaType(st.contentType) &&
		expiry == st.expiry && spec.Closed == st.closed
}

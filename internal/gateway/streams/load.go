package streams

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/ctrm-project/ctrm/internal/api"
)

var errEnough = errors.New("the watcher has its page")

// fetch is a linearizable read of the patches after a timestamp. It takes the
// first page of a watch, which unlike other reads also tells the timestamp of a
// name that has no document.
func (s *Store) fetch(ctx context.Context, name string, after uint64, limit int) (page *api.Response, err error) {
	req := &api.Request{Op: api.OpWatch, Name: name, After: after, Limit: limit}
	err = s.service.Watch(ctx, req, api.Watcher{Deliver: func(first *api.Response) error {
		page = first
		return errEnough
	}})
	switch {
	case page != nil:
		return page, nil
	case ctx.Err() != nil:
		return nil, cancelled()
	default:
		return nil, err
	}
}

func cancelled() error {
	return api.Errorf(api.Unavailable, "the request was cancelled, and not applied")
}

// dropped reports whether the document of that life has been deleted. A life
// that the name has yet to reach, as in the middle of a restore, has not.
func (s *Store) dropped(ctx context.Context, l life) (bool, error) {
	page, err := s.fetch(ctx, l.name, math.MaxInt64, 1)
	return err == nil && page.Trimmed >= l.birth, err
}

// load returns a state that the document had during the call. It reads only
// what follows known, which may be the zero state.
func (s *Store) load(ctx context.Context, name string, known *state) (*state, error) {
	for range maxTries {
		st, err := s.catchUp(ctx, name, known)
		switch code := api.CodeOf(err); {
		case code == api.Trimmed:
			known = &state{at: api.AsError(err).Trimmed}
		case code == api.WrongType && known.exists():
			// The fault may be known's, if a recovery has cut the log short.
			known = &state{}
		default:
			return st, err
		}
	}
	return nil, unsettled(name)
}

// catchUp fails with Trimmed if the document does not go on from st.
func (s *Store) catchUp(ctx context.Context, name string, st *state) (*state, error) {
	for pages, target := 0, uint64(0); ; pages++ {
		// One patch tells a stream from another log.
		limit, before := 1, st.at
		if st.exists() {
			limit, before = api.MaxPage, st.birth-1
		}
		page, err := s.fetch(ctx, name, st.at, limit)
		switch {
		case err != nil:
			return nil, err
		case page.Type == "":
			return &state{at: page.Timestamp}, nil
		case page.Type != api.Log:
			return nil, notAStream(name, fmt.Errorf("its type is %s", page.Type))
		case page.Trimmed != before, page.Timestamp < max(st.at, target):
			return nil, &api.Error{Code: api.Trimmed, Trimmed: page.Trimmed}
		case page.Timestamp == page.Trimmed:
			return nil, notAStream(name, errors.New("its patches have been trimmed"))
		case pages == 0:
			target = page.Timestamp
		}
		if st, err = st.fold(page.Patches); err != nil {
			return nil, notAStream(name, err)
		}
		if pages == 0 && st.at < target {
			if st, err = s.skipAhead(ctx, name, st); err != nil {
				return nil, err
			}
		}
		if st.at >= target {
			return st, nil
		}
	}
}

// refresh returns a state that the entry's document had during the call.
// Callers share a read, but only one that began after they arrived.
func (s *Store) refresh(ctx context.Context, e *entry) (*state, error) {
	arrived := e.readsBegun.Load()
	select {
	case e.reading <- struct{}{}:
		defer func() { <-e.reading }()
	case <-ctx.Done():
		return nil, cancelled()
	}
	if e.lastRead <= arrived {
		read, known := e.readsBegun.Add(1), e.current()
		st, err := s.load(ctx, e.name, known)
		if err == nil {
			e.advance(known, st)
		} else if ctx.Err() != nil {
			return nil, cancelled() // which is no answer for the others
		}
		e.lastRead, e.readErr = read, err
	}
	if e.readErr != nil {
		return nil, e.readErr
	}
	return e.current(), nil
}

// latest is refresh for a caller that has no entry.
func (s *Store) latest(ctx context.Context, name string) (*state, error) {
	e := s.cache.acquire(name)
	defer s.cache.release(e)
	return s.refresh(ctx, e)
}

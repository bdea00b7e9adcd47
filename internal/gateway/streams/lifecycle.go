package streams

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
)

// open returns the state by which to answer a request: the latest, once what
// others have left undone is done. A state that is still pending is that of a
// fork which does not exist yet.
func (s *Store) open(ctx context.Context, name string) (*state, error) {
	st, err := s.latest(ctx, name)
	if err == nil && st.pending && !st.ended {
		st, err = s.activateIfHeld(ctx, name, st)
	}
	if err == nil && s.now() >= st.deadline() {
		st, err = s.submit(ctx, name, 0, func(*draft) error { return nil })
	}
	if err != nil {
		return nil, incidental(name, err)
	}
	s.tidy(ctx, name, st)
	return st, nil
}

var errPending = errors.New("the fork is pending")

// write submits a change that needs a live stream.
func (s *Store) write(ctx context.Context, name string, size int, decide func(*draft) error) (*state, error) {
	for range maxTries {
		st, err := s.submit(ctx, name, size, func(d *draft) error {
			if d.pending && !d.ended {
				return errPending
			}
			if err := d.mustBeLive(name); err != nil {
				return err
			}
			return decide(d)
		})
		if !errors.Is(err, errPending) {
			s.tidy(ctx, name, st)
			return st, err
		}
		if st, err = s.open(ctx, name); err != nil {
			return nil, err
		}
		if err := st.mustBeLive(name); err != nil {
			return nil, err
		}
	}
	return nil, unsettled(name)
}

// Delete ends a stream. Its data stays for as long as it has forks.
func (s *Store) Delete(ctx context.Context, name string) error {
	_, err := s.write(ctx, name, 0, func(d *draft) error {
		d.add(record{kind: kindEnd})
		return nil
	})
	return err
}

// tidy gives back the space of a stream if it is spent, and then that of the
// sources which it alone kept. No answer depends on that, and a sweeper finishes
// what fails here. st may be nil.
func (s *Store) tidy(ctx context.Context, name string, st *state) {
	for depth := 0; st != nil && st.spent() && depth <= maxDepth; depth++ {
		err := s.drop(ctx, name, st.at)
		if err == nil && !st.isFork() {
			return
		}
		fork, source := life{name, st.birth}, st.source.name
		if err == nil {
			st, err = s.release(ctx, source, fork)
		}
		if err != nil {
			s.log.Debug("left an ended stream to the sweeper", zap.String("stream", name), zap.Error(err))
			return
		}
		name = source
	}
}

// A delete cannot be made conditional, and one that came late would destroy the
// name's next stream. So all peers delete a spent document under the same key,
// which takes effect once, and whoever uses the name next first resolves that
// key, which makes that final. Every release must form the key in this way.
func dropKey(at uint64) string { return fmt.Sprintf("stream-drop-%d", at) }

// drop deletes a document that is spent at the timestamp.
func (s *Store) drop(ctx context.Context, name string, at uint64) error {
	_, err := s.service.Do(ctx, &api.Request{Op: api.OpDelete, Name: name, Key: dropKey(at)})
	if code := api.CodeOf(err); code == api.NotFound || code == api.Aborted {
		return nil // it was deleted under /v1/docs
	}
	return err
}

// fenceDrop precedes the creation of a stream under a name that was deleted at
// the timestamp.
func (s *Store) fenceDrop(ctx context.Context, name string, at uint64) error {
	_, err := s.service.Do(ctx, &api.Request{Op: api.OpResolve, Name: name, Key: dropKey(at)})
	return incidental(name, err)
}

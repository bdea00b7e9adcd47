package streams

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// A fork copies nothing. It and its source may be in different groups, so it is
// made in three steps and undone in three, each a write to one document:
//
//	step        where    if the peer stops after it
//	create      fork     There is no fork. A creator or sweeper ends the record.
//	hold        source   There is a fork. Whoever meets it activates it.
//	activate    fork
//
//	end         fork     Whoever meets it, or a sweeper, drops it.
//	drop        fork     The source's sweeper sees that, and releases it.
//	release     source
//
// So a source holds a fork for all of the fork's life, and lets go only of one
// whose document is gone for good.
//
// The hold is also the fork's right to read. Whoever may write a document can
// put any source's name into it, but only a request that was allowed to read the
// source makes a hold.

const (
	// maxDepth bounds a chain of forks, which a read may have to walk.
	maxDepth = 100
	// pendingGrace is how long a creator leaves another's pending fork alone.
	pendingGrace = 3 * time.Second
	pendingPoll  = 20 * time.Millisecond
)

// planFork checks a fork against what never changes in its source.
func (s *Store) planFork(ctx context.Context, spec *Spec) (settings, error) {
	if spec.Offset == nil && spec.SubOffset > 0 {
		return settings{}, api.Errorf(api.Invalid, "a sub-offset counts from an offset; give that too")
	}
	source, err := s.open(ctx, spec.Source)
	if err == nil {
		err = source.mustBeLive(spec.Source)
	}
	if err != nil {
		return settings{}, unforkable(err)
	}
	set := settings{
		contentType: cmp.Or(spec.ContentType, source.contentType),
		expiry:      cmp.Or(spec.Expiry, source.expiry), inheritsExpiry: spec.Expiry.kind == never,
		source: life{spec.Source, source.birth}, atTail: spec.Offset == nil, sub: spec.SubOffset,
	}
	if MediaType(set.contentType) != MediaType(source.contentType) {
		return settings{}, refuse(Mismatch, "the source %q has the content type %q, not %q; leave it out to inherit it", spec.Source, source.contentType, spec.ContentType)
	}
	chain, err := s.lineage(ctx, spec.Source, source, func(*state) bool { return true })
	if err != nil {
		return settings{}, err
	}
	if len(chain) > maxDepth {
		return settings{}, api.Errorf(api.TooLarge, "the source %q ends a chain of %d forks, which is the limit; copy it into a new stream", spec.Source, maxDepth)
	}
	if spec.Offset != nil {
		set.anchor = *spec.Offset
		set.point, err = s.locate(ctx, spec.Source, source, set.anchor, set.sub)
	}
	return set, unforkable(err)
}

// unforkable turns Gone, which would be taken to speak of the fork, into Mismatch.
func unforkable(err error) error {
	if r, ok := errors.AsType[*Refusal](err); ok && r.Reason == Gone {
		return &Refusal{Reason: Mismatch, Detail: r.Detail}
	}
	return err
}

// locate checks the anchor, and returns the position sub messages after it.
func (s *Store) locate(ctx context.Context, name string, st *state, anchor Offset, sub uint64) (Offset, error) {
	parts, next, err := s.read(ctx, name, st, anchor, 1)
	if err != nil || sub == 0 {
		return anchor, err
	}
	if len(parts) > 0 {
		if length, ok := prefixLength(st.contentType, parts[0], sub); ok {
			return Offset{next.record, anchor.bytes + length}, nil
		}
	}
	return Offset{}, api.Errorf(api.Invalid, "the sub-offset %d reaches beyond the append that follows %v in %q; fork at a later offset", sub, anchor, name)
}

// completeFork takes a fork that the caller has created through its other steps.
func (s *Store) completeFork(ctx context.Context, fork life, set *settings) (Info, error) {
	inDoubtFork := func(cause error) error {
		return api.Errorf(api.OutcomeUnknown, "the fork %q may or may not have been created; send the request again (%v)", fork.name, cause)
	}
	var point Offset
	_, err := s.write(ctx, set.source.name, 0, func(d *draft) error {
		switch {
		case d.birth != set.source.birth:
			return noStream(set.source.name)
		case len(d.forks) >= maxForks:
			return api.Errorf(api.TooLarge, "the source %q has %d forks, which is the limit; delete some", set.source.name, maxForks)
		}
		if point = set.point; set.atTail {
			point = d.tail()
		}
		d.add(record{kind: kindHold, fork: fork, point: point})
		return nil
	})
	if inDoubt(err) {
		return Info{}, inDoubtFork(err)
	}
	if err != nil {
		_ = s.abandon(ctx, fork) // without a hold it can never become a stream
		return Info{}, unforkable(err)
	}

	st, err := s.activate(ctx, fork, point)
	switch {
	case err != nil:
		return Info{}, inDoubtFork(err)
	case st.birth == fork.birth && !st.pending:
		return st.info(), nil
	}
	// Its document may have been dropped before the hold was there to release.
	source, _ := s.release(ctx, set.source.name, fork)
	s.tidy(ctx, set.source.name, source)
	if st.birth == fork.birth {
		return Info{}, errTaken
	}
	return Info{}, inDoubtFork(errors.New("another request has ended it since"))
}

func (d *draft) awaits(fork life) bool { return d.birth == fork.birth && d.pending && !d.ended }

// activate makes a stream of a fork that its source holds, if it is still pending.
func (s *Store) activate(ctx context.Context, fork life, point Offset) (*state, error) {
	return s.submit(ctx, fork.name, 0, func(d *draft) error {
		if d.awaits(fork) {
			d.add(record{kind: kindActivate, point: point})
		}
		return nil
	})
}

// activateIfHeld returns the state of a pending fork, after activating it if its
// creator has come that far.
func (s *Store) activateIfHeld(ctx context.Context, name string, st *state) (*state, error) {
	fork := life{name, st.birth}
	_, point, held, err := s.holder(ctx, st.source, fork)
	if err != nil || !held {
		return st, err
	}
	return s.activate(ctx, fork, point)
}

// holder returns a state of the source in which it holds the fork, if it does.
// A hold never changes during the fork's life, so any state that has it will do.
func (s *Store) holder(ctx context.Context, source, fork life) (st *state, point Offset, held bool, err error) {
	e := s.cache.acquire(source.name)
	defer s.cache.release(e)
	st = e.current()
	if point, held = st.holds(fork); !held || st.birth != source.birth {
		st, err = s.refresh(ctx, e)
		if code := api.CodeOf(err); code == api.WrongType || code == api.Invalid {
			return nil, point, false, nil
		}
		if err != nil {
			return nil, point, false, err
		}
		point, held = st.holds(fork)
	}
	return st, point, held && st.birth == source.birth, nil
}

// abandon ends a fork if it is still pending.
func (s *Store) abandon(ctx context.Context, fork life) error {
	st, err := s.submit(ctx, fork.name, 0, func(d *draft) error {
		if d.awaits(fork) {
			d.add(record{kind: kindEnd})
		}
		return nil
	})
	s.tidy(ctx, fork.name, st)
	return incidental(fork.name, err)
}

// outwait returns once a fork is no longer pending. It ends one whose creator
// seems to have stopped.
func (s *Store) outwait(ctx context.Context, fork life) error {
	for began := time.Now(); time.Since(began) < pendingGrace; {
		if !notify.Sleep(ctx, pendingPoll, nil) {
			return cancelled()
		}
		st, err := s.open(ctx, fork.name)
		if err != nil || st.birth != fork.birth || !st.pending || st.ended {
			return err
		}
	}
	return s.abandon(ctx, fork)
}

// release has a source let go of a fork that has ended.
func (s *Store) release(ctx context.Context, source string, fork life) (*state, error) {
	return s.submit(ctx, source, 0, func(d *draft) error {
		if _, held := d.holds(fork); held {
			d.add(record{kind: kindRelease, fork: fork})
		}
		return nil
	})
}

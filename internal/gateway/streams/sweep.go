package streams

import (
	"context"
	"hash/maphash"
	"math"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// idleFactor is how many times longer the sweeper rests than it has spent on
	// looking in vain. Tending is owed to somebody, and is not slowed.
	idleFactor = 19
	// maxFindings bounds what is remembered from one pass to the next. Other
	// documents are read again in each.
	maxFindings = 1 << 18
	// maxChores bounds the streams that are found before they are tended.
	maxChores = 10_000
)

// sweeper ends and drops the streams that nobody asks for, and finishes what a
// peer that stopped has left of a fork or a delete. It does only what any
// request might, so those of several peers can overlap and do no harm.
type sweeper struct {
	store *Store
	every time.Duration

	seed maphash.Seed
	// findings is keyed by the hash of a name.
	findings map[uint64]finding
	// spent is the time spent looking since the last rest.
	spent time.Duration
}

// finding says from what time a document needs tending, if it stays at a timestamp.
type finding struct{ at, due uint64 }

type chore struct {
	name string
	at   uint64
}

func (w *sweeper) run(ctx context.Context) {
	select {
	case <-w.store.inUse:
	case <-ctx.Done():
	}
	w.seed = maphash.MakeSeed()
	for notify.Sleep(ctx, w.every, nil) {
		if err := w.pass(ctx); err != nil && ctx.Err() == nil {
			w.store.log.Debug("a sweep of the streams broke off", zap.Error(err))
		}
	}
}

func (w *sweeper) pass(ctx context.Context) error {
	s := w.store
	findings := map[uint64]finding{}
	var chores []chore
	for cursor, more := "", true; more; {
		began := time.Now()
		page, err := s.service.Do(ctx, &api.Request{Op: api.OpList, Cursor: cursor, Stale: true})
		if err != nil {
			return err
		}
		w.rest(ctx, began)
		for _, doc := range page.Docs {
			if doc.Type != api.Log {
				continue
			}
			key := maphash.String(w.seed, doc.Name)
			found, ok := w.findings[key]
			if !ok || found.at != doc.Timestamp {
				if found, err = w.examine(ctx, doc); err != nil {
					return err
				}
			}
			if s.now() >= found.due {
				chores = append(chores, chore{doc.Name, found.at})
			} else if len(findings) < maxFindings {
				findings[key] = found
			}
		}
		if cursor, more = page.Cursor, page.Cursor != ""; len(chores) >= maxChores || !more {
			w.tendAll(ctx, chores)
			chores = nil
		}
	}
	w.findings = findings
	return nil
}

// examine reads past the cache, which is for the streams that are in use.
func (w *sweeper) examine(ctx context.Context, doc api.Doc) (finding, error) {
	began := time.Now()
	found := finding{doc.Timestamp, math.MaxUint64}
	switch st, err := w.store.load(ctx, doc.Name, &state{}); {
	case api.CodeOf(err) == api.WrongType:
	case err != nil:
		return found, err
	case st.pending, st.ended, len(st.forks) >= maxForks/2:
		found = finding{st.at, 0}
	default:
		found = finding{st.at, st.deadline()}
	}
	if w.store.now() < found.due {
		w.rest(ctx, began)
	}
	return found, nil
}

func (w *sweeper) rest(ctx context.Context, began time.Time) {
	if w.spent += time.Since(began); w.spent >= time.Millisecond {
		notify.Sleep(ctx, min(idleFactor*w.spent, w.every), nil)
		w.spent = 0
	}
}

// tendAll waits first, and then leaves alone the streams that have moved on. A
// fork's creator may be at work on one, or a restore, whose half-written streams
// look long expired.
func (w *sweeper) tendAll(ctx context.Context, chores []chore) {
	if len(chores) == 0 || !notify.Sleep(ctx, w.every/4, nil) {
		return
	}
	for _, c := range chores {
		if err := w.tend(ctx, c); ctx.Err() != nil {
			return
		} else if err != nil {
			w.store.log.Debug("could not sweep a stream", zap.String("stream", c.name), zap.Error(err))
		}
	}
}

func (w *sweeper) tend(ctx context.Context, c chore) error {
	s := w.store
	st, err := s.latest(ctx, c.name)
	if err != nil || st.at != c.at {
		return err
	}
	if st, err = s.open(ctx, c.name); err != nil {
		return err
	}
	if st.pending && st.at == c.at {
		return s.abandon(ctx, life{c.name, st.birth})
	}
	for _, fork := range st.forks {
		began := time.Now()
		gone, err := s.dropped(ctx, fork.life)
		if err != nil {
			return err
		}
		if !gone {
			w.rest(ctx, began)
			continue
		}
		after, err := s.release(ctx, c.name, fork.life)
		if err != nil {
			return err
		}
		s.tidy(ctx, c.name, after)
	}
	return nil
}

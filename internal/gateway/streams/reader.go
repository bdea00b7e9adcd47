package streams

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Reader reads one stream as it was at Open, or at the last Wait. It is for one
// goroutine.
type Reader struct {
	store    *Store
	entry    *entry
	state    *state
	follower *follower
}

// Page is a part of a stream.
type Page struct {
	// Data holds whole appends. In a JSON stream it is one array of messages.
	Data []byte
	Next Offset
	// UpToDate says that Next is the tail, and Closed that it will stay so.
	UpToDate, Closed bool
}

// Open counts as a use of the stream. The caller must Close the Reader.
func (s *Store) Open(ctx context.Context, name string) (*Reader, error) {
	r := &Reader{store: s, entry: s.cache.acquire(name)}
	st, err := s.open(ctx, name)
	if err == nil && st.needsRenewal(s.now()) {
		st, err = s.renew(ctx, name, st)
	}
	if err == nil {
		err = st.mustBeLive(name)
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	r.state = st
	return r, nil
}

// renew records a use of a stream, or its end if that is due.
func (s *Store) renew(ctx context.Context, name string, known *state) (*state, error) {
	st, err := s.write(ctx, name, 0, func(d *draft) error {
		d.renew()
		return nil
	})
	if api.CodeOf(err) == api.DiskFull && s.now() < known.deadline() {
		return known, nil // reads go on while a disk is full
	}
	return st, incidental(name, err)
}

// Close frees what the Reader holds.
func (r *Reader) Close() {
	r.unfollow()
	r.store.cache.release(r.entry)
}

// Info describes the stream.
func (r *Reader) Info() Info { return r.state.info() }

// Read returns the page after an offset. It ends with the append that takes it
// to api.PageBytes.
func (r *Reader) Read(ctx context.Context, from Offset) (Page, error) {
	st := r.state
	parts, next, err := r.store.read(ctx, r.entry.name, st, from, api.PageBytes)
	if err != nil {
		return Page{}, err
	}
	atTail := next == st.tail()
	return Page{Data: served(st.contentType, parts), Next: next, UpToDate: atTail, Closed: atTail && st.closed}, nil
}

// Wait returns once the offset is not the tail of an open stream. Meanwhile it
// keeps the stream in use. It fails if the stream ends or ctx does.
func (r *Reader) Wait(ctx context.Context, at Offset) error {
	s, e := r.store, r.entry
	for {
		changed := e.changed.Next()
		st := e.current()
		if st.birth != r.state.birth {
			return noStream(e.name)
		}
		if err := st.mustBeLive(e.name); err != nil {
			return err
		}
		r.state = st
		pause := untilUpkeep(st, s.now())
		if pause == 0 {
			after, err := s.renew(ctx, e.name, st)
			if err != nil {
				return err
			}
			if after != st {
				continue
			}
			pause = time.Second
		}
		if at != st.tail() || st.closed {
			return nil
		}
		if err := r.pause(ctx, changed, pause); err != nil {
			return err
		}
	}
}

// untilUpkeep returns the time until a waiting reader must renew the stream or
// propose its end. Renewals are spread out, so that the first spares the others.
func untilUpkeep(st *state, now uint64) time.Duration {
	due := st.deadline()
	if ttl := st.expiry.value; st.expiry.kind == sliding {
		due = st.used + ttl/4 + rand.N(ttl/4+1)
	}
	if now >= due {
		return 0
	}
	return time.Duration(min(due-now, math.MaxInt32)) * time.Millisecond
}

func (r *Reader) pause(ctx context.Context, changed <-chan struct{}, longest time.Duration) error {
	r.follow()
	timer := time.NewTimer(longest)
	defer timer.Stop()
	select {
	case <-changed:
	case <-timer.C:
	case <-ctx.Done():
		return cancelled()
	case <-r.follower.done:
		cause := r.follower.err
		r.unfollow()
		if api.CodeOf(cause) == api.Unavailable {
			return cause
		}
		// The document was deleted or tampered with, and a read tells which. The
		// watch may also have been one of the name's previous stream.
		_, err := r.store.refresh(ctx, r.entry)
		if api.CodeOf(cause) == api.NotFound || api.CodeOf(cause) == api.Trimmed {
			return err
		}
		return cmp.Or(err, cause)
	}
	return nil
}

// follower keeps an entry up to date, with one watch for all its waiting readers.
// The last of them to leave stops it and waits.
type follower struct {
	// entry.mu guards readers.
	readers int
	stop    context.CancelFunc
	// err is set before done is closed.
	done chan struct{}
	err  error
}

func (r *Reader) follow() {
	if r.follower != nil {
		return
	}
	e := r.entry
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.follower == nil || isClosed(e.follower.done) {
		ctx, stop := context.WithCancel(context.Background())
		f := &follower{stop: stop, done: make(chan struct{})}
		req := &api.Request{Op: api.OpWatch, Name: e.name, After: e.state.at, Seen: true, Limit: api.MaxPage}
		go func() {
			defer close(f.done)
			f.err = r.store.service.Watch(ctx, req, api.Watcher{Deliver: e.absorb})
		}()
		e.follower = f
	}
	r.follower = e.follower
	r.follower.readers++
}

func (r *Reader) unfollow() {
	e, f := r.entry, r.follower
	if f == nil {
		return
	}
	r.follower = nil
	e.mu.Lock()
	f.readers--
	last := f.readers == 0
	if last && e.follower == f {
		e.follower = nil
	}
	e.mu.Unlock()
	if last {
		f.stop()
		<-f.done
	}
}

// absorb folds in those patches of a page that the entry lacks.
func (e *entry) absorb(page *api.Response) error {
	known := e.current()
	if !known.exists() || known.at+1 < page.First || known.at+1 >= page.First+uint64(len(page.Patches)) {
		return nil
	}
	next, err := known.fold(page.Patches[known.at+1-page.First:])
	if err != nil {
		return notAStream(e.name, err)
	}
	e.advance(known, next)
	return nil
}

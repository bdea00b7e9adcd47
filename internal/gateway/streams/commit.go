package streams

import (
	"context"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// maxQueue bounds the changes that wait for one stream at one peer.
	maxQueue = 4096
	// A round takes changes within these bounds, but always one.
	roundChanges = 1024
	roundBytes   = 4 << 20
)

// draft is a state together with the records that lead to it and have yet to
// commit.
type draft struct {
	*state
	now     uint64
	patches [][]byte
}

func (d *draft) add(r record) {
	if len(d.patches) == 0 {
		d.state = d.clone()
	}
	d.patches = append(d.patches, r.encode())
	d.apply(&r)
}

// change is one request for a write.
type change struct {
	// size is the length of the data that it may add.
	size int
	// decide adds the change's records to the draft, or refuses and adds none.
	// It runs again on a later state each time that another peer wins.
	decide func(*draft) error

	// withdrawn says that it must not be tried again. entry.mu guards it.
	withdrawn bool

	// The round that has the change owns these until it closes done.
	done  chan struct{}
	wrote bool
	after *state
	err   error
}

// submit has decide's verdict committed, and returns it with a state at or after
// it. That state is nil unless there is a verdict. The error is OutcomeUnknown
// if the records that decide added may yet commit.
//
// The changes that wait for a stream share a round: one read and one conditional
// update. Whichever caller gets the turn runs it for all.
func (s *Store) submit(ctx context.Context, name string, size int, decide func(*draft) error) (*state, error) {
	e := s.cache.acquire(name)
	defer s.cache.release(e)
	c := &change{size: size, decide: decide, done: make(chan struct{})}
	if !e.enqueue(c) {
		return nil, api.Errorf(api.Overloaded, "%d writes to the stream %q are waiting at this peer; retry in a moment", maxQueue, name)
	}
	patience, cancel := context.WithTimeout(ctx, api.FailoverWait)
	defer cancel()
	for patience.Err() == nil && !isClosed(c.done) {
		select {
		case e.turn <- struct{}{}:
			var snapshot *state
			if !isClosed(c.done) && notify.Sleep(patience, e.courtesy.owed(), nil) {
				snapshot = s.round(ctx, e, c)
			}
			if <-e.turn; snapshot != nil {
				s.putSnapshot(context.WithoutCancel(ctx), name, snapshot)
			}
		case <-c.done:
		case <-patience.Done():
		}
	}
	e.withdraw(c)
	<-c.done
	return c.after, c.err
}

func isClosed(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

// round decides and commits a batch. It returns a state if that is due a snapshot.
func (s *Store) round(ctx context.Context, e *entry, own *change) (snapshot *state) {
	batch := e.take()
	if len(batch) != 1 || batch[0] != own {
		// One client's hanging up must not leave the others in doubt. The
		// service bounds each call.
		ctx = context.WithoutCancel(ctx)
	}
	began := time.Now()
	base, err := s.refresh(ctx, e)
	if err != nil {
		for _, c := range batch {
			c.finish(nil, err)
		}
		return nil
	}

	d := &draft{state: base, now: s.now()}
	// waiting are the changes whose verdicts hold only if the draft commits.
	var waiting []*change
	for _, c := range batch {
		d.expireIfDue()
		before := len(d.patches)
		c.err = c.decide(d)
		if c.wrote = len(d.patches) > before; len(d.patches) == 0 {
			c.finish(base, c.err)
		} else {
			waiting = append(waiting, c)
		}
	}
	if len(waiting) == 0 {
		return nil
	}

	switch err := s.commit(ctx, e.name, base, d.patches); {
	case err == nil:
		e.advance(base, d.state)
		e.courtesy.won(base.at, d.at, time.Since(began))
		for _, c := range waiting {
			c.finish(d.state, c.err)
		}
		if d.snapshotDue > base.at && !d.spent() {
			return d.state
		}
	case api.CodeOf(err) == api.Conflict, api.CodeOf(err) == api.WrongType:
		e.courtesy.lost()
		e.requeue(waiting)
	default:
		for _, c := range waiting {
			if c.wrote {
				c.finish(nil, err)
			} else {
				c.finish(nil, incidental(e.name, err))
			}
		}
	}
	return nil
}

// commit appends the patches if the document is still as base has it. The
// service's own retries go under the key, so they cannot apply twice.
func (s *Store) commit(ctx context.Context, name string, base *state, patches [][]byte) error {
	if !base.exists() && base.at > 0 {
		if err := s.fenceDrop(ctx, name, base.at); err != nil {
			return err
		}
	}
	expect, key := base.at, api.NewKey()
	_, err := s.service.Do(ctx, &api.Request{Op: api.OpUpdate, Name: name, Type: api.Log, Patches: patches, Expect: &expect, Key: key})
	if code := api.CodeOf(err); code == api.OutcomeUnknown || code == api.Internal {
		return &api.Error{Code: api.OutcomeUnknown, Key: key, Detail: "the write may or may not take effect; " +
			"resolve its key on the stream's document, or send it again if it is idempotent (" + api.AsError(err).Detail + ")"}
	}
	return err
}

func (c *change) finish(after *state, err error) {
	c.after, c.err = after, err
	close(c.done)
}

func (c *change) giveUp(name string) {
	c.finish(nil, api.Errorf(api.Unavailable, "the write was not applied: it got no turn at the stream %q in time; try again", name))
}

func (e *entry) enqueue(c *change) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.queue) >= maxQueue {
		return false
	}
	e.queue = append(e.queue, c)
	return true
}

func (e *entry) take() []*change {
	e.mu.Lock()
	defer e.mu.Unlock()
	n, size := 0, 0
	for n < min(len(e.queue), roundChanges) {
		if size += e.queue[n].size; n > 0 && size > roundBytes {
			break
		}
		n++
	}
	batch := slices.Clone(e.queue[:n])
	e.queue = slices.Delete(e.queue, 0, n)
	return batch
}

// requeue puts the changes of a lost round back in front.
func (e *entry) requeue(batch []*change) {
	e.mu.Lock()
	defer e.mu.Unlock()
	batch = slices.DeleteFunc(batch, func(c *change) bool {
		if c.withdrawn {
			c.giveUp(e.name)
		}
		return c.withdrawn
	})
	e.queue = append(batch, e.queue...)
}

// withdraw ends a change now if it is waiting, and else with its round.
func (e *entry) withdraw(c *change) {
	if isClosed(c.done) {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	c.withdrawn = true
	if i := slices.Index(e.queue, c); i >= 0 {
		e.queue = slices.Delete(e.queue, i, i+1)
		c.giveUp(e.name)
	}
}

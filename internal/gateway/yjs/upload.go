package yjs

import (
	"context"
	"errors"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs/update"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// uploadWindow bounds the updates of one member that are not yet committed.
	// Beyond it the member is not read. A larger update takes all of it.
	uploadWindow = 1 << 20
	// conditionalTries is how often a step 2 gives way to other updates.
	conditionalTries = 2
)

var errRoomFull = api.Errorf(api.TooLarge, "the room would hold more than %d MiB; split the document", api.MaxContent>>20)

// upload is an update from a member, on its way into the log.
type upload struct {
	update *update.Update
	// isAnswer says that it came as sync step 2.
	isAnswer bool
	held     Lease
	weight   int64 // in the window
}

// uploads passes updates from a member's reader to its committer.
type uploads struct {
	window *semaphore.Weighted
	filled chan struct{}

	mu    sync.Mutex
	queue []upload
}

func newUploads() *uploads {
	return &uploads{window: semaphore.NewWeighted(uploadWindow), filled: make(chan struct{}, 1)}
}

// put waits for room, and then takes over up's lease.
func (q *uploads) put(ctx context.Context, up upload) error {
	up.weight = int64(min(up.update.Size(), uploadWindow))
	if err := q.window.Acquire(ctx, up.weight); err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.queue = append(q.queue, up)
	notify.Poke(q.filled)
	return nil
}

// close follows the last put.
func (q *uploads) close() { close(q.filled) }

// each passes on all that has gathered since the last time, until q is closed
// and empty.
func (q *uploads) each(use func([]upload)) {
	for range q.filled {
		q.mu.Lock()
		batch := q.queue
		q.queue = nil
		q.mu.Unlock()
		use(batch)
		for _, up := range batch {
			up.held.Resize(0)
			q.window.Release(up.weight)
		}
	}
}

// upload checks an update, and queues what is new in it.
func (m *member) upload(data []byte, isAnswer bool) error {
	held, queued := m.room.cfg.Inbound(), false
	defer func() {
		if !queued {
			held.Resize(0)
		}
	}()
	u, err := update.Decode(data, held.Resize)
	if errors.Is(err, update.ErrNoRoom) {
		return errNoMemory
	} else if err != nil {
		return malformed("update", err)
	}
	m.room.mu.Lock()
	news := u.Without(&m.room.doc)
	m.room.mu.Unlock()

	switch {
	case news.Empty():
		return nil
	case m.client.Writer:
		// A client that has hung up is still owed the updates that it sent.
		err = m.uploads.put(m.life, upload{update: news, isAnswer: isAnswer, held: held})
		queued = err == nil
		return err
	case m.denied, isAnswer && !news.Inserts():
		// Yjs deletes by itself what concurrent edits have overwritten, so new
		// deletions in a step 2 are no sign of an edit.
		return nil
	default:
		m.denied = true
		return m.reply(readOnlyMessage)
	}
}

// commitAll ends the connection if an update fails. The protocol has no
// acknowledgement, and only a new connection makes the client send it again.
func (m *member) commitAll() {
	var err error
	m.uploads.each(func(batch []upload) {
		if err != nil {
			return
		}
		if err = m.commit(batch); err != nil {
			m.stop(err)
		}
	})
}

// commit stores as one patch what the room lacks of a batch, and waits until the
// room has it, so that the next batch is measured against it.
//
// Clients that reconnect together, through any peers, often bring the same news.
// So a step 2 commits only if the log is where the room is, unless the log is
// too busy for that. A repeat is harmless.
func (m *member) commit(batch []upload) error {
	var all update.Update
	conditional := 0
	for _, up := range batch {
		if all.Add(up.update); up.isAnswer {
			conditional = conditionalTries
		}
	}
	for ; ; conditional-- {
		patch, at, err := m.room.patchFor(&all)
		if patch == nil {
			return err
		}
		req := &api.Request{Op: api.OpUpdate, Name: m.room.name, Type: api.Log, Patches: [][]byte{patch}}
		if conditional > 0 {
			req.Expect = &at
		}
		res, err := m.client.Do(m.life, req)
		if err == nil {
			return m.room.reach(m.life, res.Last)
		}
		if api.CodeOf(err) != api.Conflict || conditional == 0 {
			return err
		}
		if err := m.room.reach(m.life, api.AsError(err).Timestamp); err != nil {
			return err
		}
	}
}

// patchFor returns what the log lacks of u as of a timestamp, or nil.
func (r *room) patchFor(u *update.Update) (patch []byte, at uint64, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	news := u.Without(&r.doc)
	if r.ctx.Err() != nil || news.Empty() {
		return nil, 0, context.Cause(r.ctx)
	}
	// A room must fit a snapshot. Deletions pass, since they are the way back.
	full := func() bool { return r.doc.Size()+news.Size() > api.MaxContent }
	if full() && news.Inserts() {
		if r.tidy(); full() {
			return nil, 0, errRoomFull
		}
	}
	return news.Encode(), r.at, nil
}

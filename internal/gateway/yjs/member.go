package yjs

import (
	"context"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// keepAlive is a third of the silence after which a provider hangs up.
	keepAlive = 10 * time.Second
	// memoryPoll is how often an answer looks for room in the budget.
	memoryPoll = 20 * time.Millisecond
)

// member is one connection to a room. One goroutine reads its messages and
// answers them, one sends the room's broadcasts, and one commits its updates.
type member struct {
	room   *room
	client Client
	conn   Conn
	// life is the time for which the client has its rights. ctx ends sooner if
	// the connection does, and has the reason.
	life, ctx context.Context
	stop      context.CancelCauseFunc

	writing sync.Mutex // is taken before room.mu
	out     outbox
	uploads *uploads

	// Only the reader uses these. Each says that something has happened once.
	asked, denied, introduced bool
}

func newMember(life context.Context, r *room, client Client, conn Conn) *member {
	m := &member{room: r, client: client, conn: conn, life: life, uploads: newUploads()}
	m.out.filled = make(chan struct{}, 1)
	m.ctx, m.stop = context.WithCancelCause(life)
	return m
}

func (m *member) serve() error {
	present := m.room.join(m)
	var talking, committing sync.WaitGroup
	talking.Go(func() { m.stop(m.conn.Read(m.receive)) })
	talking.Go(func() { m.stop(m.transmit(present)) })
	committing.Go(m.commitAll)
	select {
	case <-m.ctx.Done():
	case <-m.room.ctx.Done():
		m.stop(context.Cause(m.room.ctx))
	}
	reason := context.Cause(m.ctx)

	m.room.leave(m)
	m.conn.Close(reason)
	talking.Wait()
	for p := m.out.take(); p != nil; p = m.out.take() {
		p.release()
	}
	// A client may edit and hang up at once, and never come back.
	m.uploads.close()
	committing.Wait()
	return reason
}

func (m *member) write(message []byte) error {
	m.writing.Lock()
	defer m.writing.Unlock()
	return m.conn.Write(message)
}

// reply sends a message that is for this member alone.
func (m *member) reply(message []byte) error {
	held := m.room.cfg.Outbound()
	defer held.Resize(0)
	if !held.Resize(len(message)) {
		return errNoMemory
	}
	return m.write(message)
}

// transmit sends first, if there is one, and then the room's broadcasts.
func (m *member) transmit(first []byte) (err error) {
	if first != nil {
		err = m.reply(first)
	}
	idle := time.NewTimer(keepAlive)
	defer idle.Stop()
	for err == nil && m.ctx.Err() == nil {
		if p := m.out.take(); p != nil {
			err = m.write(p.message)
			p.release()
			continue
		}
		idle.Reset(keepAlive)
		select {
		case <-m.out.filled:
		case <-idle.C:
			err = m.write(keepAliveMessage)
		case <-m.ctx.Done():
		}
	}
	return err
}

// receive acts on a message. An error ends the connection.
func (m *member) receive(message []byte) error {
	r := lib0.Reader{Rest: message}
	switch r.Uint() {
	case messageSync:
		step, payload := r.Uint(), r.Bytes()
		switch err := r.End(); {
		case err != nil:
			return malformed("message", err)
		case step == stepAsk:
			return m.answer(payload)
		case step == stepAnswer || step == stepUpdate:
			return m.upload(payload, step == stepAnswer)
		default:
			return api.Errorf(api.Invalid, "the sync protocol has no message type %d", step)
		}
	case messageAwareness:
		if !m.client.Writer {
			return nil
		}
		return m.tell(&r)
	case messageQuery:
		return m.reply(awarenessMessage(m.room.present()))
	default:
		return nil // applications add types of their own
	}
}

func malformed(what string, err error) error {
	return api.Errorf(api.Invalid, "the Yjs %s is malformed: %v", what, err)
}

// answer sends what a state vector lacks. The first time, it then asks for what
// the room lacks, which brings in the client's offline edits.
func (m *member) answer(vector []byte) error {
	// No broadcast may overtake the document that it builds on.
	m.writing.Lock()
	defer m.writing.Unlock()
	held := m.room.cfg.Outbound()
	defer held.Resize(0)
	patience, cancel := context.WithTimeout(m.ctx, api.FailoverWait)
	defer cancel()
	steps, size, err := m.room.compare(vector, held)
	// A crowd that opens a large room takes turns, as far as the budget requires.
	for err == nil && steps == nil {
		if !notify.Sleep(patience, memoryPoll, nil) {
			return errNoMemory
		}
		if held.Resize(size) {
			steps, size, err = m.room.compare(vector, held)
		}
	}
	if err != nil {
		return err
	}
	if err := m.conn.Write(steps[0]); err != nil || m.asked {
		return err
	}
	m.asked = true
	return m.conn.Write(steps[1])
}

// compare returns sync steps 2 and 1, charged to held. If held cannot grow to
// them, it returns only the size that they need.
func (r *room) compare(vector []byte, held Lease) (steps [][]byte, size int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tidy()
	missing, err := r.doc.Since(vector)
	if err != nil {
		return nil, 0, malformed("state vector", err)
	}
	own := r.doc.StateVector()
	if size = missing.Size() + len(own); held.Resize(size) {
		steps = [][]byte{syncMessage(stepAnswer, missing.Encode()), syncMessage(stepAsk, own)}
	}
	return steps, size, nil
}

package rpc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"sync"
)

// smallReply is the size up to which a reply is queued whatever the backlog.
// The bound on their number is bound enough.
const smallReply = 1 << 10

// server is the answering end of one stream.
type server struct {
	outbox
	handler Handler
	from    string

	ctx      context.Context
	cancel   context.CancelFunc
	handlers sync.WaitGroup

	running int // Handlers
	held    int // bytes in their bodies
	// wanted holds the running calls whose callers still wait.
	wanted map[uint64]context.CancelFunc
}

func newServer(h Handler, from string) *server {
	v := &server{
		outbox:  outbox{wake: make(chan struct{}, 1)},
		handler: h,
		from:    from,
		wanted:  map[uint64]context.CancelFunc{},
	}
	v.ctx, v.cancel = context.WithCancel(context.Background())
	v.push(&message{kind: kindReady})
	return v
}

// stop ends the Handlers and waits for them, once receive has returned.
func (v *server) stop() {
	v.cancel()
	v.mu.Lock()
	for _, cancel := range v.wanted {
		cancel()
	}
	v.mu.Unlock()
	v.handlers.Wait()
}

// receive starts a Handler for each call until the stream fails. It never
// waits for room, because the cancellations that would make room come behind.
func (v *server) receive(s Stream) error {
	r := newReader(s)
	for {
		h, err := readHeader(r)
		switch {
		case err != nil:
		case h.kind == kindCancel && h.size == 0:
			v.forget(h.id)
		case h.kind != kindCall && h.kind != kindNotify:
			err = unexpected(h)
		case v.admit(h):
			err = v.start(r, h)
		default:
			err = v.refuse(r, h)
		}
		if err != nil {
			return err
		}
	}
}

// admit reserves room for a call. Replies that the caller has yet to read
// count against it.
func (v *server) admit(h header) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.running+v.count >= MaxCalls || v.held+v.bytes+h.size > maxBytes {
		return false
	}
	v.running++
	v.held += h.size
	return true
}

func (v *server) refuse(r *bufio.Reader, h header) error {
	if _, err := r.Discard(h.size); err != nil || h.kind == kindNotify {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.count >= 2*MaxCalls {
		return errors.New("the peer keeps calling and reads no replies")
	}
	v.push(&message{kind: kindRefusal, id: h.id})
	return nil
}

func (v *server) start(r *bufio.Reader, h header) error {
	body, err := readBody(r, h)
	if err != nil {
		return err
	}
	ctx := v.ctx
	if h.kind == kindCall {
		// A child of v.ctx would be tracked twice: there, and in wanted.
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(context.Background())
		v.mu.Lock()
		v.wanted[h.id] = cancel
		v.mu.Unlock()
	}
	v.handlers.Add(1)
	go v.handle(ctx, h, body)
	return nil
}

func (v *server) forget(id uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if cancel := v.wanted[id]; cancel != nil {
		delete(v.wanted, id)
		cancel()
	}
}

func (v *server) handle(ctx context.Context, h header, body []byte) {
	defer v.handlers.Done()
	reply, err := v.handler(ctx, v.from, body)

	v.mu.Lock()
	defer v.mu.Unlock()
	v.running--
	v.held -= h.size
	cancel := v.wanted[h.id]
	if h.kind != kindCall || cancel == nil {
		return
	}
	delete(v.wanted, h.id)
	cancel()
	v.crowded = v.running > 0
	v.push(v.answer(h.id, reply, err))
}

// answer returns the frame for a Handler's result. The caller holds mu.
func (v *server) answer(id uint64, reply []byte, err error) *message {
	switch {
	case err != nil:
	case len(reply) > maxBody:
		err = fmt.Errorf("the reply has %d bytes and the limit is %d", len(reply), maxBody)
	case len(reply) > smallReply && v.bytes+len(reply) > maxBytes:
		err = errors.New("the reply was dropped, because too many earlier ones are still unread")
	default:
		return &message{kind: kindReply, id: id, body: reply}
	}
	text := err.Error()
	return &message{kind: kindFailure, id: id, body: []byte(text[:min(len(text), smallReply)])}
}

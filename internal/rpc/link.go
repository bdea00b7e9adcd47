package rpc

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"
)

// link is the calling end of one stream.
type link struct {
	outbox
	lastID uint64
	// Whoever removes a call from calls decides its result.
	calls map[uint64]*call
	spare sync.Pool // of *call; not global, as a channel cannot leave its synctest bubble
}

type call struct {
	message
	done chan result
}

type result struct {
	body []byte
	err  error
}

func newLink() *link {
	return &link{
		outbox: outbox{wake: make(chan struct{}, 1)},
		calls:  map[uint64]*call{},
		spare:  sync.Pool{New: func() any { return &call{done: make(chan result, 1)} }},
	}
}

func (k *link) call(ctx context.Context, body []byte) ([]byte, error) {
	c := k.spare.Get().(*call)
	defer k.spare.Put(c)
	if err := k.start(c, body); err != nil {
		return nil, notSent(err)
	}
	select {
	case r := <-c.done:
		return r.body, r.err
	case <-ctx.Done():
		k.abandon(c, ctx.Err())
		r := <-c.done
		return r.body, r.err
	}
}

// refusal says why a body may not be queued. The caller holds mu.
func (k *link) refusal(body []byte) error {
	if k.err == nil && (k.count >= MaxCalls || k.bytes+len(body) > maxBytes) {
		return errBacklog
	}
	return k.err
}

func (k *link) start(c *call, body []byte) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.refusal(body); err != nil {
		return err
	}
	if len(k.calls) >= MaxCalls {
		return errBacklog
	}
	k.lastID++
	c.message = message{kind: kindCall, id: k.lastID, body: body}
	k.crowded = len(k.calls) > 0
	k.calls[c.id] = c
	k.push(&c.message)
	return nil
}

func (k *link) notify(body []byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.refusal(body) == nil {
		k.push(&message{kind: kindNotify, body: body})
	}
}

// finish gives a call its result. The caller holds mu.
func (k *link) finish(c *call, r result) {
	if c.queued {
		k.remove(&c.message)
	}
	delete(k.calls, c.id)
	c.done <- r
}

// abandon ends a call whose caller has given up, unless it has just ended.
func (k *link) abandon(c *call, cause error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case k.calls[c.id] == nil:
	case c.queued:
		k.finish(c, result{err: notSent(cause)})
	default:
		// A cancellation needs no bound of its own: only a call that has left
		// the queue can add one.
		k.push(&message{kind: kindCancel, id: c.id})
		k.finish(c, result{err: cause})
	}
}

// settle fails the calls of a link whose stream has ended after accepting so
// many bytes. A Handler runs only for a whole frame.
func (k *link) settle(written int64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	unsent, unknown := notSent(k.err), fmt.Errorf("the stream ended before the reply: %w", k.err)
	for _, c := range k.calls {
		if c.queued || c.end > written {
			k.finish(c, result{err: unsent})
		} else {
			k.finish(c, result{err: unknown})
		}
	}
}

func readGreeting(s Stream) error {
	var got [headerSize]byte
	if _, err := io.ReadFull(s, got[:]); err != nil {
		return err
	}
	if !bytes.Equal(got[:], appendHeader(nil, header{kind: kindReady})) {
		return fmt.Errorf("% x is not the greeting of a lane", got)
	}
	return nil
}

// receive hands replies to their calls until the stream fails.
func (k *link) receive(s Stream) error {
	r := newReader(s)
	for {
		h, err := readHeader(r)
		if err != nil {
			return err
		}
		body, err := readBody(r, h)
		if err != nil {
			return err
		}
		var res result
		switch h.kind {
		case kindReply:
			res.body = body
		case kindFailure:
			res.err = fmt.Errorf("the peer reports: %s", body)
		case kindRefusal:
			res.err = notSent(errBusy)
		default:
			return unexpected(h)
		}
		k.mu.Lock()
		if c := k.calls[h.id]; c != nil {
			k.finish(c, res)
		}
		k.mu.Unlock()
	}
}

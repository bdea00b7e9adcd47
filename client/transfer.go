package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	// chunk is the step in which an upload shows progress, and the size up to
	// which frames share a message.
	chunk = 64 << 10
	// maxMarks bounds the chunks that are sent and not confirmed.
	maxMarks = 32
	// keptBuffer is the largest receive buffer that outlives its message.
	keptBuffer = 4 * api.PageBytes
)

// Reads and writes get no context of their own, because the library would
// register with it for each frame. Closing the socket ends them.
var unbounded = context.Background()

// send writes what callers queue, until the connection ends.
func (c *conn) send() error {
	var buf []byte
	unmarked := 0
	for {
		select {
		case <-c.work:
		case <-c.life.Done():
			return nil
		}
		// The first caller to queue a frame puts this goroutine ahead of all
		// the others that are about to, and each would get its own message.
		runtime.Gosched()

		var large []byte
		buf, large = c.gather(buf[:0])
		if len(buf) > 0 {
			if err := c.ws.Write(unbounded, websocket.MessageBinary, buf); err != nil {
				return brokenBy(err)
			}
			if unmarked += len(buf); unmarked >= chunk {
				unmarked = 0
				c.mark(0)
			}
		}
		if large != nil {
			if err := c.sendLarge(large); err != nil {
				return brokenBy(err)
			}
		}
	}
}

// gather appends about a chunk of queued frames to buf. It stops at a frame
// that is larger than that, and returns it without a copy.
func (c *conn) gather(buf []byte) (small, large []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	buf = append(buf, c.steering...)
	c.steering = c.steering[:0]
	n := 0
	for ; n < len(c.unsent) && len(buf) < chunk && large == nil; n++ {
		op := c.unsent[n]
		op.sent = true
		if len(op.encoded) > chunk {
			large, op.encoded = op.encoded, nil
		} else {
			buf = append(buf, op.encoded...)
		}
	}
	if c.unsent = slices.Delete(c.unsent, 0, n); len(c.unsent) > 0 {
		signal(c.work)
	}
	return buf, large
}

// sendLarge writes a message in fragments, so that pings fit between them.
func (c *conn) sendLarge(message []byte) error {
	w, err := c.ws.Writer(unbounded, websocket.MessageBinary)
	if err != nil {
		return err
	}
	for part := range slices.Chunk(message, chunk) {
		if _, err := w.Write(part); err != nil {
			return err
		}
		c.mark(0)
	}
	if err := w.Close(); err != nil {
		return err
	}
	c.mark(int64(len(message)))
	return nil
}

// mark puts a ping behind the bytes written so far. That a write returns proves
// nothing, since buffers on the way hold megabytes; the pong proves that the
// peer has read this far. large is the size of a large message that ends here.
func (c *conn) mark(large int64) {
	c.digesting.Add(large)
	select {
	case c.marks <- struct{}{}:
	case <-c.life.Done():
		return
	}
	select {
	case <-c.wrote:
	default:
	}
	c.ping(func() {
		c.digesting.Add(-large)
		<-c.marks
	})
	// Otherwise later chunks would overtake the ping.
	select {
	case <-c.wrote:
	case <-c.life.Done():
	}
}

// receive delivers the peer's frames until the connection ends.
func (c *conn) receive() error {
	var buf []byte
	var frame api.ServerFrame
	for {
		_, r, err := c.ws.Reader(unbounded)
		if err != nil {
			return brokenBy(err)
		}
		if buf, err = c.readMessage(r, buf[:0]); err != nil {
			return brokenBy(err)
		}
		c.decoding.Store(true)
		for rest := buf; len(rest) > 0; {
			if rest, err = wire.Next(rest, &frame); err != nil {
				return brokenBy(err)
			}
			c.deliver(&frame)
			frame = api.ServerFrame{}
		}
		c.decoding.Store(false)
		c.downloading.Store(false)
		if cap(buf) > keptBuffer {
			buf = nil
		}
	}
}

// readMessage appends r to buf a chunk at a time: a read returns only when it
// is full, and the monitor must learn early that the message is large.
func (c *conn) readMessage(r io.Reader, buf []byte) ([]byte, error) {
	for {
		if len(buf) == cap(buf) {
			buf = slices.Grow(buf, max(4<<10, min(len(buf), api.MaxMessage-len(buf))))
		}
		n, err := r.Read(buf[len(buf):min(len(buf)+chunk, cap(buf))])
		buf = buf[:len(buf)+n]
		switch {
		case errors.Is(err, io.EOF):
			return buf, nil
		case err != nil:
			return nil, err
		case len(buf) >= chunk:
			c.downloading.Store(true)
		}
	}
}

func brokenBy(err error) error {
	if websocket.CloseStatus(err) == statusUnauthorized {
		return errExpired
	}
	if closed, ok := errors.AsType[websocket.CloseError](err); ok && closed.Reason != "" {
		return fmt.Errorf("it closed the connection: %s", closed.Reason)
	}
	// The outer layers only retrace the library's calls.
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return fmt.Errorf("the connection broke: %w", err)
}

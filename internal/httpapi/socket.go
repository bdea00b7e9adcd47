package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
)

// statusUnauthorized is the close code that IANA registers under that name.
const statusUnauthorized websocket.StatusCode = 3000

// socket is one WebSocket. One goroutine reads frames and starts operations,
// workers run them, and one goroutine writes the outbox. The reader never waits
// for an operation, so pings, credit and cancels always get through.
type socket struct {
	caller
	// base is never cancelled, so that operations share no context's lock.
	base context.Context
	// life ends when the socket must.
	life context.Context
	ws   *websocket.Conn
	conn net.Conn
	out  *outbox

	workers sync.WaitGroup
	idle    atomic.Int32
	handoff chan *operation // to an idle worker

	mu      sync.Mutex
	live    map[uint64]*operation
	watches int // how many of live are watches
	stopped bool
}

func newSocket(base context.Context, from caller, ws *websocket.Conn, conn net.Conn) *socket {
	ws.SetReadLimit(-1) // readMessage has the limit, and a clearer reason
	return &socket{
		caller:  from,
		base:    base,
		ws:      ws,
		conn:    conn,
		out:     newOutbox(from.server.limits.waiting, &from.server.results),
		handoff: make(chan *operation),
		live:    make(map[uint64]*operation),
	}
}

// farewell is a reason to close a socket that the client is told.
type farewell struct {
	code   websocket.StatusCode
	reason string
}

func (f *farewell) Error() string { return f.reason }

func farewellf(code websocket.StatusCode, format string, args ...any) error {
	return &farewell{code, fmt.Sprintf(format, args...)}
}

// serve runs the socket until it and all its operations have ended, and returns
// the reason.
func (c *socket) serve() (reason error) {
	var release context.CancelFunc
	c.life, release = c.lifetime()
	defer release()
	var reader, writer sync.WaitGroup
	ended := make(chan error, 2)
	reader.Go(func() { ended <- c.read() })
	writer.Go(func() { ended <- c.out.run(c.writeMessage) })
	select {
	case reason = <-ended:
	case <-c.life.Done():
		reason = farewellf(websocket.StatusGoingAway, "%s", errClosing.Detail)
		if expired(c.life) {
			reason = farewellf(statusUnauthorized, "unauthorized: the token has expired; connect again with a new one")
		}
	}

	// Closing the connection fails every read and write, and so bounds each
	// wait below.
	hangUp := func() { _ = c.conn.Close() }
	bye, polite := errors.AsType[*farewell](reason)
	if polite {
		defer time.AfterFunc(c.server.limits.grace, hangUp).Stop()
	} else {
		hangUp()
	}
	c.stopOperations()
	c.out.close()
	writer.Wait()
	if polite {
		_ = c.ws.Close(bye.code, bye.reason)
	}
	_ = c.ws.CloseNow()
	reader.Wait()
	return reason
}

func (c *socket) read() error {
	for {
		if err := c.readMessage(); err != nil {
			return err
		}
	}
}

func (c *socket) readMessage() error {
	kind, r, err := c.ws.Reader(context.Background())
	if err != nil {
		return err
	}
	if kind != websocket.MessageBinary {
		return farewellf(websocket.StatusUnsupportedData, "got a text message; send binary messages of msgpack frames")
	}
	held := lease{budget: &c.server.messages}
	defer held.release()
	var stall time.Duration
	data, err := held.readAll(r, api.MaxMessage, func() {
		stall = c.server.limits.stallFor(held.budget)
		_ = c.conn.SetReadDeadline(time.Now().Add(stall))
	})
	_ = c.conn.SetReadDeadline(time.Time{})
	switch {
	case errors.Is(err, errTooLong):
		return farewellf(websocket.StatusMessageTooBig, "a message has more than %d bytes; send smaller ones", api.MaxMessage)
	case errors.Is(err, errNoMemory):
		return farewellf(websocket.StatusTryAgainLater, "the peer is receiving too many large messages; connect again in a moment")
	case errors.Is(err, os.ErrDeadlineExceeded):
		return farewellf(websocket.StatusPolicyViolation, "a message stalled for %v on its way", stall)
	case err != nil:
		return err
	}
	for len(data) > 0 {
		if !c.out.admit() {
			return net.ErrClosed
		}
		op := new(operation)
		rest, err := op.decode(data)
		if err != nil {
			return farewellf(websocket.StatusInvalidFramePayloadData, "cannot decode a frame: %v", err)
		}
		if err := c.dispatch(op, len(data)-len(rest)); err != nil {
			return err
		}
		data = rest
	}
	return nil
}

// writeMessage sends a long message in fragments. Each has its own deadline,
// and a pong can pass between two.
func (c *socket) writeMessage(message []byte) error {
	renew := func() { _ = c.conn.SetWriteDeadline(time.Now().Add(c.server.limits.stallFor(&c.server.results))) }
	defer func() { _ = c.conn.SetWriteDeadline(time.Time{}) }()
	if len(message) <= writePiece {
		renew()
		return c.ws.Write(context.Background(), websocket.MessageBinary, message)
	}
	w, err := c.ws.Writer(context.Background(), websocket.MessageBinary)
	if err != nil {
		return err
	}
	for len(message) > 0 {
		renew()
		n, err := w.Write(message[:min(len(message), writePiece)])
		if err != nil {
			return err
		}
		message = message[n:]
	}
	return w.Close()
}

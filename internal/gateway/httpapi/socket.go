package httpapi

import (
	"context"
	"errors"
	"net"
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
	link
	// base is never cancelled, so that operations share no context's lock.
	base context.Context
	// life ends when the socket must.
	life context.Context
	out  *outbox

	workers sync.WaitGroup
	idle    atomic.Int32
	handoff chan *operation // to an idle worker

	mu      sync.Mutex
	live    map[uint64]*operation
	watches int // how many of live are watches
	stopped bool
}

func newSocket(base context.Context, from link) *socket {
	return &socket{
		link:    from,
		base:    base,
		out:     newOutbox(from.server.limits.waiting, &from.server.results),
		handoff: make(chan *operation),
		live:    make(map[uint64]*operation),
	}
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
	switch err := c.readMessages(c.receive); {
	case errors.Is(err, errText):
		return farewellf(websocket.StatusUnsupportedData, "got a text message; send binary messages of msgpack frames")
	case errors.Is(err, errTooLong):
		return farewellf(websocket.StatusMessageTooBig, "a message has more than %d bytes; send smaller ones", api.MaxMessage)
	default:
		return err
	}
}

// receive starts the operations of a message.
func (c *socket) receive(data []byte) error {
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

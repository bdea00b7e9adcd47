package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
)

// link moves the messages of one WebSocket, of any protocol, within the limits.
type link struct {
	caller
	ws   *websocket.Conn
	conn net.Conn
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

var errText = errors.New("a message is not binary")

// readMessages passes each message to receive, until that or the reading fails.
// Each protocol has its own words for errText and errTooLong.
func (c *link) readMessages(receive func([]byte) error) error {
	for {
		if err := c.readMessage(receive); err != nil {
			return err
		}
	}
}

func (c *link) readMessage(receive func([]byte) error) error {
	kind, r, err := c.ws.Reader(context.Background())
	if err != nil {
		return err
	}
	if kind != websocket.MessageBinary {
		return errText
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
	case errors.Is(err, errNoMemory):
		return farewellf(websocket.StatusTryAgainLater, "the peer is receiving too many large messages; connect again in a moment")
	case errors.Is(err, os.ErrDeadlineExceeded):
		return farewellf(websocket.StatusPolicyViolation, "a message stalled for %v on its way", stall)
	case err != nil:
		return err
	default:
		return receive(data)
	}
}

// writeMessage sends a long message in fragments. Each has its own deadline,
// and a pong can pass between two.
func (c *link) writeMessage(message []byte) error {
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

package httpapi

import (
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
)

// maxCloseReason is what a close frame has room for.
const maxCloseReason = 123

// yjsSocket is a WebSocket as a yjs.Conn. Of socket it uses only the connection
// and the way of writing to it.
type yjsSocket struct{ socket }

func newYjsSocket(from caller, ws *websocket.Conn, conn net.Conn) *yjsSocket {
	ws.SetReadLimit(-1) // readOne has the limit, and a clearer reason
	return &yjsSocket{socket{caller: from, ws: ws, conn: conn}}
}

func (c *yjsSocket) Write(message []byte) error { return c.writeMessage(message) }

func (c *yjsSocket) Read(receive func([]byte) error) error {
	for {
		if err := c.readOne(receive); err != nil {
			return err
		}
	}
}

func (c *yjsSocket) readOne(receive func([]byte) error) error {
	kind, r, err := c.ws.Reader(context.Background())
	if err != nil {
		return err
	}
	if kind != websocket.MessageBinary {
		return api.Errorf(api.Invalid, "got a text message; the Yjs protocol has only binary ones")
	}
	held := lease{budget: &c.server.messages}
	defer held.release()
	var stall time.Duration
	message, err := held.readAll(r, api.MaxMessage, func() {
		stall = c.server.limits.stallFor(held.budget)
		_ = c.conn.SetReadDeadline(time.Now().Add(stall))
	})
	_ = c.conn.SetReadDeadline(time.Time{})
	switch {
	case errors.Is(err, errTooLong):
		return api.Errorf(api.TooLarge, "a message has more than %d bytes; split the document", api.MaxMessage)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return farewellf(websocket.StatusPolicyViolation, "a message stalled for %v on its way", stall)
	case err != nil:
		return err
	}
	return receive(message)
}

func (c *yjsSocket) Close(reason error) {
	hangUp := func() { _ = c.conn.Close() }
	if bye := c.farewellFor(reason); bye != nil {
		defer time.AfterFunc(c.server.limits.grace, hangUp).Stop()
		_ = c.ws.Close(bye.code, strings.ToValidUTF8(bye.reason[:min(len(bye.reason), maxCloseReason)], ""))
	}
	hangUp()
	_ = c.ws.CloseNow()
}

// farewellFor returns nil if the connection itself has failed.
//
// A provider connects again unless the code is from 4400 to 4499. So a refusal
// that would only be repeated gets 4000 plus its HTTP status.
func (c *yjsSocket) farewellFor(reason error) *farewell {
	if bye, ok := errors.AsType[*farewell](reason); ok {
		return bye
	}
	e, refused := errors.AsType[*api.Error](reason)
	switch {
	case c.server.closing.Err() != nil:
		return &farewell{websocket.StatusGoingAway, errClosing.Error()}
	case !refused:
		return nil
	}
	bye := &farewell{websocket.StatusTryAgainLater, e.Error()}
	switch e.Code {
	case api.Invalid, api.NotFound, api.WrongType, api.TooLarge, api.BadPatch:
		bye.code = websocket.StatusCode(4000 + statuses[e.Code])
	case api.Unauthorized:
		bye.code = statusUnauthorized
	case api.Internal:
		bye.code = websocket.StatusInternalError
	}
	return bye
}

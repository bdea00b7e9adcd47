package httpapi

import (
	"errors"
	"strings"
	"time"

	"github.com/coder/websocket"

	"github.com/ctrm-project/ctrm/internal/api"
)

// maxCloseReason is what a close frame has room for.
const maxCloseReason = 123

// yjsSocket is a WebSocket as a yjs.Conn.
type yjsSocket struct{ link }

func (c *yjsSocket) Write(message []byte) error { return c.writeMessage(message) }

func (c *yjsSocket) Read(receive func([]byte) error) error {
	switch err := c.readMessages(receive); {
	case errors.Is(err, errText):
		return api.Errorf(api.Invalid, "got a text message; the Yjs protocol has only binary ones")
	case errors.Is(err, errTooLong):
		return api.Errorf(api.TooLarge, "a message has more than %d bytes; split the document", api.MaxMessage)
	default:
		return err
	}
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

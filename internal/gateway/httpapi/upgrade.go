package httpapi

import (
	"bufio"
	"bytes"
	"context"
	"net"
	"net/http"

	"github.com/coder/websocket"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
)

func connect(x *exchange) error {
	s := x.server
	if err := s.openStream(); err != nil {
		return err
	}
	defer s.streams.Done()
	link, err := x.accept("docs/websocket.md", api.Subprotocol)
	if err != nil {
		return err
	}
	err = newSocket(context.WithoutCancel(x.r.Context()), link).serve()
	s.log.Debug("WebSocket ended", zap.String("client", x.r.RemoteAddr), zap.Error(err))
	return nil
}

// accept makes a WebSocket of the request, or refers its sender to a manual.
func (x *exchange) accept(manual string, subprotocols ...string) (link, error) {
	x.renewWrite()
	up := &upgrade{ResponseWriter: x.w}
	ws, err := websocket.Accept(up, x.r, &websocket.AcceptOptions{
		Subprotocols:       subprotocols,
		CompressionMode:    websocket.CompressionDisabled,
		InsecureSkipVerify: true, // the gate has judged the origin
	})
	switch {
	case err == nil:
		ws.SetReadLimit(-1) // readMessage has the limit, and a clearer reason
		return link{caller: x.caller, ws: ws, conn: up.conn}, nil
	case up.refusal < http.StatusInternalServerError:
		return link{}, misuse(up.refusal, "this route needs a WebSocket handshake (%.200s); see %s", bytes.TrimSpace(up.reason), manual)
	default:
		return link{}, err
	}
}

// upgrade stands between the WebSocket library and the reply. It holds back the
// library's plain-text refusals, so that they can go out as problems. It also
// keeps the connection, whose deadlines cost less than a context per message.
type upgrade struct {
	http.ResponseWriter
	refusal int
	reason  []byte
	conn    net.Conn
}

func (u *upgrade) WriteHeader(status int) {
	if status == http.StatusSwitchingProtocols {
		u.ResponseWriter.WriteHeader(status)
	} else {
		u.refusal = status
	}
}

func (u *upgrade) Write(text []byte) (int, error) {
	u.reason = append(u.reason, text...)
	return len(text), nil
}

func (u *upgrade) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(u.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	u.conn = conn
	// A few hundred replies must fit, to go out in one system call.
	return conn, bufio.NewReadWriter(buffers.Reader, bufio.NewWriterSize(conn, 16<<10)), nil
}

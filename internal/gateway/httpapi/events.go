package httpapi

import (
	"context"
	"encoding/base64"
	"net/http"
	"strconv"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
)

// eventStream sends a watch as server-sent events.
type eventStream struct {
	x *exchange
	// begun is set once the status is out, and broken once a write has failed.
	begun, broken bool
}

func watch(x *exchange) error {
	s := x.server
	if err := s.openStream(); err != nil {
		return err
	}
	defer s.streams.Done()

	ctx, cancel := context.WithCancel(x.r.Context())
	defer cancel()
	lifetime, release := x.lifetime()
	defer release()
	hurried := make(chan struct{})
	stop := context.AfterFunc(lifetime, func() {
		defer close(hurried)
		x.hurry()
		cancel()
	})
	defer func() {
		if !stop() {
			<-hurried // nothing may touch the reply after the handler returns
		}
	}()

	stream := eventStream{x: x}
	err := x.watch(ctx, &x.req, stream.deliver, nil)
	if stream.broken {
		s.log.Debug("dropped a watcher", zap.String("client", x.r.RemoteAddr), zap.Error(err))
		return nil
	}
	if expired(lifetime) {
		err = auth.ErrExpired
	}
	p := problemOf(s.explain(ctx, &x.req, err))
	if !stream.begun {
		return p
	}
	// No id, so that a client that reconnects resumes after its last patch.
	event := append([]byte("event: error\ndata: "), marshal(p)...)
	_ = stream.send(append(event, '\n'))
	x.renewWrite() // net/http has yet to write the end of the body
	return nil
}

func (e *eventStream) deliver(page *api.Response, _ *lease) (err error) {
	buf := pageBuffer(page)
	if page.Cost() == 0 {
		buf = append(buf, ": alive\n\n"...)
	}
	for i := range page.Patches {
		buf = strconv.AppendUint(append(buf, "id: "...), page.First+uint64(i), 10)
		if buf, err = appendPatch(append(buf, "\ndata: "...), page, i); err != nil {
			return err
		}
		buf = append(buf, "\n\n"...)
	}
	for _, signal := range page.Signals {
		buf = base64.StdEncoding.AppendEncode(append(buf, "event: signal\ndata: {\"signal\":\""...), signal)
		buf = append(buf, "\"}\n\n"...)
	}
	return e.send(buf)
}

func (e *eventStream) send(events []byte) error {
	if !e.begun {
		e.begun = true
		e.x.w.Header().Set("X-Accel-Buffering", "no") // or nginx holds events back
		e.x.begin(http.StatusOK, "text/event-stream")
	}
	err := e.x.write(events)
	if err == nil {
		err = e.x.control.Flush()
	}
	if err != nil {
		e.broken = true
		return err
	}
	// In HTTP/2 a deadline ends the stream even while nothing is being written.
	e.x.setWriteDeadline(time.Time{})
	return nil
}

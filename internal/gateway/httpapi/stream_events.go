package httpapi

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

// streamEventsTime is how long a reply of events lasts, as the protocol advises.
const streamEventsTime = time.Minute

// streamControl is the data of a control event.
type streamControl struct {
	Next     string `json:"streamNextOffset"`
	Cursor   string `json:"streamCursor,omitempty"`
	UpToDate bool   `json:"upToDate,omitempty"`
	Closed   bool   `json:"streamClosed,omitempty"`
}

// sendEvents follows the stream in server-sent events.
func (r *streamRead) sendEvents(ctx context.Context) error {
	x := r.x
	page, err := r.page(ctx)
	if err != nil {
		return liveCause(ctx, err)
	}
	x.w.Header().Set("Cache-Control", "no-cache, no-store")
	media := streams.MediaType(r.reader.Info().ContentType)
	binary := media != jsonType && !strings.HasPrefix(media, "text/")
	if binary {
		x.w.Header().Set("Stream-SSE-Data-Encoding", "base64")
	}
	out := eventStream{x: x}
	defer x.renewWrite() // net/http has yet to write the end of the body

	term, cancel := context.WithTimeout(ctx, streamEventsTime)
	defer cancel()
	cursor := nextStreamCursor(r.cursor, time.Now())
	for err == nil {
		control := streamControl{Next: page.Next.String(), UpToDate: page.UpToDate, Closed: page.Closed}
		if cursor = max(cursor, nextStreamCursor(0, time.Now())); !page.Closed {
			control.Cursor = strconv.FormatUint(cursor, 10)
		}
		if page.Next == r.from {
			page.Data = nil
		}
		if sendStreamEvents(&out, page.Data, binary, control) != nil || page.Closed {
			return nil
		}
		r.from, page = page.Next, streams.Page{}
		x.result.release()
		if err = term.Err(); err == nil {
			err = r.reader.Wait(term, r.from)
		}
		if err == nil {
			page, err = r.page(ctx)
		}
	}
	if term.Err() != nil && ctx.Err() == nil {
		return nil
	}
	err = streamProblem(x.w.Header(), liveCause(ctx, err))
	p, ok := errors.AsType[*problem](err)
	if !ok {
		p = problemOf(x.server.explain(ctx, &x.req, err))
	}
	_ = out.send(slices.Concat([]byte("event: error\ndata: "), marshal(p), []byte("\n")))
	return nil
}

// sendStreamEvents sends a data event, unless there is no data, and a control
// event. It works piece by piece, since text can grow sixfold on the way.
func sendStreamEvents(out *eventStream, data []byte, binary bool, control streamControl) error {
	var buf []byte
	if len(data) > 0 {
		buf = append(buf, "event: data\ndata:"...)
		lines := eventLines{atStart: true}
		// A multiple of three, so that base64 pads only the last piece.
		for piece := range slices.Chunk(data, 3*writePiece/4) {
			if len(buf) >= writePiece {
				if err := out.send(buf); err != nil {
					return err
				}
				buf = buf[:0]
			}
			if binary {
				buf = base64.StdEncoding.AppendEncode(buf, piece)
			} else {
				buf = lines.append(buf, piece)
			}
		}
		buf = append(buf, "\n\n"...)
	}
	buf = append(append(buf, "event: control\ndata:"...), marshal(control)...)
	return out.send(append(buf, '\n'))
}

// eventLines writes text as the value of data fields, so that nothing in it can
// end the event or begin another field.
type eventLines struct{ atStart, afterReturn bool }

func (l *eventLines) append(buf, text []byte) []byte {
	for len(text) > 0 {
		n := 1
		switch c := text[0]; {
		case c == '\n' && l.afterReturn:
		case c == '\n' || c == '\r':
			buf, l.atStart = append(buf, "\ndata:"...), true
		default:
			if l.atStart && c == ' ' {
				buf = append(buf, ' ') // a client drops the first
			}
			if n = bytes.IndexAny(text, "\r\n"); n < 0 {
				n = len(text)
			}
			buf, l.atStart = append(buf, text[:n]...), false
		}
		l.afterReturn, text = text[0] == '\r', text[n:]
	}
	return buf
}

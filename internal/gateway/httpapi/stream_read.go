package httpapi

import (
	"context"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

// streamPollTime is how long a long poll waits. It is short enough for any
// proxy and for the usual time limits of clients.
const streamPollTime = 4 * time.Second

// streamRead is one GET of a stream.
type streamRead struct {
	streamQuery
	x      *exchange
	reader *streams.Reader
}

func (a *streamAdapter) read(x *exchange) error {
	q, err := parseStreamQuery(x.r.URL.RawQuery)
	if err != nil {
		return err
	}
	r := &streamRead{streamQuery: q, x: x}
	ctx := x.r.Context()
	if q.live != "" {
		var leave func()
		if ctx, leave, err = x.goLive(); err != nil {
			return err
		}
		defer leave()
	}
	if r.reader, err = a.store.Open(ctx, x.req.Name); err != nil {
		return liveCause(ctx, err)
	}
	defer r.reader.Close()
	if q.fromTail {
		r.from = r.reader.Info().Tail
	}
	switch q.live {
	case liveEvents:
		return r.sendEvents(ctx)
	case livePoll:
		return liveCause(ctx, r.poll(ctx))
	default:
		return r.sendPage(ctx)
	}
}

// goLive counts the request as a watch. It returns a context that ends with the
// request, the token or the server, and a function that the handler must call.
func (x *exchange) goLive() (context.Context, func(), error) {
	s := x.server
	if err := s.openStream(); err != nil {
		return nil, nil, err
	}
	if s.watches.Add(1) > s.limits.allWatches {
		s.watches.Add(-1)
		s.streams.Done()
		return nil, nil, errTooManyWatches
	}
	ctx, cancel := context.WithCancelCause(x.r.Context())
	lifetime, release := x.lifetime()
	hurried := make(chan struct{})
	stop := context.AfterFunc(lifetime, func() {
		defer close(hurried)
		x.hurry()
		if expired(lifetime) {
			cancel(auth.ErrExpired)
		} else {
			cancel(errClosing)
		}
	})
	return ctx, func() {
		if !stop() {
			<-hurried // nothing may touch the reply after the handler returns
		}
		release()
		cancel(nil)
		s.watches.Add(-1)
		s.streams.Done()
	}, nil
}

// liveCause returns why ctx has ended in place of err, which is then its effect.
func liveCause(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// page reads the next page, and charges it to the exchange.
func (r *streamRead) page(ctx context.Context) (streams.Page, error) {
	x := r.x
	if r.from == r.reader.Info().Tail {
		return r.reader.Read(ctx, r.from)
	}
	// Readers at one offset get results of one size, so they share a line.
	place := fnv.New64a()
	_, _ = place.Write([]byte(r.from.String()))
	turn, err := x.server.lines.enter(ctx, &api.Request{Op: api.OpPatches, Name: x.req.Name, After: place.Sum64()}, &x.result)
	if err != nil {
		return streams.Page{}, err
	}
	page, err := r.reader.Read(ctx, r.from)
	return page, turn.end(&api.Response{Data: page.Data}, err, &x.result)
}

func (r *streamRead) poll(ctx context.Context) error {
	wait, cancel := context.WithTimeout(ctx, streamPollTime)
	defer cancel()
	if err := r.reader.Wait(wait, r.from); err != nil && (wait.Err() == nil || ctx.Err() != nil) {
		return err
	}
	return r.sendPage(ctx)
}

func (r *streamRead) sendPage(ctx context.Context) error {
	page, err := r.page(ctx)
	if err != nil {
		return err
	}
	x, h, info := r.x, r.x.w.Header(), r.reader.Info()
	setPosition(h, page.Next, page.Closed)
	if page.UpToDate {
		h.Set("Stream-Up-To-Date", "true")
	}
	if r.live != "" && !page.Closed {
		setNumber(h, "Stream-Cursor", nextStreamCursor(r.cursor, time.Now()))
	}
	if r.live != "" && page.Next == r.from {
		x.noContent()
		return nil
	}
	if !r.fromTail {
		// A cache must ask each time: the stream may have ended, the token may
		// have expired, and a read renews a TTL.
		h.Set("Cache-Control", "private, no-cache")
		tag := streamTag(info.ID, r.from, page)
		if h.Set("ETag", tag); matchesTag(x.r.Header.Values("If-None-Match"), tag) {
			x.renewWrite()
			x.w.WriteHeader(http.StatusNotModified)
			return nil
		}
	}
	if media := streams.MediaType(info.ContentType); media != "text/plain" && media != jsonType {
		h.Set("Content-Disposition", "attachment")
	}
	x.send(http.StatusOK, info.ContentType, page.Data)
	return nil
}

// streamTag covers the headers too, since a 304 cannot take one back.
func streamTag(id string, from streams.Offset, page streams.Page) string {
	end := ""
	switch {
	case page.Closed:
		end = ":c"
	case !page.UpToDate:
		end = ":m"
	}
	return fmt.Sprintf(`"%s:%v:%v%s"`, id, from, page.Next, end)
}

func matchesTag(lists []string, tag string) bool {
	for candidate := range strings.SplitSeq(strings.Join(lists, ","), ",") {
		if candidate = strings.TrimPrefix(strings.TrimSpace(candidate), "W/"); candidate == tag || candidate == "*" {
			return true
		}
	}
	return false
}

// nextStreamCursor returns a cursor beyond the client's, so that its next URL
// is new to every cache. The protocol gives the numbers.
func nextStreamCursor(given uint64, now time.Time) uint64 {
	const interval, jitter = 20 * time.Second, time.Hour
	epoch := time.Date(2024, time.October, 9, 0, 0, 0, 0, time.UTC)
	if current := uint64(max(0, now.Sub(epoch)/interval)); current > given {
		return current
	}
	return given + 1 + rand.N(uint64(jitter/interval))
}

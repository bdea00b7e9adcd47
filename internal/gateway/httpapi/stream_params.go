package httpapi

import (
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/streams"
)

// maxSafeInteger is the largest that JavaScript holds exactly.
const maxSafeInteger = 1<<53 - 1

// streamParams reads headers or query parameters, and keeps the first fault.
type streamParams struct {
	values func(name string) []string
	err    error
}

func (p *streamParams) fail(err error) {
	if p.err == nil {
		p.err = err
	}
}

func (p *streamParams) invalid(format string, args ...any) {
	p.fail(api.Errorf(api.Invalid, format, args...))
}

func (p *streamParams) text(name string) (value string, given bool) {
	values := p.values(name)
	if len(values) == 0 {
		return "", false
	}
	if len(values) > 1 {
		p.invalid("%s is given %d times; give it once", name, len(values))
	}
	return values[0], true
}

// label returns a value that the stream keeps.
func (p *streamParams) label(name string) (value string, given bool) {
	if value, given = p.text(name); given && (value == "" || len(value) > streams.MaxLabel) {
		p.invalid("%s has %d bytes; give 1 to %d", name, len(value), streams.MaxLabel)
	}
	return value, given
}

func (p *streamParams) number(name string, most uint64) (n uint64, given bool) {
	value, given := p.text(name)
	n, err := strconv.ParseUint(value, 10, 64)
	if given && (err != nil || n > most || value != strconv.FormatUint(n, 10)) {
		p.invalid("%s is %.40q; give a whole number from 0 to %d, with no sign or leading zero", name, value, most)
	}
	return n, given
}

func (p *streamParams) offset(value string) streams.Offset {
	if value == "-1" {
		return streams.Offset{}
	}
	offset, err := streams.ParseOffset(value)
	p.fail(err)
	return offset
}

func closesStream(h http.Header) bool { return strings.EqualFold(h.Get("Stream-Closed"), "true") }

func parseStreamSpec(h http.Header) (streams.Spec, error) {
	p := streamParams{values: h.Values}
	spec := streams.Spec{Closed: closesStream(h)}
	if h.Get("Content-Type") != "" {
		spec.ContentType, _ = p.label("Content-Type")
		if media, _, err := mime.ParseMediaType(spec.ContentType); err != nil || !strings.Contains(media, "/") {
			p.invalid("Content-Type is %.100q; give a media type such as text/plain", spec.ContentType)
		}
	}

	seconds, slides := p.number("Stream-TTL", streams.MaxTTL)
	switch value, fixed := p.text("Stream-Expires-At"); {
	case slides && fixed:
		p.invalid("a stream has Stream-TTL or Stream-Expires-At; leave one out")
	case slides:
		spec.Expiry = streams.ExpireAfter(seconds)
	case fixed:
		at, err := time.Parse(time.RFC3339, strings.ToUpper(value))
		if err != nil {
			p.invalid("Stream-Expires-At is %.60q; give a time such as 2030-01-31T12:00:00Z", value)
		}
		spec.Expiry = streams.ExpireAt(at)
	}

	path, forks := p.text("Stream-Forked-From")
	anchor, anchored := p.text("Stream-Fork-Offset")
	var refined bool
	spec.SubOffset, refined = p.number("Stream-Fork-Sub-Offset", maxSafeInteger)
	if anchored {
		spec.Offset = new(p.offset(anchor))
	}
	switch rest, ok := strings.CutPrefix(path, streamPrefix); {
	case ok:
		var err error
		spec.Source, err = streamName(rest)
		p.fail(err)
	case forks:
		p.invalid("Stream-Forked-From is %.200q; give the source's path, which starts with %s", path, streamPrefix)
	case anchored || refined:
		p.invalid("the offset of a fork needs its source; give Stream-Forked-From")
	}
	return spec, p.err
}

func parseStreamAppend(h http.Header) (streams.Append, error) {
	p := streamParams{values: h.Values}
	req := streams.Append{ContentType: h.Get("Content-Type"), Close: closesStream(h)}
	req.Seq, _ = p.label("Stream-Seq")
	var id, epoch, seq bool
	req.Producer.ID, id = p.label("Producer-Id")
	req.Producer.Epoch, epoch = p.number("Producer-Epoch", maxSafeInteger)
	req.Producer.Seq, seq = p.number("Producer-Seq", maxSafeInteger)
	if id != epoch || id != seq {
		p.invalid("Producer-Id, Producer-Epoch and Producer-Seq belong together; give all or none")
	}
	return req, p.err
}

// The values of the parameter live.
const (
	livePoll   = "long-poll"
	liveEvents = "sse"
)

// streamQuery is what a read asks for.
type streamQuery struct {
	// from counts unless fromTail is set.
	from     streams.Offset
	fromTail bool
	live     string
	cursor   uint64
}

// parseStreamQuery ignores unknown parameters, as the protocol demands.
func parseStreamQuery(raw string) (q streamQuery, err error) {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return q, api.Errorf(api.Invalid, "the query is malformed (%v); percent-encode its values", err)
	}
	p := streamParams{values: func(name string) []string { return query[name] }}
	offset, placed := p.text("offset")
	if q.fromTail = offset == "now"; placed && !q.fromTail {
		q.from = p.offset(offset)
	}
	var live bool
	switch q.live, live = p.text("live"); {
	case live && q.live != livePoll && q.live != liveEvents:
		p.invalid("live is %.40q; give %s or %s", q.live, livePoll, liveEvents)
	case live && !placed:
		p.invalid("a live read needs an offset; give -1 for the start, or now for the tail")
	}
	// A cursor only varies the URL, so one that no peer made is as good as none.
	if cursor, err := strconv.ParseUint(query.Get("cursor"), 10, 53); err == nil {
		q.cursor = cursor
	}
	return q, p.err
}

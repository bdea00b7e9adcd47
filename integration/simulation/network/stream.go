package network

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"time"
)

const (
	// window is how far a writer can get ahead of its reader, as in the real overlay.
	window = 1 << 20
	never  = 1000 * time.Hour
)

var errReset = errors.New("the stream was reset")

// end is one end of a stream. The network's lock guards it and its pipes.
type end struct {
	net     *Network
	node    *Node
	other   *end
	in, out *pipe
	// lane is nil unless the stream's frames are observed. partial is the start of one.
	lane    *lane
	partial []byte
	// err is why this end can no longer be used.
	err error
}

// pipe is one direction of a stream. Its reader and its writer each wait on a timer
// and nothing else, so a write wakes the reader once, when it arrives.
type pipe struct {
	net    *Network
	link   *link
	queue  []segment
	queued int
	// last is when the last segment arrives, or the end if ended is set.
	last            time.Time
	ended           bool
	abandoned       bool // by its reader
	reader, writer  *time.Timer
	readBy, writeBy time.Time
}

type segment struct {
	data []byte
	at   time.Time
}

func newStream(from, to *Node, service string) *end {
	n := from.net
	there, back := &pipe{net: n, link: n.link(from.id, to.id)}, &pipe{net: n, link: n.link(to.id, from.id)}
	// The far end can answer only once the request for the stream has reached it.
	back.last = time.Now().Add(n.transit(there.link, 0) + n.cfg.Latency)
	l := newLane(service)
	near := &end{net: n, node: from, in: back, out: there, lane: l}
	near.other = &end{net: n, node: to, other: near, in: there, out: back, lane: l}
	return near
}

func (e *end) Read(b []byte) (int, error) {
	e.net.mu.Lock()
	defer e.net.mu.Unlock()
	for p := e.in; ; p.wait(&p.reader, p.untilReadable()) {
		switch {
		case e.err != nil:
			return 0, e.err
		case passed(p.readBy):
			return 0, os.ErrDeadlineExceeded
		case len(p.queue) > 0 && !p.link.Held && passed(p.queue[0].at):
			return p.take(b), nil
		case p.hasEnded():
			return 0, io.EOF
		}
	}
}

func (e *end) Write(b []byte) (int, error) {
	frames, err := e.send(b)
	if err != nil {
		return 0, err
	}
	for _, f := range frames {
		e.observe(f)
	}
	return len(b), nil
}

// send takes all of b or none, and returns the frames that b has completed.
func (e *end) send(b []byte) ([]frame, error) {
	e.net.mu.Lock()
	defer e.net.mu.Unlock()
	for p := e.out; ; p.wait(&p.writer, min(until(p.writeBy), time.Second)) {
		switch {
		case e.err != nil:
			return nil, e.err
		case passed(p.writeBy):
			return nil, os.ErrDeadlineExceeded
		case e.in.hasEnded():
			return nil, errReset
		case e.net.chance(p.link.Loss):
			e.reset()
			return nil, nil
		case p.queued < window:
			data := bytes.Clone(b)
			p.put(data)
			return e.frames(data), nil
		}
	}
}

func (e *end) SetReadDeadline(t time.Time) error {
	e.net.mu.Lock()
	defer e.net.mu.Unlock()
	e.in.readBy = t
	e.in.wakeReader()
	return nil
}

func (e *end) SetWriteDeadline(t time.Time) error {
	e.net.mu.Lock()
	defer e.net.mu.Unlock()
	e.out.writeBy = t
	e.out.wakeWriter()
	return nil
}

func (e *end) Close() error {
	e.net.mu.Lock()
	defer e.net.mu.Unlock()
	if e.err == nil {
		e.shut()
		e.out.finish()
	}
	return nil
}

// shut ends the use of this end, and tells the other nothing.
func (e *end) shut() { e.fail(net.ErrClosed) }

// reset fails both ends, and loses what is on its way.
func (e *end) reset() {
	e.fail(errReset)
	e.other.fail(errReset)
}

func (e *end) fail(err error) {
	e.err, e.in.abandoned = err, true
	e.in.wakeReader()
	e.out.wakeWriter()
}

func (e *end) finished() bool { return e.err != nil && e.other.err != nil }

func (p *pipe) put(data []byte) {
	p.advance(len(data))
	p.queue, p.queued = append(p.queue, segment{data, p.last}), p.queued+len(data)
	p.wakeReader()
}

func (p *pipe) finish() {
	if !p.ended {
		p.advance(0)
		p.ended = true
		p.wakeReader()
	}
}

// advance keeps the stream in order, whatever latency each write draws.
func (p *pipe) advance(bytes int) {
	if at := time.Now().Add(p.net.transit(p.link, bytes)); at.After(p.last) {
		p.last = at
	}
}

func (p *pipe) take(b []byte) int {
	first := &p.queue[0]
	n := copy(b, first.data)
	if first.data = first.data[n:]; len(first.data) == 0 {
		*first, p.queue = segment{}, p.queue[1:]
	}
	p.queued -= n
	p.wakeWriter()
	return n
}

func (p *pipe) hasEnded() bool { return p.ended && !p.link.Held && passed(p.last) }

func (p *pipe) untilReadable() time.Duration {
	wait := until(p.readBy)
	switch {
	case p.abandoned:
		wait = 0
	case p.link.Held:
	case len(p.queue) > 0:
		wait = min(wait, time.Until(p.queue[0].at))
	case p.ended:
		wait = min(wait, time.Until(p.last))
	}
	return wait
}

// wait lets go of the network's lock until the timer fires.
func (p *pipe) wait(timer **time.Timer, d time.Duration) {
	if *timer == nil {
		*timer = time.NewTimer(d)
	} else {
		(*timer).Reset(d)
	}
	fired := (*timer).C
	p.net.mu.Unlock()
	<-fired
	p.net.mu.Lock()
}

func (p *pipe) wake() {
	p.wakeReader()
	p.wakeWriter()
}

func (p *pipe) wakeReader() {
	if p.reader != nil {
		p.reader.Reset(p.untilReadable())
	}
}

func (p *pipe) wakeWriter() {
	if p.writer != nil {
		p.writer.Reset(0)
	}
}

func passed(t time.Time) bool { return !t.IsZero() && !time.Now().Before(t) }

func until(deadline time.Time) time.Duration {
	if deadline.IsZero() {
		return never
	}
	return time.Until(deadline)
}

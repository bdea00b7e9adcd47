package rpctest

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// window is how far a writer can get ahead of its reader.
const window = 256 << 10

var errCut = errors.New("the link was cut")

// end is one end of a stream.
type end struct {
	net           *Net
	local, remote string
	in, out       *pipe
}

func (e *end) Read(b []byte) (int, error)  { return e.in.read(b) }
func (e *end) Write(b []byte) (int, error) { return e.out.write(b) }

func (e *end) SetReadDeadline(t time.Time) error {
	e.in.change(func() { e.in.readBy = t })
	return nil
}

func (e *end) SetWriteDeadline(t time.Time) error {
	e.out.change(func() { e.out.writeBy = t })
	return nil
}

func (e *end) Close() error {
	e.net.mu.Lock()
	defer e.net.mu.Unlock()
	delete(e.net.ends, e)
	e.shut()
	return nil
}

func (e *end) shut() {
	e.in.abort(net.ErrClosed, io.ErrClosedPipe)
	e.out.change(func() { e.out.writeErr = net.ErrClosed })
}

func (e *end) sever() {
	e.in.abort(errCut, errCut)
	e.out.abort(errCut, errCut)
}

// pipe is one direction of a stream.
type pipe struct {
	mu                sync.Mutex
	changed           sync.Cond
	buf               bytes.Buffer
	readErr, writeErr error
	readBy, writeBy   time.Time
}

func newPipe() *pipe {
	p := &pipe{}
	p.changed.L = &p.mu
	return p
}

func (p *pipe) change(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
	p.changed.Broadcast()
}

func (p *pipe) abort(readErr, writeErr error) {
	p.change(func() { p.readErr, p.writeErr = readErr, writeErr })
}

// wait sleeps until the pipe changes or the deadline passes.
func (p *pipe) wait(deadline time.Time) {
	if !deadline.IsZero() {
		defer time.AfterFunc(time.Until(deadline), func() { p.change(func() {}) }).Stop()
	}
	p.changed.Wait()
}

func passed(deadline time.Time) bool { return !deadline.IsZero() && !time.Now().Before(deadline) }

func (p *pipe) read(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		switch {
		case p.readErr != nil:
			return 0, p.readErr
		case passed(p.readBy):
			return 0, os.ErrDeadlineExceeded
		case p.buf.Len() > 0:
			p.changed.Broadcast()
			return p.buf.Read(b)
		case p.writeErr != nil:
			return 0, io.EOF
		}
		p.wait(p.readBy)
	}
}

func (p *pipe) write(b []byte) (n int, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		switch {
		case p.writeErr != nil:
			return n, p.writeErr
		case passed(p.writeBy):
			return n, os.ErrDeadlineExceeded
		}
		if part := min(len(b)-n, window-p.buf.Len()); part > 0 {
			p.buf.Write(b[n : n+part])
			n += part
			p.changed.Broadcast()
		}
		if n == len(b) {
			return n, nil
		}
		p.wait(p.writeBy)
	}
}

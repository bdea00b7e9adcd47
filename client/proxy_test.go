package client_test

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// proxy stands between a client and a peer, and spoils the link on demand.
type proxy struct {
	address string
	// stalled swallows all bytes and keeps the connections open.
	stalled atomic.Bool
	// rate limits each direction, in bytes a second, unless it is 0.
	rate atomic.Int64
	// accepted counts connections, and upstream the bytes sent to the peer.
	accepted, upstream atomic.Int64

	mu    sync.Mutex
	conns []net.Conn
	down  bool
}

func newProxy(t *testing.T, target string) *proxy {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	p := &proxy{address: ln.Addr().String()}
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			near, err := ln.Accept()
			if err != nil {
				return
			}
			p.accepted.Add(1)
			if far := p.join(near, target); far != nil {
				wg.Go(func() { p.pipe(far, near, &p.upstream) })
				wg.Go(func() { p.pipe(near, far, new(atomic.Int64)) })
			}
		}
	})
	t.Cleanup(func() {
		ln.Close()
		p.setDown(true)
		wg.Wait()
	})
	return p
}

func (p *proxy) join(near net.Conn, target string) net.Conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.down {
		if far, err := net.Dial("tcp", target); err == nil {
			p.conns = append(p.conns, near, far)
			return far
		}
	}
	near.Close()
	return nil
}

func (p *proxy) pipe(dst, src net.Conn, count *atomic.Int64) {
	defer dst.Close()
	buf := make([]byte, 32<<10)
	for {
		n, err := src.Read(buf)
		if err != nil {
			return
		}
		if p.stalled.Load() {
			continue
		}
		if rate := p.rate.Load(); rate > 0 {
			time.Sleep(time.Duration(n) * time.Second / time.Duration(rate))
		}
		count.Add(int64(n))
		if _, err := dst.Write(buf[:n]); err != nil {
			return
		}
	}
}

// cut breaks the open connections.
func (p *proxy) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.conns {
		c.Close()
	}
	p.conns = nil
}

// setDown breaks the open connections, and every new one while down is true.
func (p *proxy) setDown(down bool) {
	p.mu.Lock()
	p.down = down
	p.mu.Unlock()
	p.cut()
}

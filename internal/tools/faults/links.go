// Package faults runs peers whose links and steps can be made to fail. Only
// tests and the checker use it: an ordinary peer has none of it wired in.
package faults

import (
	"bytes"
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
)

// Links disturbs what one peer sends. Holding one side of a link makes a one-way
// partition, and holding both a full one. As on a real network, nothing tells
// the sender, and what was held arrives late if the connection lasts.
type Links struct {
	changed notify.Signal

	mu    sync.Mutex
	held  []string
	delay time.Duration
}

// Set holds what is sent to the given peers, and delays all else.
func (l *Links) Set(held []string, delay time.Duration) {
	l.mu.Lock()
	l.held, l.delay = held, delay
	l.mu.Unlock()
	l.changed.Fire()
}

func (l *Links) towards(peer string) (held bool, delay time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Contains(l.held, peer), l.delay
}

// Wrap puts a connection to a peer under the control of l.
func (l *Links) Wrap(peer string, conn net.Conn) net.Conn {
	c := &link{Conn: conn, queue: make(chan packet, 64), done: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	go func() {
		defer close(c.done)
		defer c.cancel()
		for {
			select {
			case p := <-c.queue:
				var delay time.Duration
				open := l.changed.Until(c.ctx, nil, func() (open bool) {
					held, d := l.towards(peer)
					delay = d
					return !held
				})
				if wait := time.Until(p.sent.Add(delay)); !open || wait > 0 && !notify.Sleep(c.ctx, wait, nil) {
					return
				}
				if _, err := conn.Write(p.data); err != nil {
					return
				}
			case <-c.ctx.Done():
				return
			}
		}
	}()
	return c
}

type packet struct {
	sent time.Time
	data []byte
}

type link struct {
	net.Conn
	ctx    context.Context
	cancel context.CancelFunc
	queue  chan packet
	done   chan struct{}
}

func (c *link) Write(b []byte) (int, error) {
	select {
	case c.queue <- packet{time.Now(), bytes.Clone(b)}:
		return len(b), nil
	case <-c.ctx.Done():
		return 0, net.ErrClosed
	}
}

// A write here only queues, so a deadline would hit some earlier write.
func (c *link) SetWriteDeadline(time.Time) error { return nil }
func (c *link) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }

func (c *link) Close() error {
	c.cancel()
	err := c.Conn.Close()
	<-c.done
	return err
}

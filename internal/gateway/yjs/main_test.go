package yjs_test

import (
	"bytes"
	"context"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs/yjstest"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/state"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const name = "room"

// world is a real peer, whose one document the test's sites share.
type world struct {
	t    *testing.T
	ctx  context.Context
	peer *peer.Peer
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	t.Cleanup(cancel)
	w, dir := &world{t: t, ctx: ctx}, t.TempDir()
	_, err := peer.Init(dir, state.Settings{Replicas: 1}, nil)
	w.must(err)
	w.peer, err = peer.Start(ctx, peer.Config{Dir: dir, Listen: "127.0.0.1:0", DisableHTTP: true})
	w.must(err)
	t.Cleanup(func() { w.must(w.peer.Close()) })
	w.must(w.peer.WaitReady(ctx))
	return w
}

func (w *world) must(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) until(what string, done func() bool) {
	w.t.Helper()
	for !done() {
		if !notify.Sleep(w.ctx, 5*time.Millisecond, nil) {
			w.t.Fatalf("still waiting until %s", what)
		}
	}
}

func (w *world) do(req api.Request) *api.Response {
	w.t.Helper()
	req.Name = name
	res, err := w.peer.Do(w.ctx, &req)
	w.must(err)
	return res
}

func (w *world) append(patches ...[]byte) {
	w.t.Helper()
	w.do(api.Request{Op: api.OpUpdate, Patches: patches})
}

// typeInLog appends a patch for each of client 7's clocks in a range.
func (w *world) typeInLog(from, to uint64) {
	w.t.Helper()
	var patches [][]byte
	for clock := from; clock < to; clock++ {
		patches = append(patches, yjstest.Typed(7, clock, "x"))
	}
	w.append(patches...)
}

// typed is what typeInLog adds up to from 0.
func typed(n int) []byte { return yjstest.Typed(7, 0, strings.Repeat("x", n)) }

func (w *world) head() *api.Response { return w.do(api.Request{Op: api.OpGet}) }

func (w *world) wantLog(want ...[]byte) {
	w.t.Helper()
	got := w.do(api.Request{Op: api.OpPatches}).Patches
	if len(got) != len(want) || !bytes.Equal(bytes.Join(got, nil), bytes.Join(want, nil)) {
		w.t.Errorf("the log has %x, want %x", got, want)
	}
}

// site is the rooms of one peer, with a way to get between them and the log.
type site struct {
	*world
	rooms *yjs.Rooms
	// before, if set, runs before each request, and may fail it.
	before atomic.Pointer[func(*api.Request) error]
	// pages holds back the pages of watches while it is locked. waiting counts them.
	pages   sync.RWMutex
	waiting atomic.Int32
	used    atomic.Int64
	serving sync.WaitGroup
	clients []*client
}

func (w *world) site() *site {
	s := &site{world: w}
	leases := func() yjs.Lease { return &lease{used: &s.used} }
	s.rooms = yjs.New(yjs.Config{Service: s, Held: leases, Inbound: leases, Outbound: leases, Logger: zap.NewNop()})
	w.t.Cleanup(s.close)
	return s
}

func (s *site) close() {
	for _, c := range s.clients {
		c.hangUp()
	}
	s.serving.Wait()
	if s.rooms.Close(); s.used.Load() != 0 {
		s.t.Errorf("%d bytes are still charged", s.used.Load())
	}
}

func (s *site) intercept(op api.Op, hook func(*api.Request) error) {
	s.before.Store(new(func(req *api.Request) error {
		if req.Op != op {
			return nil
		}
		return hook(req)
	}))
}

// hold stops the site's next request of a kind. It returns a wait for that
// request, and what lets it go on.
func (s *site) hold(op api.Op) (arrived, release func()) {
	var there atomic.Bool
	released := make(chan struct{})
	s.intercept(op, func(*api.Request) error {
		there.Store(true)
		select {
		case <-released:
		case <-s.ctx.Done():
		}
		return nil
	})
	return func() { s.until("the request is made", there.Load) }, func() { close(released) }
}

func (s *site) Do(ctx context.Context, req *api.Request) (*api.Response, error) {
	if before := s.before.Load(); before != nil {
		if err := (*before)(req); err != nil {
			return nil, err
		}
	}
	return s.peer.Do(ctx, req)
}

func (s *site) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	return s.peer.Watch(ctx, req, api.Watcher{Deliver: func(page *api.Response) error {
		if len(page.Patches) > 0 {
			s.waiting.Add(1)
			s.pages.RLock()
			defer s.pages.RUnlock()
			s.waiting.Add(-1)
		}
		return to.Deliver(page)
	}})
}

// stall leaves the site's watch stuck on a patch, which write appends.
func (s *site) stall(write func()) (resume func()) {
	s.pages.Lock()
	write()
	s.until("the watch has stalled", func() bool { return s.waiting.Load() > 0 })
	return s.pages.Unlock
}

type lease struct {
	used *atomic.Int64
	held int
}

func (l *lease) Resize(n int) bool {
	l.used.Add(int64(n - l.held))
	l.held = n
	return true
}

// client is both ends of a yjs.Conn.
type client struct {
	*world
	up, down chan []byte
	hangUp   func()
	closed   chan struct{}
	reason   error
}

func (s *site) connect(writer bool) *client { return s.connectFor(s.ctx, writer) }

func (s *site) connectFor(ctx context.Context, writer bool) *client {
	c := &client{world: s.world, up: make(chan []byte, 1000), down: make(chan []byte, 1000), closed: make(chan struct{})}
	c.hangUp = sync.OnceFunc(func() { close(c.up) })
	s.clients = append(s.clients, c)
	s.serving.Go(func() { _ = s.rooms.Serve(ctx, name, yjs.Client{Requester: s, Writer: writer}, c) })
	return c
}

// synced returns a writer that has been sent want as the document.
func (s *site) synced(want []byte) *client {
	s.t.Helper()
	c := s.connect(true)
	c.send(yjstest.Ask())
	c.want(yjstest.Answer(want))
	c.next() // the room's step 1
	return c
}

func (c *client) Read(receive func([]byte) error) error {
	for {
		select {
		case message, open := <-c.up:
			if !open {
				return io.EOF
			}
			if err := receive(message); err != nil {
				return err
			}
		case <-c.closed:
			return io.ErrClosedPipe
		}
	}
}

func (c *client) Write(message []byte) error {
	select {
	case c.down <- message:
		return nil
	case <-c.closed:
		return io.ErrClosedPipe
	}
}

func (c *client) Close(reason error) {
	c.reason = reason
	close(c.closed)
}

func (c *client) send(messages ...[]byte) {
	for _, message := range messages {
		c.up <- message
	}
}

// next returns the next message that is more than a sign of life.
func (c *client) next() []byte {
	c.t.Helper()
	for {
		select {
		case message := <-c.down:
			if !bytes.Equal(message, []byte{1, 1, 0}) {
				return message
			}
		case <-c.closed:
			c.t.Fatalf("the connection has ended: %v", c.reason)
		}
	}
}

func (c *client) want(messages ...[]byte) {
	c.t.Helper()
	for _, want := range messages {
		if got := c.next(); !bytes.Equal(got, want) {
			c.t.Fatalf("\n got %.100x\nwant %.100x", got, want)
		}
	}
}

// wantDocument skips broadcasts, and checks what the room holds now.
func (c *client) wantDocument(want []byte) {
	c.t.Helper()
	c.send(yjstest.Ask())
	for {
		if got := c.next(); bytes.HasPrefix(got, []byte{0, 1}) {
			if !bytes.Equal(got, yjstest.Answer(want)) {
				c.t.Fatalf("\n got %.100x\nwant %.100x", got, yjstest.Answer(want))
			}
			return
		}
	}
}

func (c *client) wantClosed(code api.Code, detail string) {
	c.t.Helper()
	<-c.closed
	if api.CodeOf(c.reason) != code || !strings.Contains(c.reason.Error(), detail) {
		c.t.Errorf("closed with %v, want %s that mentions %q", c.reason, code, detail)
	}
}

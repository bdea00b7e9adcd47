package devcluster

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/notify"
)

// acceptPause follows a failure to accept, such as a lack of file descriptors.
const acceptPause = 50 * time.Millisecond

// door holds a peer's HTTP address for as long as the cluster runs, so that
// nothing else can take it. Connections go to the peer while it accepts them, and
// otherwise to a stand-in that serves only the console. So a page can be reloaded,
// and its buttons work, even with every peer stopped.
type door struct {
	socket  net.Listener
	current atomic.Pointer[entrance]

	spare   *entrance
	standIn atomic.Pointer[http.Handler]
	server  *http.Server
	wg      sync.WaitGroup
}

// openDoor listens on addr. standIn answers in the peer's place.
func openDoor(addr *net.TCPAddr, standIn http.Handler, logger *zap.Logger) (*door, error) {
	socket, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, err
	}
	d := &door{socket: socket}
	d.spare = d.newEntrance()
	d.current.Store(d.spare)
	d.setStandIn(standIn)
	d.server = &http.Server{
		Handler:  http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { (*d.standIn.Load()).ServeHTTP(w, r) }),
		ErrorLog: zap.NewStdLog(logger), ReadHeaderTimeout: 10 * time.Second, MaxHeaderBytes: 64 << 10,
	}
	// A kept connection would still reach the stand-in once the peer is back.
	d.server.SetKeepAlivesEnabled(false)
	d.wg.Go(func() { _ = d.server.Serve(d.spare) })
	d.wg.Go(d.accept)
	return d, nil
}

func (d *door) setStandIn(h http.Handler) { d.standIn.Store(&h) }

func (d *door) accept() {
	for {
		conn, err := d.socket.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			notify.Sleep(context.Background(), acceptPause, d.spare.closed)
		case !d.current.Load().take(conn) && !d.spare.take(conn):
			_ = conn.Close()
		}
	}
}

// lend returns the listener for one run of the peer.
func (d *door) lend() net.Listener {
	e := d.newEntrance()
	// Not before it accepts, because a peer listens long before it serves.
	e.onAccept = sync.OnceFunc(func() { d.current.Store(e) })
	return e
}

// close frees the address. The peer must have stopped.
func (d *door) close() {
	_ = d.socket.Close()
	_ = d.server.Close()
	_ = d.spare.Close()
	d.wg.Wait()
}

// entrance is a listener whose connections come from a door.
type entrance struct {
	addr     net.Addr
	onAccept func()
	conns    chan net.Conn
	closed   chan struct{}
	once     sync.Once
}

func (d *door) newEntrance() *entrance {
	return &entrance{addr: d.socket.Addr(), onAccept: func() {}, conns: make(chan net.Conn), closed: make(chan struct{})}
}

// take reports whether conn was accepted before the entrance closed.
func (e *entrance) take(conn net.Conn) bool {
	select {
	case e.conns <- conn:
		return true
	case <-e.closed:
		return false
	}
}

func (e *entrance) Accept() (net.Conn, error) {
	e.onAccept()
	select {
	case conn := <-e.conns:
		return conn, nil
	case <-e.closed:
		return nil, net.ErrClosed
	}
}

func (e *entrance) Close() error {
	e.once.Do(func() { close(e.closed) })
	return nil
}

func (e *entrance) Addr() net.Addr { return e.addr }

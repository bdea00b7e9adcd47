package yjs

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/api"
)

// Requester makes requests with someone's rights, as api.Service does.
type Requester interface {
	Do(ctx context.Context, req *api.Request) (*api.Response, error)
}

// Service is the part of api.Service that rooms use.
type Service interface {
	Requester
	Watch(ctx context.Context, req *api.Request, to api.Watcher) error
}

// Lease is a share of a budget of memory. Resize makes it n bytes, or reports
// that the budget has no room. Shrinking never fails.
type Lease interface {
	Resize(n int) bool
}

// Config is what Rooms need. All of it is required.
type Config struct {
	// Service has the peer's own rights. Rooms share it for watching, signals
	// and compaction, but never use it for a client's update.
	Service Service
	// These return an empty lease: for open rooms, for updates on their way
	// into the log, and for messages on their way out.
	Held, Inbound, Outbound func() Lease
	Logger                  *zap.Logger
}

// Client is the party behind a connection.
type Client struct {
	Requester
	// Writer says that it may update and signal the document.
	Writer bool
}

// Conn carries whole messages to and from a client.
type Conn interface {
	// Read passes each message to receive, which may keep it, until either fails.
	Read(receive func(message []byte) error) error
	// Write has one caller at a time, and fails if the client stalls.
	Write(message []byte) error
	// Close tells the client the reason, and makes Read and Write fail.
	Close(reason error)
}

const (
	// catchUpWait bounds a wait for a room to reach a timestamp. It is below the
	// 30 s of silence after which a provider hangs up.
	catchUpWait = 20 * time.Second
	// closeGrace is the time that rooms get for their last signals at shutdown.
	closeGrace = time.Second
)

var errNoMemory = api.Errorf(api.Overloaded, "the peer has no memory to spare for this room; connect again in a moment")

// Rooms are the rooms that have clients at this peer.
type Rooms struct {
	cfg Config
	// ctx outlasts all connections, so that a room can finish its work.
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu   sync.Mutex
	open map[string]*room
}

// New returns Rooms, which the caller must Close.
func New(cfg Config) *Rooms {
	rs := &Rooms{cfg: cfg, open: make(map[string]*room)}
	rs.ctx, rs.cancel = context.WithCancel(context.Background())
	return rs
}

// Close waits until all rooms have stopped. Every Serve must have returned.
func (rs *Rooms) Close() {
	defer rs.cancel()
	defer time.AfterFunc(closeGrace, rs.cancel).Stop()
	rs.running.Wait()
}

// Serve connects a client to a room until the connection or ctx ends. It closes
// conn, and returns the reason that it gave: ctx's cause, conn's own error, or an
// *api.Error.
func (rs *Rooms) Serve(ctx context.Context, name string, client Client, conn Conn) error {
	r, err := rs.enter(ctx, name, client)
	if err != nil {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		conn.Close(err)
		return err
	}
	defer rs.release(r)
	return newMember(ctx, r, client, conn).serve()
}

// enter returns the room once it holds every update that was committed before.
func (rs *Rooms) enter(ctx context.Context, name string, client Client) (*room, error) {
	r, err := rs.tryEnter(ctx, name, client)
	if errors.Is(err, errDeleted) {
		// The client has seen nothing of that document, and can have the next.
		return rs.tryEnter(ctx, name, client)
	}
	return r, err
}

func (rs *Rooms) tryEnter(ctx context.Context, name string, client Client) (*room, error) {
	r := rs.acquire(name)
	existed := r.exists()
	head, err := client.Do(ctx, &api.Request{Op: api.OpGet, Name: name})
	switch absent := api.CodeOf(err) == api.NotFound; {
	case absent && existed: // the watch has yet to notice
		err = errDeleted
		r.fail(err)
	case absent:
		err = r.reach(ctx, 0)
	case err == nil && head.Type != api.Log:
		err = errWrongType
	case err == nil:
		err = r.reach(ctx, head.Timestamp)
	}
	if err != nil {
		rs.release(r)
		return nil, err
	}
	return r, nil
}

func (rs *Rooms) acquire(name string) *room {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r := rs.open[name]
	if r == nil || r.ctx.Err() != nil {
		r = newRoom(rs.ctx, &rs.cfg, name)
		rs.open[name] = r
		rs.running.Go(func() { r.run(rs.ctx) })
	}
	r.users++
	return r
}

func (rs *Rooms) release(r *room) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if r.users--; r.users > 0 {
		return
	}
	if rs.open[r.name] == r {
		delete(rs.open, r.name)
	}
	r.fail(errVacant)
	close(r.vacant)
}

package httpapi

import (
	"context"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

const (
	// scouts is how many reads of a line may run before their size is known,
	// and abreast how many after, in case the document grows meanwhile.
	scouts  = 2
	abreast = 256
	// roomPoll is how often the first of a line looks for room in the budget.
	roomPoll = 10 * time.Millisecond
	// leastWait is left to a read that has used up its time in a line.
	leastWait = 250 * time.Millisecond
)

var (
	errNoRoom   = api.Errorf(api.Overloaded, "the peer holds as many bytes of results as it may, for clients that have yet to take them; retry in a moment")
	errNoScouts = api.Errorf(api.Unavailable, "the group has yet to answer earlier reads of the document; try again once a majority of it is up")
)

// lines keeps a crowd of readers from each making a copy of a large document.
//
// A result can be charged only once it exists. So concurrent reads of the same
// thing form a line: the first few find out its size, and the others reserve
// that much before they start. Reads of other things never wait for them.
type lines struct {
	mu   sync.Mutex
	open map[lineKey]*line
}

type lineKey struct {
	op    api.Op
	name  string
	after uint64
	stale bool
}

// line lasts while any read is in it. lines.mu guards its numbers.
type line struct {
	key lineKey
	// front is held by the one read that is next, and moved wakes that read.
	front, moved chan struct{}

	reads, waiting, running int
	// unreserved counts the running reads that have reserved nothing.
	unreserved int
	// size is that of the last result, if sized.
	size  int
	sized bool
}

// turn is a read's place in a line. Other requests have the zero turn.
type turn struct {
	lines *lines
	line  *line
}

// enter waits until req may run, and charges its likely size to held. The wait
// comes out of the time that req may take.
func (ls *lines) enter(ctx context.Context, req *api.Request, held *lease) (turn, error) {
	key := lineKey{op: req.Op, name: req.Name, stale: req.Stale}
	switch req.Op {
	case api.OpGet, api.OpGetSnapshot:
	case api.OpPatches, api.OpWatch:
		key.after = req.After
	default:
		return turn{}, nil
	}
	ls.mu.Lock()
	l := ls.open[key]
	if l == nil {
		l = &line{key: key, front: make(chan struct{}, 1), moved: make(chan struct{}, 1)}
		ls.open[key] = l
	}
	l.reads++
	started := l.waiting == 0 && l.start(held)
	if !started {
		l.waiting++
	}
	ls.mu.Unlock()
	if started {
		return turn{ls, l}, nil
	}

	patience := api.FailoverWait
	if req.WaitMillis > 0 {
		patience = min(patience, time.Duration(req.WaitMillis)*time.Millisecond)
	}
	deadline := time.Now().Add(patience)
	wait, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	started = ls.await(wait, l, held)

	ls.mu.Lock()
	defer ls.mu.Unlock()
	l.waiting--
	if started {
		req.WaitMillis = uint32(max(time.Until(deadline), min(patience, leastWait)).Milliseconds())
		return turn{ls, l}, nil
	}
	ls.leave(l)
	switch {
	case ctx.Err() != nil:
		return turn{}, ctx.Err()
	case l.sized && l.running < abreast:
		return turn{}, errNoRoom
	default:
		return turn{}, errNoScouts
	}
}

func (ls *lines) await(ctx context.Context, l *line, held *lease) (started bool) {
	select {
	case l.front <- struct{}{}:
		defer func() { <-l.front }()
	case <-ctx.Done():
		return false
	}
	for {
		ls.mu.Lock()
		started = l.start(held)
		ls.mu.Unlock()
		if started {
			return true
		}
		select {
		case <-l.moved:
		case <-time.After(roomPoll):
		case <-ctx.Done():
			return false
		}
	}
}

func (l *line) start(held *lease) bool {
	switch {
	case l.running >= abreast, !l.sized && l.running >= scouts:
		return false
	case l.size == 0:
		l.unreserved++
	case l.unreserved > 0: // they came first, and are about to need the room
		return false
	case !held.resize(l.size):
		return false
	}
	l.running++
	return true
}

func (ls *lines) leave(l *line) {
	if l.reads--; l.reads == 0 {
		delete(ls.open, l.key)
	}
}

// end makes held match the result, and lets the next read go if it has not done
// so before. It returns err, or else errNoRoom if the result must be dropped.
// Only a read has a result that is charged, so that undoes nothing.
func (t *turn) end(res *api.Response, err error, held *lease) error {
	size, answered, reserved := 0, err == nil, held.held > 0
	if answered && res != nil {
		size = footprint(res)
	}
	if !held.resize(size) {
		held.release()
		err = errNoRoom
	}
	if l := t.line; l != nil {
		t.line = nil
		t.lines.mu.Lock()
		defer t.lines.mu.Unlock()
		if answered || api.CodeOf(err) == api.NotFound {
			l.size, l.sized = size, true
		}
		if !reserved {
			l.unreserved--
		}
		l.running--
		t.lines.leave(l)
		signal(l.moved)
	}
	return err
}

// footprint estimates the memory that res takes until it is sent, in its larger
// form, which is JSON. A small result counts as nothing, and so always passes.
func footprint(res *api.Response) int {
	size := resultSize(res)
	if size <= smallFrame {
		return 0
	}
	return size + (size-len(res.Data))/3 + 64*len(res.Patches)
}

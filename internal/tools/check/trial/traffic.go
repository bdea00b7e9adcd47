package trial

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	maxBeats = 5
	// longWait lets a peer give up first, and say what became of the request.
	longWait = api.FailoverWait + time.Second
)

// requester makes one request at a time.
type requester struct {
	*Trial
	id     int
	random *rand.Rand
	// own is nil unless Config.OwnPath is set.
	own    OwnPath
	writes int
}

func (t *Trial) requester(id int) *requester {
	r := &requester{Trial: t, id: id, random: rand.New(rand.NewPCG(t.cfg.Seed, uint64(id)))}
	if t.cfg.OwnPath != nil {
		r.own = t.cfg.OwnPath(id)
	}
	return r
}

func (r *requester) close() {
	if r.own != nil {
		r.own.Close()
	}
}

// run makes requests until ctx ends.
func (r *requester) run(ctx context.Context) {
	defer r.close()
	for notify.Sleep(ctx, time.Duration(1+r.random.IntN(maxBeats))*r.cfg.Beat-r.history.now()%r.cfg.Beat, nil) {
		// A turn draws from a source of its own, so that what becomes of it
		// does not shift the choices of later ones.
		turn := rand.New(rand.NewPCG(r.random.Uint64(), 0))
		req := r.choose(turn)
		got := r.send(ctx, turn, req)
		switch dice := turn.IntN(4); {
		case !req.Op.Writes() || req.Op == api.OpResolve || ctx.Err() != nil:
		case got.inDoubt() && dice < 2:
			r.send(ctx, turn, req)
		case got.inDoubt() && dice == 2:
			r.send(ctx, turn, resolveOf(req))
		case got.Committed && dice == 0:
			// Another holder is most likely to be behind just now.
			r.send(ctx, turn, Request{Op: api.OpGet, Document: req.Document, Type: r.named(req.Document).Type})
		}
	}
}

func resolveOf(write Request) Request {
	return Request{Op: api.OpResolve, Document: write.Document, Type: write.Type, Key: write.Key}
}

// path returns the requester's own path or one peer, with equal chances. A client
// library gives upkeep a key of its own, which could not be retried or resolved.
func (r *requester) path(random *rand.Rand, req Request) Path {
	peers, own, n := r.cfg.Paths(), random.IntN(2) == 0, random.Uint64()
	switch {
	case own && r.own != nil && !req.isUpkeep():
		return r.own
	case len(peers) == 0:
		return nowhere{}
	default:
		return peers[n%uint64(len(peers))]
	}
}

// send makes a request that is mostly short of patience: one that is given up
// is in doubt, and leaves the requester free for the next.
func (r *requester) send(ctx context.Context, turn *rand.Rand, req Request) Reply {
	wait := longWait
	if turn.IntN(6) > 0 {
		wait = time.Duration(100+turn.IntN(700)) * time.Millisecond
	}
	return r.sendVia(ctx, r.path(turn, req), wait, req)
}

func (r *requester) sendVia(ctx context.Context, via Path, wait time.Duration, req Request) Reply {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	got := r.history.record(r.id, via.String(), req, func() Reply { return ask(ctx, via, req) })
	if req.Op != api.OpList {
		r.note(func() { r.known[req.Document].learn(req, got) })
	}
	return got
}

// known is what the requesters and the watcher have seen of a document.
type known struct {
	latest uint64
	// doubted is the upkeep that is in doubt, the oldest first.
	doubted []Request

	// watched is the timestamp that the watcher has reached.
	watched uint64
	// listens says that its watch asked for signals, and heard is the last one.
	listens bool
	heard   string
}

func (k *known) learn(req Request, got Reply) {
	k.latest = max(k.latest, got.Timestamp, got.Last)
	same := func(other Request) bool { return other.Key == req.Key }
	switch {
	case req.Op.Writes() && got.isVerdict():
		k.doubted = slices.DeleteFunc(k.doubted, same)
	case req.isUpkeep() && got.inDoubt() && !slices.ContainsFunc(k.doubted, same):
		k.doubted = append(k.doubted, req)
	}
}

package trial

import (
	"context"
	"fmt"
	"math/rand/v2"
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
		case req.Op != api.OpUpdate || ctx.Err() != nil:
		case got.inDoubt() && dice < 2:
			r.send(ctx, turn, req)
		case got.inDoubt() && dice == 2:
			r.send(ctx, turn, resolveOf(req))
		case got.Committed && dice == 0:
			// Another holder is most likely to be behind just now.
			r.send(ctx, turn, Request{Op: api.OpGet, Document: req.Document, Type: req.Type})
		}
	}
}

func resolveOf(update Request) Request {
	return Request{Op: api.OpResolve, Document: update.Document, Type: update.Type, Key: update.Key}
}

func (r *requester) choose(turn *rand.Rand) Request {
	now, i := r.history.now(), turn.IntN(len(r.documents))
	if turn.IntN(3) == 0 { // requesters contend for one document after another
		i = int(now/(4*r.cfg.Beat)) % len(r.documents)
	}
	doc, dice := r.documents[i], turn.IntN(100)
	// Some documents are created late, so that not_found is at times true.
	unborn := i%5 == 4 && now < r.cfg.Duration*time.Duration(i)/time.Duration(len(r.documents)+4)
	var latest uint64
	var earlier Request
	r.note(func() {
		latest = r.latest[doc.Name]
		if n := len(r.sent); n > 0 {
			reach := [...]int{min(n, 4), n}[turn.IntN(2)]
			earlier = r.sent[n-1-turn.IntN(reach)]
		}
	})
	switch {
	case dice < 20, unborn:
		req := doc.request(api.OpGet)
		req.Stale = turn.IntN(8) == 0
		return req
	case dice < 35:
		req := doc.request(api.OpPatches)
		req.After, req.Limit, req.Stale = latest-min(latest, turn.Uint64N(8)), 16, turn.IntN(8) == 0
		return req
	case dice < 42 && earlier.Key != "":
		return earlier
	case dice < 47 && earlier.Key != "":
		return resolveOf(earlier)
	}
	req := r.update(doc, [...]int{1, 1, 1, 2, 5}[turn.IntN(5)])
	if doc.Type == api.Log && turn.Float64() < r.cfg.LargeShare {
		req.Patches[0] = enlarge(req.Patches[0], turn)
	}
	switch {
	case dice < 62:
		// An update that expects a later timestamp can be refused now and
		// commit when it is tried again.
		req.Expect = new(latest + turn.Uint64N(4)/3)
	case dice < 65 && doc.Type == api.Text:
		req.Bad, req.Patches = true, append(req.Patches, badPatch(req.Key))
	}
	r.note(func() { r.sent = append(r.sent, req) })
	return req
}

func (r *requester) update(doc Document, patches int) Request {
	r.writes++
	req := doc.request(api.OpUpdate)
	req.Key = fmt.Sprintf("k%d-%d", r.id, r.writes)
	for i := range patches {
		req.Patches = append(req.Patches, doc.patch(fmt.Sprint(req.Key, ".", i)))
	}
	return req
}

// path returns the requester's own path or one peer, with equal chances.
func (r *requester) path(random *rand.Rand) Path {
	peers, own, n := r.cfg.Paths(), random.IntN(2) == 0, random.Uint64()
	switch {
	case own && r.own != nil:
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
	return r.sendVia(ctx, r.path(turn), wait, req)
}

func (r *requester) sendVia(ctx context.Context, via Path, wait time.Duration, req Request) Reply {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	got := r.history.record(r.id, via.String(), req, func() Reply { return ask(ctx, via, req) })
	r.note(func() { r.latest[req.Document] = max(r.latest[req.Document], got.Timestamp, got.Last) })
	return got
}

// watch follows a document until ctx ends, with one watch after another. It
// leaves a watch after a number of patches and never after a time, which would
// hide one that hangs.
func (r *requester) watch(ctx context.Context, doc Document) {
	defer r.close()
	for req := doc.request(api.OpWatch); notify.Sleep(ctx, r.cfg.Beat, nil); {
		via, quota, back := r.path(r.random), 20+r.random.IntN(100), r.random.Uint64N(4)
		req.After -= min(req.After, back)
		got := r.history.record(r.id, via.String(), req, func() Reply {
			var read []Patch
			got := via.Watch(ctx, req, func(p Patch) bool {
				read = append(read, Patch{p.Timestamp, condense(p.Data)})
				r.note(func() { r.watched[doc.Name] = max(r.watched[doc.Name], p.Timestamp) })
				return len(read) < quota
			})
			got.Read = read
			return got
		})
		req.After += uint64(len(got.Read))
	}
}

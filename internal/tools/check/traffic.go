package check

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	// There are many requesters, each slow, so that some are free while others
	// wait for a peer that is cut off.
	requesters = 24
	// Requesters wake together, at multiples of beat. A light load then still
	// has operations that overlap.
	beat     = 50 * time.Millisecond
	maxBeats = 5
	// longWait lets a peer give up first, and say what became of the request.
	longWait = api.FailoverWait + time.Second
)

// traffic is the load on a cluster.
type traffic struct {
	history   *history
	documents []document
	peers     func() []address
	web       *http.Client
	seed      uint64
	duration  time.Duration

	mu sync.Mutex
	// sent has every update, from just before it is sent. Any requester may
	// retry or resolve one, even while the first attempt is under way.
	sent []request
	// latest and watched have the highest timestamp of each document that
	// requesters and watchers have seen.
	latest, watched map[string]uint64
}

func (t *traffic) note(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
}

// requester makes one request at a time.
type requester struct {
	*traffic
	id     int
	random *rand.Rand
	client viaClient
	writes int
}

func (t *traffic) requester(id int) *requester {
	return &requester{traffic: t, id: id, random: rand.New(rand.NewPCG(t.seed, uint64(id)))}
}

// run makes requests until ctx ends.
func (r *requester) run(ctx context.Context) {
	defer r.client.close()
	for notify.Sleep(ctx, time.Duration(1+r.random.IntN(maxBeats))*beat-r.history.now()%beat, nil) {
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
			r.send(ctx, turn, request{Op: api.OpGet, Document: req.Document, Type: req.Type})
		}
	}
}

func resolveOf(update request) request {
	return request{Op: api.OpResolve, Document: update.Document, Type: update.Type, Key: update.Key}
}

func (r *requester) choose(turn *rand.Rand) request {
	now, i := r.history.now(), turn.IntN(len(r.documents))
	if turn.IntN(3) == 0 { // requesters contend for one document after another
		i = int(now/(4*beat)) % len(r.documents)
	}
	doc, dice := r.documents[i], turn.IntN(100)
	// Some documents are created late, so that not_found is at times true.
	unborn := i%5 == 4 && now < r.duration*time.Duration(i)/time.Duration(len(r.documents)+4)
	var latest uint64
	var earlier request
	r.note(func() {
		latest = r.latest[doc.name]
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
	switch {
	case dice < 62:
		// An update that expects a later timestamp can be refused now and
		// commit when it is tried again.
		req.Expect = new(latest + turn.Uint64N(4)/3)
	case dice < 65 && doc.kind == api.Text:
		req.Bad, req.Patches = true, append(req.Patches, badPatch(req.Key))
	}
	r.note(func() { r.sent = append(r.sent, req) })
	return req
}

func (r *requester) update(doc document, patches int) request {
	r.writes++
	req := doc.request(api.OpUpdate)
	req.Key = fmt.Sprintf("k%d-%d", r.id, r.writes)
	for i := range patches {
		req.Patches = append(req.Patches, doc.patch(fmt.Sprint(req.Key, ".", i)))
	}
	return req
}

// path returns the Go client or one peer, with equal chances.
func (r *requester) path(random *rand.Rand) path {
	peers, useClient, n := r.peers(), random.IntN(2) == 0, random.Uint64()
	if useClient {
		err := r.client.follow(peers, r.id)
		if err == nil {
			return &r.client
		}
		r.history.violate(ruleAnswers, "the Go client refuses the peers' addresses: %v", err)
	}
	return viaHTTP{peers[n%uint64(len(peers))], r.web}
}

// send makes a request that is mostly short of patience: one that is given up
// is in doubt, and leaves the requester free for the next.
func (r *requester) send(ctx context.Context, turn *rand.Rand, req request) reply {
	wait := longWait
	if turn.IntN(6) > 0 {
		wait = time.Duration(100+turn.IntN(700)) * time.Millisecond
	}
	return r.sendVia(ctx, r.path(turn), wait, req)
}

func (r *requester) sendVia(ctx context.Context, via path, wait time.Duration, req request) reply {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	got := r.history.record(r.id, via.String(), req, func() reply { return via.do(ctx, req) })
	r.note(func() { r.latest[req.Document] = max(r.latest[req.Document], got.Timestamp, got.Last) })
	return got
}

// watch follows a document until ctx ends, with one watch after another. It
// leaves a watch after a number of patches and never after a time, which would
// hide one that hangs.
func (r *requester) watch(ctx context.Context, doc document) {
	defer r.client.close()
	for req := doc.request(api.OpWatch); notify.Sleep(ctx, beat, nil); {
		via, quota, back := r.path(r.random), 20+r.random.IntN(100), r.random.Uint64N(4)
		req.After -= min(req.After, back)
		got := r.history.record(r.id, via.String(), req, func() reply {
			var read []patch
			got := via.watch(ctx, req, func(p patch) bool {
				read = append(read, p)
				r.note(func() { r.watched[doc.name] = max(r.watched[doc.name], p.Timestamp) })
				return len(read) < quota
			})
			got.Read = read
			return got
		})
		req.After += uint64(len(got.Read))
	}
}

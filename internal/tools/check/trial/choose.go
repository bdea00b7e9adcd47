package trial

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// maxDoubted bounds a document's upkeep that is left in doubt. Unlike an update,
// it has no timestamp to fix its place, so each can double Porcupine's search.
const maxDoubted = 2

// choose returns the request of one turn.
func (r *requester) choose(turn *rand.Rand) Request {
	now, i := r.history.now(), turn.IntN(len(r.documents))
	if turn.IntN(3) == 0 { // requesters contend for one document after another
		i = int(now/(4*r.cfg.Beat)) % len(r.documents)
	}
	doc, dice, pick := r.documents[i], turn.IntN(100), turn.Uint64()
	// Some documents are created late, so that not_found is at times true.
	unborn := i%5 == 4 && now < r.cfg.Duration*time.Duration(i)/time.Duration(len(r.documents)+4)
	var latest uint64
	var earlier, overdue Request
	r.note(func() {
		k := r.known[doc.Name]
		if latest = k.latest; len(k.doubted) >= maxDoubted {
			overdue = k.doubted[0]
		}
		if n := uint64(len(r.sent)); n > 0 {
			reach := [...]uint64{min(n, 4), n}[pick%2]
			earlier = r.sent[n-1-pick/2%reach]
		}
	})
	// Half of the mortal documents start with a race between seeds.
	seeding := doc.mortal && latest == 0 && (r.cfg.Seed+uint64(i/2))%2 == 0
	upkeep := doc.mortal && dice >= 84 || seeding
	var req Request
	switch {
	case dice < 34, unborn:
		return chooseRead(turn, doc, latest)
	case dice < 36:
		return Request{
			Op: api.OpList, Prefix: doc.Name[:len("doc-")+turn.IntN(2)], Limit: [...]int{0, 0, 2, 5}[turn.IntN(4)],
			Stale: turn.IntN(4) == 0, Deleted: turn.IntN(2) == 0,
		}
	case dice < 37:
		return doc.request(api.OpLocate)
	case dice < 39:
		return r.signal(doc)
	case dice < 46 && earlier.Key != "":
		return earlier
	case dice < 50 && earlier.Key != "":
		return resolveOf(earlier)
	case upkeep && overdue.Key != "":
		return resolveOf(overdue)
	case seeding:
		req = r.seed(turn, doc)
	case upkeep:
		req = r.chooseUpkeep(turn, doc, latest)
	default:
		req = r.chooseUpdate(turn, doc, latest)
	}
	r.note(func() { r.sent = append(r.sent, req) })
	return req
}

// near returns a timestamp that is mostly just behind the latest, and sometimes
// far behind or ahead.
func near(turn *rand.Rand, latest uint64) uint64 {
	switch turn.IntN(8) {
	case 0:
		return latest + 1 + turn.Uint64N(2)
	case 1:
		return turn.Uint64N(latest + 1)
	default:
		return latest - min(latest, turn.Uint64N(8))
	}
}

func chooseRead(turn *rand.Rand, doc Document, latest uint64) Request {
	req := doc.request(api.OpGet)
	req.Stale = turn.IntN(6) == 0
	switch dice := turn.IntN(20); {
	case dice < 6:
		req.Op, req.After, req.Limit = api.OpPatches, near(turn, latest), 16
	case dice < 9:
		req.At = new(near(turn, latest))
	case dice < 10, dice < 13 && doc.mortal && doc.Type == api.Log:
		req.Op = api.OpGetSnapshot
	}
	return req
}

func (r *requester) chooseUpdate(turn *rand.Rand, doc Document, latest uint64) Request {
	dice := turn.IntN(100)
	if dice < 2 && latest > 0 && !doc.mortal { // so the update cannot create it
		doc.Type = map[api.Type]api.Type{api.Log: api.Text, api.Text: api.JSON, api.JSON: api.Log}[doc.Type]
	}
	req := r.update(doc, [...]int{1, 1, 1, 2, 5}[turn.IntN(5)])
	if doc.Type == api.Log {
		req.Patches[0] = r.sometimesLarge(turn, req.Patches[0])
	}
	switch {
	case dice >= 72:
		// An update that expects a later timestamp can be refused now and
		// commit when it is tried again.
		req.Expect = new(latest + turn.Uint64N(4)/3)
	case dice >= 66 && doc.Type != api.Log:
		req.Bad, req.Patches = true, append(req.Patches, doc.badPatch(req.Key))
	}
	return req
}

func (r *requester) chooseUpkeep(turn *rand.Rand, doc Document, latest uint64) (req Request) {
	switch dice := turn.IntN(16); {
	case dice < 1:
		req = r.seed(turn, doc)
	case dice < 4:
		req = r.write(doc, api.OpDelete)
	case dice < 5, dice < 11 && doc.Type == api.Log:
		req = r.write(doc, api.OpPutSnapshot)
		req.At, req.Data = new(near(turn, latest)), r.sometimesLarge(turn, req.Key)
	default:
		req = r.write(doc, api.OpTrim)
		req.Through = near(turn, latest)
	}
	return req
}

func (r *requester) sometimesLarge(turn *rand.Rand, tag string) string {
	if turn.Float64() < r.cfg.LargeShare {
		return enlarge(tag, turn)
	}
	return tag
}

// tag returns a word that nothing else in the trial has.
func (r *requester) tag() string {
	r.writes++
	return fmt.Sprintf("k%d-%d", r.id, r.writes)
}

func (r *requester) write(doc Document, op api.Op) Request {
	req := doc.request(op)
	req.Key = r.tag()
	return req
}

func (r *requester) update(doc Document, patches int) Request {
	req := r.write(doc, api.OpUpdate)
	for i := range patches {
		req.Patches = append(req.Patches, doc.patch(fmt.Sprint(req.Key, ".", i)))
	}
	return req
}

func (r *requester) seed(turn *rand.Rand, doc Document) Request {
	req := r.write(doc, api.OpSeed)
	if req.Through, req.Data = 1+turn.Uint64N(50), doc.seedContent(req.Key); turn.IntN(4) == 0 {
		req.Type, req.Data = "", ""
	}
	return req
}

func (r *requester) signal(doc Document) Request {
	req := doc.request(api.OpSignal)
	req.Data = r.tag()
	return req
}

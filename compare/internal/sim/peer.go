package sim

import (
	"cmp"
	"math/rand/v2"
	"reflect"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// Forgetter is a protocol with a location cache of its own, which Forget empties.
type Forgetter interface{ Forget() }

// Sized is a message that stands for another, and knows that one's bytes.
type Sized interface{ Size() int }

// peer implements Node.
type peer struct {
	*world
	owner
	number   int
	id       protocol.Peer
	protocol protocol.Protocol
	rand     *rand.Rand
	cache    protocol.Cache

	online, founder bool
	// joining fires when a peer that has come online has started its protocol.
	joining protocol.Signal
	// silent says that its last departure was a failure.
	silent   bool
	departed time.Duration

	buckets [][]*peer // by the length of the prefix in common; see table

	neighbours []protocol.Peer
	asOf       uint64 // the topology that neighbours is for
}

var _ Node = (*peer)(nil)

func comparePlace(p *peer, id protocol.Peer) int { return cmp.Compare(p.id, id) }

func (p *peer) Self() protocol.Peer        { return p.id }
func (p *peer) Rand() *rand.Rand           { return p.rand }
func (p *peer) NewSignal() protocol.Signal { return &signal{scheduler: &p.scheduler} }
func (p *peer) Foreground() bool           { return p.current.class == foreground }

func (p *peer) Background(task func()) { p.GoAs(false, task) }

func (p *peer) GoAs(isForeground bool, task func()) {
	c := background
	if isForeground {
		c = foreground
	}
	p.spawn(&p.owner, c, task)
}

// started returns the protocol, once Start has had the chance to drop what a
// restart would lose.
func (p *peer) started() protocol.Protocol {
	if p.joining != nil {
		p.joining.Wait(time.Hour)
	}
	return p.protocol
}

func (p *peer) tell(change protocol.Change) {
	if p.online {
		p.spawn(&p.owner, background, func() { p.started().NeighbourChanged(change) })
	}
}

func (p *peer) Neighbours() []protocol.Peer {
	if p.asOf != p.topology {
		p.asOf = p.topology
		p.neighbours = nearest(make([]protocol.Peer, 0, protocol.Neighbourhood), p.present, p.id, 63, func(q *peer) bool {
			return q != p && !apart(p.believedSide, p, q)
		})
	}
	return slices.Clone(p.neighbours)
}

func (p *peer) Nearest(key protocol.Key) protocol.Peer {
	if p.asOf != p.topology {
		p.Neighbours()
	}
	return protocol.NearestOf(key, p.id, p.neighbours)
}

// nearest fills out with the wanted peers that are nearest to key, in order. The
// peers are sorted, and differ only in the given bit and those below.
func nearest(out []protocol.Peer, peers []*peer, key protocol.Key, bit int, wanted func(*peer) bool) []protocol.Peer {
	switch {
	case len(peers) == 0 || len(out) == cap(out):
		return out
	case len(peers) == 1:
		if wanted(peers[0]) {
			out = append(out, peers[0].id)
		}
		return out
	}
	near, far := halve(peers, key, bit)
	return nearest(nearest(out, near, key, bit-1, wanted), far, key, bit-1, wanted)
}

// halve parts such peers into those that agree with key in the bit, and the rest.
func halve(peers []*peer, key protocol.Key, bit int) (near, far []*peer) {
	i, _ := slices.BinarySearchFunc(peers, (peers[0].id>>bit|1)<<bit, comparePlace)
	if key>>bit&1 == 0 {
		return peers[:i], peers[i:]
	}
	return peers[i:], peers[:i]
}

func (p *peer) Locate(key protocol.Key, afresh bool) protocol.Peer {
	return p.cache.Locate(p, key, afresh)
}

func (p *peer) CallKey(key protocol.Key, request any) (any, protocol.Peer, error) {
	return p.cache.CallKey(p, key, request)
}

func (p *peer) reaches(q *peer) bool { return q.online && !apart(p.side, p, q) }

// refuses reports whether q's machine answers that no peer runs there.
func (p *peer) refuses(q *peer) bool { return !q.online && !q.silent && !apart(p.side, p, q) }

// send counts a message, and calls arrive at the time of its arrival.
func (p *peer) send(to *peer, c class, size int, arrive func()) {
	p.sent[c]++
	p.after(p.delay(p, to, size), arrive)
}

func (p *peer) Send(to protocol.Peer, notice any) {
	q, c := p.byID[to], p.current.class
	handle := func() { protocol.Dispatch(q, q.started(), p.id, notice) }
	if q == p {
		p.Go(handle)
		return
	}
	p.send(q, c, p.size(notice), func() {
		if p.reaches(q) {
			p.start(&q.owner, c, handle)
		}
	})
}

func (p *peer) Call(to protocol.Peer, request any) (any, error) {
	q, c, caller := p.byID[to], p.current.class, p.waker()
	if q == p {
		return protocol.Dispatch(p, p.protocol, p.id, request), nil
	}
	var outcome struct {
		reply    any
		answered bool
	}
	p.send(q, c, p.size(request), func() {
		switch {
		case p.refuses(q):
			p.wakeAfter(p.delay(q, p, 0), caller)
		case !p.reaches(q):
			p.wakeAfter(protocol.CallTimeout-p.delay(p, q, 0), caller)
		default:
			p.start(&q.owner, c, func() {
				defer func() {
					if !outcome.answered {
						p.wakeAfter(protocol.CallTimeout, caller)
					}
				}()
				outcome.reply = protocol.Dispatch(q, q.started(), p.id, request)
				p.sent[c]++
				if outcome.answered = !apart(p.side, p, q); outcome.answered {
					p.wakeAfter(p.delay(q, p, p.size(outcome.reply)), caller)
				}
			})
		}
	})
	p.block()
	if !outcome.answered {
		return nil, protocol.ErrUnreachable
	}
	return outcome.reply, nil
}

func (p *peer) Hear(from protocol.Peer) (heard, broken bool) {
	q := p.byID[from]
	if q.online {
		p.sent[background]++
	}
	return p.reaches(q), p.refuses(q)
}

// headerSize is the bytes of a message that are not its fields.
const headerSize = 40

func (w *world) size(message any) int {
	if w.cfg.Bandwidth == 0 {
		return 0
	}
	if m, ok := message.(Sized); ok {
		return headerSize + m.Size()
	}
	return headerSize + sizeOf(reflect.ValueOf(message))
}

func sizeOf(v reflect.Value) (size int) {
	switch v.Kind() {
	case reflect.Invalid:
	case reflect.Pointer, reflect.Interface:
		size = sizeOf(v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			size += sizeOf(v.Field(i))
		}
	case reflect.String:
		size = v.Len()
	case reflect.Slice, reflect.Array:
		if v.Type().Elem().Kind() == reflect.Uint8 {
			return v.Len()
		}
		for i := range v.Len() {
			size += sizeOf(v.Index(i))
		}
	case reflect.Map:
		for entry := v.MapRange(); entry.Next(); {
			size += sizeOf(entry.Key()) + sizeOf(entry.Value())
		}
	default:
		size = int(v.Type().Size())
	}
	return size
}

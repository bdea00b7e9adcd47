package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/testbed"
)

// world implements Network.
type world struct {
	scheduler
	cfg     Config
	def     protocol.Definition
	outside owner // the experiment
	places  *rand.Rand

	peers []*peer
	byID  map[protocol.Peer]*peer
	// founders began online, and present are believed online by their
	// neighbours now. Both are sorted by place.
	founders, present []*peer
	// topology counts the changes to what peers believe of their neighbours.
	topology uint64
	// side is the partition, and believedSide the one that peers have noticed.
	side, believedSide func(peer int) bool

	sent    [overlay + 1]int64
	lookups int64
	scratch []contact
}

func newWorld(cfg Config, def protocol.Definition) *world {
	w := &world{cfg: cfg, def: def, places: rand.New(rand.NewPCG(cfg.Seed, 0)), byID: map[protocol.Peer]*peer{}, topology: 1}
	for i := range cfg.Peers {
		if p := w.newPeer(); cfg.Offline == nil || !cfg.Offline(i) {
			p.online, p.founder = true, true
			w.founders = append(w.founders, p)
			w.spawn(&p.owner, background, p.protocol.Start)
		}
	}
	slices.SortFunc(w.founders, func(a, b *peer) int { return comparePlace(a, b.id) })
	w.present = slices.Clone(w.founders)
	return w
}

func (w *world) newPeer() *peer {
	p := &peer{world: w, number: len(w.peers), id: protocol.Peer(w.places.Uint64())}
	p.rand = rand.New(rand.NewPCG(w.cfg.Seed, uint64(p.id)))
	w.peers, w.byID[p.id] = append(w.peers, p), p
	p.protocol = w.def.New(p)
	return p
}

func (w *world) close() {
	w.kill(&w.outside)
	for _, p := range w.peers {
		w.kill(&p.owner)
	}
	for _, t := range w.idle {
		t.stop()
	}
}

func (w *world) Peers() int                          { return len(w.peers) }
func (w *world) Online(peer int) bool                { return w.peers[peer].online }
func (w *world) ID(peer int) protocol.Peer           { return w.peers[peer].id }
func (w *world) Protocol(peer int) protocol.Protocol { return w.peers[peer].protocol }

func (w *world) Forget(peer int) {
	p := w.peers[peer]
	p.cache.Forget()
	if own, ok := p.protocol.(Forgetter); ok {
		own.Forget()
	}
}

func (w *world) Traffic() testbed.Traffic {
	return testbed.Traffic{Foreground: w.sent[foreground], Background: w.sent[background], Overlay: w.sent[overlay], Lookups: w.lookups}
}

func (w *world) Do(peer int, f func()) bool { return w.do(w.peers[peer], foreground, f) }

func (w *world) do(p *peer, c class, f func()) (finished bool) {
	caller := w.waker()
	w.after(0, func() {
		if !p.online {
			w.wakeAfter(0, caller)
			return
		}
		w.start(&p.owner, c, func() {
			defer w.wakeAfter(0, caller)
			p.started()
			f()
			finished = true
		})
	})
	w.block()
	return finished
}

func (w *world) Update(peer int, document string, data []byte) (version uint64, err error) {
	if !w.Do(peer, func() { version, err = w.Protocol(peer).Update(document, data) }) {
		err = protocol.ErrUnreachable
	}
	return version, err
}

func (w *world) Read(peer int, document string) (v protocol.Value, err error) {
	if !w.Do(peer, func() { v, err = w.Protocol(peer).Read(document) }) {
		err = protocol.ErrUnreachable
	}
	return v, err
}

func (w *world) Fail(peer int) { w.depart(w.peers[peer], true) }

func (w *world) Leave(peer int) {
	if p := w.peers[peer]; w.do(p, background, p.protocol.Leave) {
		w.depart(p, false)
	}
}

func (w *world) depart(p *peer, silently bool) {
	if !p.online {
		return
	}
	p.online, p.silent, p.departed = false, silently, w.now
	w.kill(&p.owner)
	if !silently || w.cfg.DirectLookups {
		w.announce(p, false)
		return
	}
	life := p.life
	w.after(protocol.CallTimeout, func() {
		if p.life == life && !p.online {
			w.announce(p, false)
		}
	})
}

func (w *world) Join() int {
	p := w.newPeer()
	w.Return(p.number)
	return p.number
}

func (w *world) Return(peer int) {
	p := w.peers[peer]
	if p.online {
		return
	}
	p.online = true
	if w.cfg.DirectLookups {
		w.announce(p, true)
		w.spawn(&p.owner, background, p.protocol.Start)
		return
	}
	p.joining = p.NewSignal()
	w.spawn(&p.owner, overlay, func() {
		p.bootstrap()
		w.announce(p, true)
		w.spawn(&p.owner, background, p.protocol.Start)
		p.joining.Fire()
		p.refresh()
	})
}

// announce makes a peer's coming or going known to its neighbours.
func (w *world) announce(p *peer, online bool) {
	switch i, listed := slices.BinarySearchFunc(w.present, p.id, comparePlace); {
	case online && !listed:
		w.present = slices.Insert(w.present, i, p)
	case !online && listed:
		w.present = slices.Delete(w.present, i, i+1)
	}
	w.topology++
	for _, id := range p.Neighbours() {
		w.byID[id].tell(protocol.Change{Peer: p.id, Online: online})
	}
}

func (w *world) Partition(side func(peer int) bool) {
	w.side = side
	w.after(protocol.CallTimeout, func() {
		before := make([][]protocol.Peer, len(w.present))
		for i, p := range w.present {
			before[i] = p.Neighbours()
		}
		w.believedSide = side
		w.topology++
		for i, p := range w.present {
			for _, id := range before[i] {
				if apart(side, p, w.byID[id]) {
					p.tell(protocol.Change{Peer: id})
				}
			}
			for _, id := range p.Neighbours() {
				if !slices.Contains(before[i], id) {
					p.meet(w.byID[id])
					p.tell(protocol.Change{Peer: id, Online: true})
				}
			}
		}
	})
}

func apart(side func(int) bool, a, b *peer) bool {
	return side != nil && side(a.number) != side(b.number)
}

// delay returns the time that a message of a size takes between two peers.
func (w *world) delay(a, b *peer, size int) time.Duration {
	link := mix(w.cfg.Seed ^ mix(uint64(a.id)+uint64(b.id)))
	d := float64(w.cfg.Latency)
	if !w.cfg.EvenLatency {
		d *= spread(link)
	}
	if w.cfg.Bandwidth > 0 {
		d += float64(8*size) / (w.cfg.Bandwidth * spread(mix(link))) * float64(time.Second)
	}
	return time.Duration(d)
}

// mix is the finaliser of SplitMix64.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// spread turns random bits into a factor with a mean of 1 and a deviation of a
// fifth. A sum of eight uniform bytes is close to normal, and never negative.
func spread(bits uint64) float64 {
	const mean, deviation = 8 * 127.5, 209.02
	sum := 0
	for ; bits != 0; bits >>= 8 {
		sum += int(bits & 0xff)
	}
	return 1 + (float64(sum)-mean)/deviation/5
}

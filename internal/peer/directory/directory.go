// Package directory finds the group that owns a point of the hash space. It
// caches descriptors, shares them with other peers, and falls back on the DHT.
// All that it says is a hint: it knows nothing of what groups do, and a wrong
// answer costs only a retry.
package directory

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

// Overlay is the part of the DHT that the directory and the groups use.
type Overlay interface {
	rpc.Network
	ID() string
	// Peers returns the peers that are connected now.
	Peers() []string
	Closest(ctx context.Context, p keyspace.Point) ([]string, error)
	Put(ctx context.Context, key string, value []byte) error
	Get(ctx context.Context, key string) ([]byte, error)
}

const (
	askTimeout = time.Second
	askPause   = 20 * time.Millisecond
	// The members that a descriptor names usually know the answer, and an
	// election is over well within lookupAfter. Only then is the DHT worth it.
	lookupAfter   = 500 * time.Millisecond
	lookupTimeout = 2 * time.Second
	lookupPause   = 250 * time.Millisecond
	// doubtExpiry ends a run of doubts about one descriptor.
	doubtExpiry = 2 * time.Second
)

// Directory is one peer's knowledge of the groups.
type Directory struct {
	overlay Overlay
	lane    *rpc.Lane
	// introductions carries descriptors that nobody asked for.
	introductions *rpc.Lane
	ctx           context.Context
	cancel        context.CancelFunc
	wg            sync.WaitGroup
	changed       notify.Signal

	mu      sync.RWMutex
	known   map[keyspace.Prefix]*state.Descriptor
	deepest uint8
	doubts  map[keyspace.Prefix]*doubt
}

// doubt is a run of failures to reach a part of the hash space.
type doubt struct {
	about           *state.Descriptor
	first, last     time.Time
	asking, looking bool
}

// New starts a directory that knows no group.
func New(overlay Overlay) *Directory {
	d := &Directory{
		overlay: overlay,
		known:   map[keyspace.Prefix]*state.Descriptor{},
		doubts:  map[keyspace.Prefix]*doubt{},
	}
	d.ctx, d.cancel = context.WithCancel(context.Background())
	d.lane = rpc.NewLane(overlay, "directory", d.answer)
	d.introductions = rpc.NewLane(overlay, "introductions", d.meet)
	return d
}

// Close stops the directory.
func (d *Directory) Close() {
	d.mu.Lock()
	d.cancel()
	d.mu.Unlock()
	d.lane.Close()
	d.introductions.Close()
	d.wg.Wait()
}

// Find returns the best descriptor at hand for the point, or nil. The caller
// must not change it. A longer prefix is always the later one.
func (d *Directory) Find(p keyspace.Point) *state.Descriptor {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.find(p)
}

func (d *Directory) find(p keyspace.Point) *state.Descriptor {
	for length := int(d.deepest); length >= 0; length-- {
		if desc := d.known[keyspace.PrefixOf(p, uint8(length))]; desc != nil {
			return desc
		}
	}
	return nil
}

// Cover returns a descriptor for each part of the hash space, in order. Where
// only a group's ancestor is known, the part has that one's members; where
// nothing is, it has none.
func (d *Directory) Cover() []state.Descriptor {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.cover(keyspace.Prefix{}, state.Descriptor{})
}

func (d *Directory) cover(p keyspace.Prefix, desc state.Descriptor) []state.Descriptor {
	if known := d.known[p]; known != nil {
		desc = *known
	}
	for other := range d.known {
		if other.Len > p.Len && p.Contains(other.Anchor) {
			low, high := p.Halves()
			return append(d.cover(low, desc), d.cover(high, desc)...)
		}
	}
	desc.Prefix = p
	return []state.Descriptor{desc}
}

// Changed returns a channel that is closed when the directory next learns
// something.
func (d *Directory) Changed() <-chan struct{} { return d.changed.Next() }

// Learn takes what is new in a descriptor. The responsible peer and the members
// are judged apart, since a holder can know of one and lag on the other.
func (d *Directory) Learn(desc state.Descriptor) {
	if !desc.Prefix.Valid() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	// A half inherits its parent's era. One of an earlier era was split off in
	// a history that a recovery of the wider group gave up.
	for length := range desc.Prefix.Len {
		if wider := d.known[keyspace.PrefixOf(desc.Prefix.Anchor, length)]; wider != nil && wider.Era > desc.Era {
			return
		}
	}
	if desc.Era > 0 {
		maps.DeleteFunc(d.known, func(p keyspace.Prefix, other *state.Descriptor) bool {
			return other.Era < desc.Era && p.Len > desc.Prefix.Len && desc.Prefix.Contains(p.Anchor)
		})
	}
	if old := d.known[desc.Prefix]; old != nil && desc.Era <= old.Era {
		newLeader := desc.Responsible != "" && (desc.Term > old.Term || old.Responsible == "")
		if desc.Era < old.Era || !newLeader && desc.Epoch <= old.Epoch {
			return
		}
		if !newLeader {
			desc.Term, desc.Responsible = old.Term, old.Responsible
		}
		if desc.Epoch < old.Epoch {
			desc.Epoch, desc.Members = old.Epoch, old.Members
		}
	}
	d.known[desc.Prefix] = &desc
	d.deepest = max(d.deepest, desc.Prefix.Len)
	d.changed.Fire()
}

// Doubt says that what Find returns for the point did not work. The directory
// looks for something better in the background, at a bounded rate.
func (d *Directory) Doubt(p keyspace.Point) { d.question(p, true) }

// Refresh asks the members of the point's group for news, in the background. It
// makes no DHT lookup.
func (d *Directory) Refresh(p keyspace.Point) { d.question(p, false) }

func (d *Directory) question(p keyspace.Point, failed bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ctx.Err() != nil {
		return
	}
	// A stale descriptor may span many groups, each with its own answer.
	area := keyspace.PrefixOf(p, d.deepest)
	now := time.Now()
	run := d.doubts[area]
	if run == nil {
		run = &doubt{}
		d.doubts[area] = run
	}
	desc := d.find(p)
	if desc != nil {
		d.background(&run.asking, askPause, func() { d.ask(p, holders(desc), askPause) })
	}
	if !failed {
		return
	}
	if run.about != desc || now.Sub(run.last) > doubtExpiry {
		run.about, run.first = desc, now
	}
	run.last = now
	if desc == nil || now.Sub(run.first) >= lookupAfter {
		d.background(&run.looking, lookupPause, func() { d.lookUp(p) })
	}
}

// background runs work unless it is running or ran within the pause. The caller
// holds d.mu, which guards busy.
func (d *Directory) background(busy *bool, pause time.Duration, work func()) {
	if *busy {
		return
	}
	*busy = true
	d.wg.Go(func() {
		work()
		notify.Sleep(d.ctx, pause, nil)
		d.mu.Lock()
		defer d.mu.Unlock()
		*busy = false
	})
}

func holders(desc *state.Descriptor) []string {
	peers := make([]string, 0, len(desc.Members)+1)
	for _, m := range desc.Members {
		peers = append(peers, m.Peer)
	}
	if desc.Responsible != "" && !slices.Contains(peers, desc.Responsible) {
		peers = append(peers, desc.Responsible)
	}
	return peers
}

// ask asks the peers for their descriptors of the point. It returns once all
// have answered or patience is spent; a hung peer must not delay the next round.
func (d *Directory) ask(p keyspace.Point, peers []string, patience time.Duration) {
	var round sync.WaitGroup
	for _, peer := range peers {
		if peer == d.overlay.ID() {
			continue
		}
		round.Go(func() {
			ctx, cancel := context.WithTimeout(d.ctx, askTimeout)
			defer cancel()
			var desc state.Descriptor
			if reply, err := d.lane.Call(ctx, peer, wire.Marshal(p)); err == nil && wire.Unmarshal(reply, &desc) == nil {
				d.Learn(desc)
			}
		})
	}
	done := make(chan struct{})
	d.wg.Go(func() {
		round.Wait()
		close(done)
	})
	notify.Sleep(d.ctx, patience, done)
}

func (d *Directory) answer(_ context.Context, _ string, body []byte) ([]byte, error) {
	var p keyspace.Point
	if err := wire.Unmarshal(body, &p); err != nil {
		return nil, err
	}
	if desc := d.Find(p); desc != nil {
		return wire.Marshal(desc), nil
	}
	return nil, nil
}

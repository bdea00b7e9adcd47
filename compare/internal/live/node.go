package live

import (
	"bytes"
	"cmp"
	"context"
	"encoding/gob"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/testbed"
	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/rpc/tally"
)

// callLimit bounds a call. Live peers do not fail, so only a fault reaches it.
const callLimit = time.Minute

// Run runs an experiment on a protocol that is written against package protocol.
func (c *Cluster) Run(ctx context.Context, def protocol.Definition, seed uint64, experiment func(testbed.Bed)) error {
	for _, message := range append([]any{protocol.Remembered{}, protocol.Moved{}}, def.Messages...) {
		gob.Register(message)
	}
	c.services++
	ctx, stop := context.WithCancelCause(ctx)
	b := &bed{clock: clock{ctx, time.Now()}, fail: stop, names: map[protocol.Peer]string{}}
	for i, m := range c.members {
		n := &node{bed: b, member: m, rand: rand.New(rand.NewPCG(seed, uint64(i)))}
		n.protocol = def.New(n)
		n.lane = rpc.NewLane(m.overlay, fmt.Sprint("compare-", c.services), n.receive)
		b.nodes, b.names[m.point] = append(b.nodes, n), m.ID()
	}
	for _, n := range b.nodes {
		n.spawn(false, n.protocol.Start)
	}
	experiment(b)
	err := context.Cause(ctx)
	stop(nil)
	for _, n := range b.nodes {
		n.lane.Close()
	}
	b.tasks.Wait()
	return err
}

type bed struct {
	clock
	counts
	fail  context.CancelCauseFunc
	nodes []*node
	names map[protocol.Peer]string
	tasks sync.WaitGroup
}

func (b *bed) Update(peer int, document string, data []byte) (version uint64, err error) {
	n := b.nodes[peer]
	err = protocol.ErrUnreachable
	<-n.spawn(true, func() { version, err = n.protocol.Update(document, data) })
	return version, err
}

func (b *bed) Read(peer int, document string) (v protocol.Value, err error) {
	n := b.nodes[peer]
	err = protocol.ErrUnreachable
	<-n.spawn(true, func() { v, err = n.protocol.Read(document) })
	return v, err
}

func (b *bed) Forget(peer int) { <-b.nodes[peer].spawn(true, b.nodes[peer].cache.Forget) }

// node implements protocol.Node.
type node struct {
	bed      *bed
	member   *member
	lane     *rpc.Lane
	protocol protocol.Protocol

	// turn is held by the task that runs, and guards the rest.
	turn       sync.Mutex
	foreground bool
	rand       *rand.Rand
	cache      protocol.Cache
}

// spawn starts a task, and returns a channel that is closed at its end.
func (n *node) spawn(foreground bool, task func()) <-chan struct{} {
	done := make(chan struct{})
	n.bed.tasks.Go(func() {
		defer close(done)
		n.turn.Lock()
		defer n.turn.Unlock()
		if n.foreground = foreground; n.bed.ctx.Err() == nil {
			task()
		}
	})
	return done
}

// block gives up the turn for a wait, and unwinds the task if the run is over.
func (n *node) block(wait func()) {
	foreground := n.foreground
	n.turn.Unlock()
	wait()
	n.turn.Lock()
	if n.foreground = foreground; n.bed.ctx.Err() != nil {
		runtime.Goexit()
	}
}

func (n *node) Self() protocol.Peer    { return n.member.point }
func (n *node) Now() time.Duration     { return n.bed.Now() }
func (n *node) Rand() *rand.Rand       { return n.rand }
func (n *node) Sleep(d time.Duration)  { n.block(func() { n.bed.Sleep(d) }) }
func (n *node) Go(task func())         { n.spawn(n.foreground, task) }
func (n *node) Background(task func()) { n.spawn(false, task) }

func (n *node) Parallel(count int, task func(i int)) {
	ends := make([]<-chan struct{}, count)
	for i := range ends {
		ends[i] = n.spawn(n.foreground, func() { task(i) })
	}
	n.block(func() {
		for _, end := range ends {
			<-end
		}
	})
}

type signal struct {
	node  *node
	fired chan struct{}
	done  bool
}

func (n *node) NewSignal() protocol.Signal { return &signal{node: n, fired: make(chan struct{})} }

func (s *signal) Fire() {
	if !s.done {
		s.done = true
		close(s.fired)
	}
}

func (s *signal) Wait(timeout time.Duration) bool {
	s.node.block(func() { notify.Sleep(s.node.bed.ctx, timeout, s.fired) })
	return s.done
}

func nearest(key protocol.Key, names []string, more ...protocol.Peer) []protocol.Peer {
	for _, name := range names {
		more = append(more, dht.PointOf(name))
	}
	slices.SortFunc(more, func(a, b protocol.Peer) int { return cmp.Compare(a^key, b^key) })
	return more[:min(len(more), protocol.Neighbourhood)]
}

func (n *node) Neighbours() []protocol.Peer { return nearest(n.Self(), n.member.overlay.Peers()) }

func (n *node) Nearest(key protocol.Key) protocol.Peer {
	return protocol.NearestOf(key, n.Self(), n.Neighbours())
}

func (n *node) Lookup(key protocol.Key) []protocol.Peer {
	n.bed.lookups.Add(1)
	ctx := tally.Into(n.bed.ctx, n.bed.of(n.foreground))
	var found []string
	// It fails only once the overlay is closed.
	n.block(func() { found, _ = n.member.overlay.Closest(ctx, key) })
	return nearest(key, found, n.Self())
}

func (n *node) Locate(key protocol.Key, afresh bool) protocol.Peer {
	return n.cache.Locate(n, key, afresh)
}

func (n *node) CallKey(key protocol.Key, request any) (any, protocol.Peer, error) {
	return n.cache.CallKey(n, key, request)
}

// frame is a message on the wire.
type frame struct {
	Foreground, OneWay bool
	Message            any
}

// seal counts a message and encodes it. One that cannot be encoded ends the run.
func (b *bed) seal(f frame) []byte {
	b.of(f.Foreground).Add(1)
	var out bytes.Buffer
	if err := gob.NewEncoder(&out).Encode(f); err != nil {
		b.fail(fmt.Errorf("encode a %T: %w", f.Message, err))
	}
	return out.Bytes()
}

func open(data []byte) (f frame, err error) {
	err = gob.NewDecoder(bytes.NewReader(data)).Decode(&f)
	return f, err
}

func (n *node) Send(to protocol.Peer, notice any) {
	if to == n.Self() {
		n.Go(func() { protocol.Dispatch(n, n.protocol, to, notice) })
		return
	}
	n.lane.Notify(n.bed.names[to], n.bed.seal(frame{n.foreground, true, notice}))
}

func (n *node) Call(to protocol.Peer, request any) (any, error) {
	if to == n.Self() {
		return protocol.Dispatch(n, n.protocol, to, request), nil
	}
	ctx, cancel := context.WithTimeout(n.bed.ctx, callLimit)
	defer cancel()
	data := n.bed.seal(frame{Foreground: n.foreground, Message: request})
	var reply frame
	var err error
	n.block(func() { data, err = n.lane.Call(ctx, n.bed.names[to], data) })
	if err == nil {
		reply, err = open(data)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", protocol.ErrUnreachable, err)
	}
	return reply.Message, nil
}

func (n *node) receive(_ context.Context, from string, data []byte) ([]byte, error) {
	f, err := open(data)
	if err != nil {
		return nil, err
	}
	<-n.spawn(f.Foreground, func() { f.Message = protocol.Dispatch(n, n.protocol, dht.PointOf(from), f.Message) })
	if err := n.bed.ctx.Err(); err != nil || f.OneWay {
		return nil, err
	}
	return n.bed.seal(f), nil
}

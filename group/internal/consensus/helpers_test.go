package consensus

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/rpc/rpctest"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openStore(t *testing.T, fs vfs.FS) *store.Store {
	t.Helper()
	s, err := store.Open(fs, "/store", zap.NewNop())
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

var birth = Position{Term: 1, Index: 2}

func idOf(name string) member.ID { return member.NewID(name, "1") }

// group is real Nodes on a simulated clock. Each name is a letter, and the earliest
// in the alphabet precedes.
type group struct {
	t     *testing.T
	net   *rpctest.Net
	list  member.List
	peers map[string]*peer
}

// peer is a Node, with a Machine that lists the proposals.
type peer struct {
	*Node
	name string
	disk *vfs.MemFS
	kill func()
	// syncTime is what a sync takes, and hears says which messages arrive.
	syncTime atomic.Int64
	hears    atomic.Pointer[func(member.Message) bool]
	onStep   atomic.Pointer[func(state.Step)]

	mu      sync.Mutex
	applied []string
}

func (p *peer) Apply(e Entry) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(e.Data) > 0 {
		p.applied = append(p.applied, string(e.Data))
	}
	return nil
}

func (p *peer) Flush() (uint64, error) { return birth.Index, nil }

func (p *peer) has(data string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Contains(p.applied, data)
}

// inGroup runs a test on the given voters, of which only those in started run.
func inGroup(t *testing.T, voters, started string, test func(*testing.T, *group)) {
	synctest.Test(t, func(t *testing.T) {
		g := &group{t: t, net: rpctest.New(), peers: map[string]*peer{}}
		t.Cleanup(func() { time.Sleep(2 * time.Minute) }) // for the timers that Raft leaves behind
		for name := range strings.SplitSeq(voters, "") {
			g.list = append(g.list, member.Seat{ID: idOf(name), Voter: true})
		}
		for name := range strings.SplitSeq(started, "") {
			g.start(name)
		}
		test(t, g)
	})
}

func (g *group) start(name string) *peer {
	p := &peer{name: name, disk: vfs.NewCrashableMem()}
	g.peers[name] = p
	db := openStore(g.t, errorfs.Wrap(p.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		for began := time.Now(); op.Kind == errorfs.OpFileSyncData && time.Since(began) < time.Duration(p.syncTime.Load()); {
			time.Sleep(10 * time.Millisecond)
		}
		return nil
	})))
	must(g.t, db.Write(store.Synced, func(b *store.Batch) error {
		Found(b, 0, birth)
		return nil
	}))
	network, crew, ready := g.net.Join(name), notify.NewCrew(context.Background()), make(chan struct{})
	receive := func(ctx context.Context, from string, data []byte) ([]byte, error) {
		<-ready
		m, err := member.Open(idOf(name), from, data)
		if hears := p.hears.Load(); err != nil || hears != nil && !(*hears)(m) {
			return nil, errors.Join(errors.New("lost"), err)
		}
		return p.Receive(ctx, m)
	}
	line := member.Line{Self: idOf(name), Control: rpc.NewLane(network, "control", receive), Bulk: rpc.NewLane(network, "entries", receive)}
	monitor := failure.NewMonitor(crew, name, "1", network, zap.NewNop(), metrics.New())
	var err error
	p.Node, err = Open(crew, Config{
		Store: db, Line: line, Peers: monitor, Machine: p, Start: Progress{birth, g.list, birth.Index}, Tail: Tail{1 << 20, 1 << 30},
		Precedes: func(other member.ID) bool { return other < line.Self }, Logger: zap.NewNop(),
		Fail: func(err error) { g.t.Error(name, err) },
		Step: func(step state.Step) {
			if f := p.onStep.Load(); f != nil {
				(*f)(step)
			}
		},
	})
	must(g.t, err)
	must(g.t, p.Start())
	close(ready)
	crew.Go(func() {
		var lead *Lead
		for ; crew.Err() == nil; notify.SleepBeats(crew, 1) {
			watched := map[string]bool{}
			for _, m := range g.list {
				watched[m.ID.Peer()] = true
			}
			monitor.Watch(watched)
			monitor.Announce(func(f *failure.Fitness) { f.Stuck = db.Stuck() })
			if l := p.Lead(); l != nil && l != lead {
				lead = l
				crew.Go(func() { l.Propose(nil) })
			}
		}
	})
	p.kill = sync.OnceFunc(func() {
		network.Close()
		crew.Cancel()
		p.syncTime.Store(0)
		p.Stop()
		line.Control.Close()
		line.Bulk.Close()
		crew.Stop()
	})
	g.t.Cleanup(p.kill)
	return p
}

// within fails the test unless a condition comes true in so much simulated time.
func (g *group) within(d time.Duration, what string, done func() bool) {
	g.t.Helper()
	for began := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(began) > d {
			g.t.Fatalf("not within %v: %s", d, what)
		}
	}
}

// leader returns whichever of the named peers comes to lead, once it is established.
func (g *group) leader(d time.Duration, names string) (leader *peer) {
	g.t.Helper()
	g.within(d, "one of "+names+" leads", func() bool {
		for name := range strings.SplitSeq(names, "") {
			if l := g.peers[name].Lead(); l != nil && l.Established() {
				leader = g.peers[name]
			}
		}
		return leader != nil
	})
	return leader
}

// settle makes the named peer lead, and waits until all that run have its log.
func (g *group) settle(name string) *peer {
	g.t.Helper()
	p := g.peers[name]
	time.Sleep(time.Second) // a peer is suspected by those that started before it, until it is heard
	g.within(time.Minute, name+" leads", func() bool {
		for _, other := range g.peers {
			if l := other.Lead(); l != nil && other != p {
				ctx, cancel := context.WithTimeout(l, time.Second)
				_ = l.HandOver(ctx, p.self) // it is tried again
				cancel()
			}
		}
		return p.Lead() != nil
	})
	g.leader(time.Second, name).commit(g, "settled")
	for _, other := range g.peers {
		g.within(5*time.Second, other.name+" follows", func() bool { return other.has("settled") && other.End() == p.End() })
	}
	return p
}

func (p *peer) commit(g *group, data string) {
	g.t.Helper()
	p.Lead().Propose([]byte(data))
	g.within(10*time.Second, data+" commits", func() bool { return p.has(data) })
}

func (g *group) cut(one, other string) {
	for a := range strings.SplitSeq(one, "") {
		for b := range strings.SplitSeq(other, "") {
			g.net.Cut(a, b)
		}
	}
}

func (p *peer) only(hears func(member.Message) bool) { p.hears.Store(&hears) }

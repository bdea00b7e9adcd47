package simulation

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/integration/simulation/disk"
	"github.com/ctrm-project/ctrm/integration/simulation/network"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// world is the cluster of one run, and all that has been seen of it.
type world struct {
	options  Options
	settings settings
	began    time.Time
	net      *network.Network
	peers    []*peer
	// ctx ends when a rule is broken, since what follows would only hide the cause.
	ctx   context.Context
	abort context.CancelFunc
	// running counts the processes, with those that are dead and running down.
	running sync.WaitGroup
	// mended fires when a fault of a disk ends.
	mended notify.Signal
	// elections has those that are still to be chased. It drops any that do not fit.
	elections chan election

	mu        sync.Mutex
	admitted  int
	strayed   *peer
	nemesis   *nemesis
	groups    atlas
	unsoundAt map[[2]*peer]time.Time
	tenures   map[tenure]*peer
	votes     []vote
	reached   map[string]int
	findings  []trial.Finding
}

func newWorld(s settings, d dice, options Options) *world {
	w := &world{
		options: options, settings: s, began: time.Now(), nemesis: &nemesis{}, groups: atlas{newGroupState(keyspace.Prefix{})},
		unsoundAt: map[[2]*peer]time.Time{}, tenures: map[tenure]*peer{}, reached: map[string]int{},
		elections: make(chan election, 4),
	}
	w.ctx, w.abort = context.WithCancel(context.Background())
	w.net = network.New(network.Config{Latency: s.latency, Jitter: s.latency, Rand: d.fork().Rand, Observe: w.observe})
	for i := range s.founders + s.joiners {
		// The digits give each seed its own places in the hash space.
		id := fmt.Sprintf("%c%03d", 'a'+i, d.IntN(1000))
		w.peers = append(w.peers, &peer{world: w, id: id, dice: d.fork(), disk: disk.New(), away: true})
	}
	return w
}

func (w *world) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// after runs f later, under the lock.
func (w *world) after(d time.Duration, f func()) { time.AfterFunc(d, func() { w.locked(f) }) }

// note adds a line to the journal. The caller holds the lock.
func (w *world) note(format string, args ...any) {
	if w.ctx.Err() == nil {
		fmt.Fprintf(w.options.Journal, "%10.4f  %s\n", time.Since(w.began).Seconds(), fmt.Sprintf(format, args...))
	}
}

// violate records that a rule is broken, and ends the run. The caller holds the lock.
func (w *world) violate(rule, format string, args ...any) {
	if w.ctx.Err() == nil {
		found := trial.Finding{Rule: rule, What: fmt.Sprintf(format, args...)}
		w.note("BROKEN: %s", found)
		w.findings = append(w.findings, found)
		w.abort()
	}
}

func (w *world) peer(id string) *peer {
	return w.peers[slices.IndexFunc(w.peers, func(p *peer) bool { return p.id == id })]
}

func (w *world) peersThat(match func(*peer) bool) []*peer {
	return slices.DeleteFunc(slices.Clone(w.peers), func(p *peer) bool { return !match(p) })
}

// processes returns those that are up.
func (w *world) processes() (up []*process) {
	w.locked(func() {
		for _, p := range w.peers {
			if p.process != nil {
				up = append(up, p.process)
			}
		}
	})
	return up
}

// end returns once nothing of the world runs any more.
func (w *world) end() {
	w.abort()
	w.locked(func() {
		for _, p := range w.peers {
			p.away = true
			p.kill(crash)
		}
	})
	w.running.Wait()
	w.net.Wait()
}

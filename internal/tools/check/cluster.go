package check

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// member is a peer that has not left. The cluster's lock guards its fields.
type member struct {
	*rig.Peer
	// id is empty until the peer has joined and said it.
	id string
	// groups are the replicas that the running process last said it holds.
	groups []api.Group
	// starts tells an answer from the running process from an earlier one's.
	starts int
	// up, paused and order are what has been done to the process.
	up, paused bool
	order      faults.Order
	// leaving says that the process may end by itself, and left that it has.
	leaving, left bool
	// stopping says that the running process has been sent SIGTERM.
	stopping bool
}

func (m *member) ended() { m.up, m.paused, m.stopping, m.groups = false, false, false, nil }

// effect is what one fault does while it lasts.
type effect struct {
	// down are killed, and stopped are asked to stop. Neither is started again.
	down, stopped []*member
	paused, stuck []*member
	// holds reports whether what one peer sends to another is held. It may be nil.
	holds func(from, to *member) bool
	// delay is added to what a peer sends, and syncDelay to each of its fsyncs.
	delay, syncDelay map[*member]time.Duration
}

// cluster keeps the processes in the state that the sum of the effects calls
// for. Faults can therefore overlap in any way, and none undoes another.
type cluster struct {
	rig   *rig.Cluster
	trial *trial.Trial
	// addresses has its own copy of the members, as the lock is held while a
	// process starts.
	addresses atomic.Pointer[[]address]

	mu      sync.Mutex
	members []*member
	effects map[*effect]bool
}

func newCluster(started *rig.Cluster) *cluster {
	return &cluster{rig: started, effects: map[*effect]bool{}}
}

// admit makes members of peers that are running.
func (c *cluster) admit(peers []*rig.Peer) {
	c.change(func() {
		for _, p := range peers {
			c.members = append(c.members, &member{Peer: p, up: true})
		}
	})
}

func (c *cluster) peers() []address { return *c.addresses.Load() }

// view runs look under the lock.
func (c *cluster) view(look func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	look()
}

// change runs edit under the lock, and then brings the processes into line.
func (c *cluster) change(edit func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit()
	c.noteExits()
	var addresses []address
	var victims []*rig.Peer
	for _, m := range c.members {
		addresses = append(addresses, address{m.Name, m.URL()})
		if m.up && c.wantsDown(m) {
			victims = append(victims, m.Peer)
			m.ended()
		}
	}
	c.addresses.Store(&addresses)
	rig.Kill(victims...)
	for _, m := range c.members {
		if !c.wantsDown(m) {
			c.run(m)
		}
	}
}

func (c *cluster) noteExits() {
	for _, m := range c.members {
		if !m.up || m.Running() {
			continue
		}
		stopped, err := m.stopping, m.Wait(context.Background())
		m.ended()
		switch m.left = m.leaving && !stopped && err == nil; {
		case stopped && err != nil:
			c.trial.Violate(trial.RuleProcesses, "%s did not stop cleanly on SIGTERM (%v) at about %.1fs; see its log", m.Name, err, c.trial.Now().Seconds())
		case !stopped && !m.left:
			c.trial.Violate(trial.RuleProcesses, "%s ended by itself (%v) at about %.1fs; see its log", m.Name, err, c.trial.Now().Seconds())
		}
	}
	c.members = slices.DeleteFunc(c.members, func(m *member) bool { return m.left })
}

func (c *cluster) any(has func(*effect) bool) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(c.effects)), has)
}

func (c *cluster) wantsDown(m *member) bool {
	return c.any(func(e *effect) bool { return slices.Contains(e.down, m) })
}

func (c *cluster) holds(from, to *member) bool {
	return from != to && c.any(func(e *effect) bool { return e.holds != nil && e.holds(from, to) })
}

// run gives a member a process with the faults that are due. A signal or an
// order fails only if the process has ended, which noteExits judges.
func (c *cluster) run(m *member) {
	pause := c.any(func(e *effect) bool { return slices.Contains(e.paused, m) })
	if m.paused {
		if pause {
			return
		}
		_ = m.Resume()
	}
	if order := c.orderFor(m); !reflect.DeepEqual(order, m.order) {
		m.order = order
		_ = m.Order(order)
	}
	// A peer that is leaving is spared: its clean exit must mean that it has left.
	stop := !m.leaving && c.any(func(e *effect) bool { return slices.Contains(e.stopped, m) })
	switch {
	case stop && !m.up:
		return
	case stop && !m.stopping: // only once, since a second signal ends it at once
		m.stopping = true
		_ = m.Signal(syscall.SIGTERM)
	case !m.up:
		m.starts++
		if err := m.Start(c.joinFlags(m)...); err != nil {
			c.trial.Violate(trial.RuleProcesses, "%v; see its log", err)
			rig.Kill(m.Peer)
			return
		}
		m.up = true
	}
	if m.paused = pause; pause {
		_ = m.Pause()
	}
}

// orderFor sums up what the effects do inside a member's process.
func (c *cluster) orderFor(m *member) (order faults.Order) {
	for _, to := range c.members {
		if to.id != "" && c.holds(m, to) {
			order.Hold = append(order.Hold, to.id)
		}
	}
	for e := range c.effects {
		order.Delay = max(order.Delay, e.delay[m])
		order.SyncDelay = max(order.SyncDelay, e.syncDelay[m])
		order.SyncStuck = order.SyncStuck || slices.Contains(e.stuck, m)
	}
	return order
}

// joinFlags names peers that are down too: they will be back. A peer that has
// joined gets no help, as it must find the others by itself.
func (c *cluster) joinFlags(m *member) []string {
	if m.id != "" {
		return nil
	}
	flags := []string{"--key-file", c.rig.KeyFile()}
	for _, other := range c.members {
		if other != m {
			flags = append(flags, "--join", other.URL())
		}
	}
	return flags
}

// look asks every running peer for its ID and its replicas.
func (c *cluster) look(ctx context.Context, patience time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var wg sync.WaitGroup
	c.view(func() {
		for _, m := range c.members {
			if starts := m.starts; m.up && !m.paused {
				wg.Go(func() {
					var status api.Status
					err := m.Get(ctx, "/v1/status", &status)
					c.view(func() {
						if err == nil && m.up && m.starts == starts {
							m.id, m.groups = status.Peer, status.Groups
						}
					})
				})
			}
		}
	})
	wg.Wait()
	c.change(func() {}) // a new ID may have to be held, and a process may have ended
}

func (c *cluster) byID(id string) *member {
	for _, m := range c.members {
		if m.id == id {
			return m
		}
	}
	return nil
}

func holdsGroup(groups []api.Group, prefix string) bool {
	return slices.ContainsFunc(groups, func(g api.Group) bool { return g.Prefix == prefix })
}

package peer_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/state"
)

func quickMoves(cfg *peer.Config) { cfg.ReplaceAfter = 300 * time.Millisecond }

// keepWriting appends numbered patches through a peer until the function that it
// returns is called, which then requires each to be there once and in order.
func (c *cluster) keepWriting(through *node, padding int) (verify func()) {
	stop, written := make(chan struct{}), 0
	var writer sync.WaitGroup
	ctx, cancel := context.WithCancel(c.ctx)
	writer.Go(func() {
		for pace := time.NewTicker(20 * time.Millisecond); written < 5000; written++ {
			select {
			case <-stop:
				return
			case <-pace.C:
			}
			patch := append(fmt.Appendf(nil, "%d ", written+1), make([]byte, padding)...)
			_, _ = rand.Read(patch[len(patch)-padding:])
			if _, err := through.Client().Append(ctx, "doc", patch); err != nil {
				c.t.Error(err)
				return
			}
		}
	})
	c.t.Cleanup(func() {
		cancel()
		writer.Wait()
	})
	return func() {
		c.t.Helper()
		close(stop)
		writer.Wait()
		doc, err := through.Client().Get(c.ctx, "doc")
		if c.must(err); doc.Timestamp != uint64(written) {
			c.t.Fatalf("%d updates were acknowledged, and the document is at %d", written, doc.Timestamp)
		}
		for patch, err := range through.Client().Watch(c.ctx, "doc", 0) {
			if c.must(err); !strings.HasPrefix(string(patch.Data), fmt.Sprint(patch.Timestamp, " ")) {
				c.t.Fatalf("patch %d is %.20q", patch.Timestamp, patch.Data)
			}
			if patch.Timestamp == doc.Timestamp {
				break
			}
		}
	}
}

// groupIs waits until all members of the group of "doc" are voters, and pass a check.
func (c *cluster) groupIs(at *node, check func(members []*node) bool) (group client.Group) {
	c.t.Helper()
	c.until(func() (err error) {
		if group, err = at.Client().Locate(c.ctx, "doc"); err != nil {
			return err
		}
		members := slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool {
			return !slices.Contains(group.Members, client.Member{Peer: n.ID(), Voter: true})
		})
		if len(members) != len(group.Members) || !check(members) {
			return fmt.Errorf("the group is %+v", group)
		}
		return nil
	})
	return group
}

// explains waits until the reason for a member matches a pattern.
func (c *cluster) explains(at, member *node, pattern string) {
	c.t.Helper()
	c.until(func() error {
		group, err := at.Client().Locate(c.ctx, "doc")
		if reason := group.Reasons[member.ID()]; err == nil && !regexp.MustCompile(pattern).MatchString(reason) {
			err = fmt.Errorf("the reason is %q", reason)
		}
		return err
	})
}

func ofSize(n int) func([]*node) bool { return func(members []*node) bool { return len(members) == n } }

func TestAGroupGrowsWhenPeersTurnFlakyAndShrinksAfterwards(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 6, state.Settings{Target: 0.999, MaxReplicas: 5}, quickMoves)
	steady := c.nodes[0]
	verify := c.keepWriting(steady, 0)
	health := func(check func(client.Availability) bool) error {
		found, err := steady.Client().Cluster(c.ctx)
		if err == nil && slices.ContainsFunc(found.Groups, func(g client.GroupHealth) bool { return g.Availability == nil || !check(*g.Availability) }) {
			err = fmt.Errorf("the groups are %+v", found.Groups)
		}
		return err
	}
	c.until(func() error { return health(func(a client.Availability) bool { return a.Met && a.Peers == 1 }) })
	c.groupIs(steady, ofSize(3))

	// One peer after another is down, until a census has missed it.
	for turn, grown := 0, false; !grown; turn++ {
		flaky := c.nodes[1+turn%5]
		c.stop(flaky)
		c.until(func() error { return health(func(a client.Availability) bool { return !a.Met && a.Peers < 0.95 }) })
		group, err := steady.Client().Locate(c.ctx, "doc")
		c.must(err)
		grown = len(group.Members) >= 5
		c.start(flaky)
		c.ready(flaky)
	}
	c.groupIs(steady, ofSize(5))
	c.groupIs(steady, ofSize(3))
	verify()
}

func TestAReplicaLeavesAPeerThatHasRunOutOfCapacity(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, state.Settings{}, quickMoves)
	small, through := c.nodes[1], c.nodes[0]
	c.stop(small)
	small.cfg.Capacity = 300_000
	c.start(small)
	c.stop(small)
	small.cfg.Capacity = 0 // it is remembered
	c.start(small)
	verify := c.keepWriting(through, 4000)

	c.explains(through, small, "^out of room, but no other peer has any$")
	c.add()
	c.groupIs(through, func(members []*node) bool { return len(members) == 3 && !slices.Contains(members, small) })
	c.until(func() error {
		found, err := through.Client().Cluster(c.ctx)
		if err == nil && !slices.ContainsFunc(found.Peers, func(p client.PeerHealth) bool {
			return p.Peer == small.ID() && p.CapacityBytes == 300_000 && p.UsedBytes < 100_000
		}) {
			err = fmt.Errorf("the peers are %+v", found.Peers)
		}
		return err
	})
	verify()
}

func TestUtilityTakesTheRoomiestOfEachZoneAndTheGroupStaysFindable(t *testing.T) {
	t.Parallel()
	zones, capacities, started := "aaabbc", []int64{1, 16, 8, 2, 4, 1}, 0
	c := newCluster(t, len(zones), state.Settings{Placement: "utility"}, func(cfg *peer.Config) {
		if quickMoves(cfg); started < len(zones) {
			cfg.Zone, cfg.Capacity = zones[started:started+1], capacities[started]*10e6
		} else {
			cfg.Zone, cfg.Capacity = "a", 1
		}
		started++
	})
	verify := c.keepWriting(c.nodes[0], 0)
	want := []*node{c.nodes[1], c.nodes[4], c.nodes[5]}
	c.groupIs(c.nodes[0], func(members []*node) bool { return slices.Equal(members, want) })
	c.explains(c.nodes[0], want[2], `^room for [89][.\d]* MB more, number \d of 6; in zone "c"; kept for the spread over zones`)
	verify()
	newcomer := c.add()
	c.ready(newcomer)
	c.put(newcomer, "found")
}

func TestAPeerRemembersItsHoursAcrossRestarts(t *testing.T) {
	t.Parallel()
	const day = 2400 * time.Millisecond
	c := newCluster(t, 2, state.Settings{Replicas: 3, Placement: "awake"}, func(cfg *peer.Config) {
		quickMoves(cfg)
		cfg.Day = day
	})
	steady, absent := c.nodes[0], c.nodes[1]
	uptime := func(n *node) (percent int) {
		group, err := steady.Client().Locate(c.ctx, "doc")
		c.must(err)
		_, _ = fmt.Sscanf(group.Reasons[n.ID()], "online %d%%", &percent)
		return percent
	}
	reaches := func(n *node, least int) {
		c.until(func() error {
			if got := uptime(n); got < least {
				return fmt.Errorf("it is online %d%% of the day", got)
			}
			return nil
		})
	}
	c.ready(c.add())
	reaches(absent, 85)
	c.stop(absent)
	c.start(absent)
	c.ready(absent)
	// A record that started afresh would say 50%.
	if got := uptime(absent); got < 65 {
		t.Errorf("after a short restart, the peer is online %d%% of the day", got)
	}

	fourth := c.add()
	c.stop(absent)
	c.groupIs(steady, func(members []*node) bool { return slices.Contains(members, fourth) && len(members) == 3 })
	reaches(fourth, 93)
	c.start(absent)
	c.stop(c.nodes[2])
	c.groupIs(steady, func(members []*node) bool { return slices.Contains(members, absent) && len(members) == 3 })
	if away, there := uptime(absent), uptime(fourth); away >= there {
		t.Errorf("the peer that was away is online %d%% of the day, and the other %d%%", away, there)
	}
}

func TestAPeerCannotLeaveWhileTheOthersHaveNoRoom(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, state.Settings{}, nil)
	c.tune = func(cfg *peer.Config) { cfg.Capacity = 50_000 }
	c.add()
	c.explains(c.nodes[0], c.nodes[0], "of 4 ")
	c.put(c.nodes[0], strings.Repeat("x", 100_000))
	c.explains(c.nodes[0], c.nodes[0], "of 3 ")
	ctx, cancel := context.WithTimeout(c.ctx, 20*time.Second)
	defer cancel()
	if err := c.nodes[1].Leave(ctx); err == nil || !strings.Contains(err.Error(), "no other peer has room") {
		t.Fatalf("leaving gave %v", err)
	}
	c.groupIs(c.nodes[0], ofSize(3))
}

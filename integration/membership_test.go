//go:build unix

package integration

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

// quickly is a --replace-after that lets a test see many moves.
const quickly = time.Second

// steady leaves a small machine the time to run a dozen peers as well.
var steady = workload.Config{Writers: 8, Documents: 16, Pause: 10 * time.Millisecond}

// whole waits until every group has all its voters, all of them running, and
// check passes.
func (c *cluster) whole(check func(api.Cluster) error) (found api.Cluster) {
	c.t.Helper()
	c.until(func() error {
		found = api.Cluster{}
		running := c.Running()
		if err := running[0].Get(c.ctx, "/v1/cluster", &found); err != nil {
			return err
		}
		if len(found.Peers) != len(running) {
			return fmt.Errorf("%d peers are running, and the cluster shows %+v", len(running), found.Peers)
		}
		for _, g := range found.Groups {
			if !g.Available || g.UnderReplicated || len(g.Members) != g.Replicas {
				return fmt.Errorf("a group is not whole: %+v", g)
			}
		}
		if check == nil {
			return nil
		}
		return check(found)
	})
	return found
}

func groups(n int) func(api.Cluster) error {
	return func(found api.Cluster) error {
		if len(found.Groups) < n {
			return fmt.Errorf("there are %d groups, not yet %d", len(found.Groups), n)
		}
		return nil
	}
}

// converged checks that each group is on the peers closest to its anchor, that
// the closest is responsible, and that nobody else keeps a replica.
func converged(found api.Cluster) error {
	replicas := 0
	for _, p := range found.Peers {
		replicas += p.Groups
	}
	for _, g := range found.Groups {
		var anchor uint64
		for i, digit := range g.Prefix {
			anchor |= uint64(digit-'0') << (63 - i)
		}
		peers := slices.Clone(found.Peers)
		slices.SortFunc(peers, func(a, b api.PeerHealth) int {
			if uint64(dht.PointOf(a.Peer))^anchor < uint64(dht.PointOf(b.Peer))^anchor {
				return -1
			}
			return 1
		})
		for _, p := range peers[:g.Replicas] {
			if !slices.ContainsFunc(g.Members, func(m api.MemberHealth) bool { return m.Peer == p.Peer }) {
				return fmt.Errorf("%s is among the closest to group %q and is no member", p.Peer, g.Prefix)
			}
		}
		if g.Responsible != peers[0].Peer {
			return fmt.Errorf("the closest peer is not responsible for group %q", g.Prefix)
		}
		replicas -= g.Replicas
	}
	if replicas != 0 {
		return fmt.Errorf("%d replicas belong to no group", replicas)
	}
	return nil
}

func (c *cluster) noFailures(load *workload.Load) {
	c.t.Helper()
	if failures := load.Failures(); len(failures) > 0 {
		c.t.Errorf("%d requests failed: %v", len(failures), failures[0])
	}
}

func TestTheClusterGrowsToTwelveAndOutlivesItsFirstThreePeers(t *testing.T) {
	c := start(t, 3, options{replaceAfter: quickly})
	first := c.Peers()
	direct := steady
	direct.Direct = true
	load := c.load(direct)
	for range 9 {
		c.add()
	}
	c.whole(func(found api.Cluster) error { return errors.Join(groups(3)(found), converged(found)) })
	c.must(load.Advance(c.ctx, 5))
	c.noFailures(load)

	for _, p := range first {
		rig.Kill(p)
		c.whole(nil)
		c.must(load.Advance(c.ctx, 5))
	}
	c.whole(converged)
	c.finish(load)

	var listed []string
	for doc, err := range c.client(c.Running()[0]).List(c.ctx, "load/", client.Limit(3)) {
		c.must(err)
		listed = append(listed, doc.Name)
	}
	if len(listed) != steady.Documents || !slices.IsSorted(listed) {
		t.Errorf("across the groups, the listing is %q", listed)
	}
}

func TestEveryPeerIsReplacedTwiceUnderLoadAndGroupsStayFew(t *testing.T) {
	const size = 8
	c := start(t, size, options{replaceAfter: quickly, timeout: 6 * time.Minute})
	load := c.load(steady)
	var samples, groupsPerPeer float64
	for round := range 2 * size {
		oldest := c.Running()[0]
		// The newcomer arrives while the groups are still dealing with the loss.
		switch round % 4 {
		case 1:
			c.must(oldest.Signal(syscall.SIGTERM))
			c.must(oldest.Wait(c.ctx))
		case 3:
			_, err := c.ctrm(oldest, "leave")
			c.must(err)
			c.must(oldest.Wait(c.ctx))
		default:
			rig.Kill(oldest)
		}
		c.add()
		held := 0
		for _, p := range c.whole(nil).Peers {
			held += p.Groups
		}
		mean := float64(held) / size
		if samples, groupsPerPeer = samples+1, groupsPerPeer+mean; mean > 4 {
			t.Errorf("after %d replacements, a peer holds %.1f groups on average", round+1, mean)
		}
	}
	c.finish(load)
	t.Logf("mean groups per peer: %.2f", groupsPerPeer/samples)
}

func TestAQuickRestartMovesNoData(t *testing.T) {
	c := start(t, 3, options{})
	spare := c.add()
	load := c.load(steady)
	for _, p := range c.Peers()[:3] {
		rig.Kill(p)
		c.must(load.Advance(c.ctx, 3))
		c.restart(p)
	}
	c.finish(load)
	if sent := c.metric(spare, `ctrm_transfers_total{direction="received"}`); sent != 0 {
		t.Errorf("the spare peer was sent %v replicas", sent)
	}
}

func TestSIGTERMHandsResponsibilityOverBeforeTheExit(t *testing.T) {
	c := start(t, 3, options{})
	leader, others := c.responsible("any")
	load := c.load(workload.Config{Writers: 8, Documents: 2, Direct: true, URLs: func() []string {
		return []string{others[0].URL(), others[1].URL()}
	}})
	c.must(leader.Signal(syscall.SIGTERM))
	c.must(leader.Wait(c.ctx))
	c.finish(load)
	c.noFailures(load)
	if !c.logged(leader, "handing over responsibility") {
		t.Error("the peer exited without a hand-over")
	}
}

func TestLeaveHandsOverEveryReplicaAndRefusesToLoseData(t *testing.T) {
	c := start(t, 3, options{})
	c.add()
	load := c.load(steady)
	// With the default damping, none of this can be the work of a timer.
	for range 3 {
		leaver, _ := c.responsible("any")
		_, err := c.ctrm(leaver, "leave")
		c.must(errors.Join(err, leaver.Wait(c.ctx)))
		group, err := c.client(c.Running()...).Locate(c.ctx, "any")
		if c.must(err); len(group.Members) != len(c.Running()) {
			t.Fatalf("%d peers are left, and the group is %+v", len(c.Running()), group)
		}
		c.must(load.Advance(c.ctx, 3))
	}
	last := c.Running()[0]
	if err := c.client(last).Leave(c.ctx); !errors.Is(err, client.ErrCannotLeave) {
		t.Fatalf("the last peer's leave gave %v", err)
	}
	c.finish(load)
}

func TestLeaveIsRefusedWhileItWouldBreakAMajority(t *testing.T) {
	c := start(t, 3, options{})
	peers := c.Peers()
	rig.Kill(peers[2])
	if err := c.client(peers[0]).Leave(c.ctx); !errors.Is(err, client.ErrCannotLeave) {
		t.Fatalf("got %v", err)
	}
	c.restart(peers[2])
	c.whole(nil)
}

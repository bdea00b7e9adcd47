package peer_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

func shortTail(cfg *peer.Config) { cfg.LogTail = group.LogTail{Entries: 16, Bytes: 1 << 20} }

func TestAResponsiblePeerThatIsCutOffServesNoStaleReadAndCommitsNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, state.Settings{}, nil)
	old, majority := c.roles(c.nodes[0])
	c.put(old, "first")
	separate([]*node{old}, majority)
	if _, err := c.try(old, update("lost", "minority")); api.CodeOf(err) != api.OutcomeUnknown && api.CodeOf(err) != api.Unavailable {
		t.Errorf("an update at the minority gave %v", err)
	}
	if got := c.put(majority[0], "second"); got != 2 {
		t.Fatalf("the majority issued timestamp %d", got)
	}
	if resp, err := c.try(old, api.Request{Op: api.OpGet, Name: "doc"}); api.CodeOf(err) != api.Unavailable {
		t.Errorf("a read at the minority gave %+v, %v", resp, err)
	}
	if resp, err := c.try(old, api.Request{Op: api.OpGet, Name: "doc", Stale: true}); err != nil || resp.Timestamp != 1 {
		t.Errorf("a stale read there gave %+v, %v", resp, err)
	}
	c.heal()
	if outcome, err := old.Client().Resolve(c.ctx, "doc", "lost"); err != nil || outcome.Committed || c.put(old, "third") != 3 {
		t.Errorf("the minority's update resolved as %+v, %v", outcome, err)
	}
}

func TestOneMembersSuspicionUnseatsNobody(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, state.Settings{}, nil)
	leader, others := c.roles(c.nodes[0])
	separate([]*node{leader}, others[:1])
	// A watch that ends has gone through ten seconds without the responsible
	// peer, which is past every timer of an election.
	err := others[0].Watch(c.ctx, &api.Request{Op: api.OpWatch, Name: "doc"}, api.Watcher{Deliver: func(*api.Response) error { return nil }})
	if api.CodeOf(err) != api.Unavailable || others[0].logged("a peer is not answering") == 0 {
		t.Fatalf("the member that is cut off got %v", err)
	}
	c.heal()
	c.put(others[0], "x")
	if n := leader.logged("responsible for the group") + others[0].logged("responsible for the group") + others[1].logged("responsible for the group"); n != 1 {
		t.Fatalf("there were %d elections", n)
	}
}

func TestAWatchAtAHolderThatIsCutOffEndsWithTheReason(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, state.Settings{}, nil)
	leader, others := c.roles(c.nodes[0])
	c.put(leader, "x")
	delivered := 0
	err := others[0].Watch(c.ctx, &api.Request{Op: api.OpWatch, Name: "doc"}, api.Watcher{Deliver: func(page *api.Response) error {
		delivered += len(page.Patches)
		separate(others[:1], []*node{leader, others[1]})
		return nil
	}})
	if api.CodeOf(err) != api.Unavailable || delivered != 1 {
		t.Fatalf("it ended with %v after %d patches", err, delivered)
	}
}

func TestAnUpdateIsAcknowledgedOnlyOnceTheAckThresholdHasIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, state.Settings{AckThreshold: 3}, nil)
	leader, others := c.roles(c.nodes[0])
	c.put(leader, "first")

	// The third member still sends alive messages, but receives nothing.
	leader.links.Set([]string{others[0].ID()}, 0)
	for _, req := range []api.Request{update("k", "second"), update("k", "second"), {Op: api.OpResolve, Name: "doc", Key: "k"}} {
		if resp, err := c.try(leader, req); api.CodeOf(err) != api.OutcomeUnknown {
			t.Fatalf("%s on two members gave %+v, %v", req.Op, resp, err)
		}
	}
	c.heal()
	if commit, err := leader.Client().Append(c.ctx, "doc", []byte("second"), client.Key("k")); commit.First != 2 {
		t.Fatalf("the retry gave %+v, %v", commit, err)
	}

	// Once it is known to be down, updates are refused outright.
	c.stop(others[0])
	var before uint64
	c.until(func() error {
		doc, err := leader.Client().Get(c.ctx, "doc")
		c.must(err)
		before = doc.Timestamp
		if _, err := c.try(leader, update("", "third")); api.CodeOf(err) != api.Unavailable {
			return fmt.Errorf("got %w", err)
		}
		return nil
	})
	c.start(others[0])
	if got := c.put(leader, "fourth"); got != before+1 {
		t.Fatalf("after %d, the refused update left the next one at %d", before, got)
	}
}

func TestAMemberFarBehindCatchesUpBySnapshotUnderWriteLoad(t *testing.T) {
	c := newCluster(t, 3, state.Settings{}, shortTail)
	leader, others := c.roles(c.nodes[0])
	behind, cl := others[0], leader.Client()
	for _, name := range []string{"deleted", "doc"} {
		_, err := behind.Client().Append(c.ctx, name, []byte("old"))
		c.must(err)
	}
	_, err := behind.Client().Get(c.ctx, "doc")
	c.must(err)
	c.stop(behind)

	c.must(cl.Delete(c.ctx, "deleted"))
	_, err = cl.Trim(c.ctx, "doc", 1)
	c.must(err)
	big := make([]byte, 1<<20)
	for range 40 { // more than one staged table
		_, _ = rand.NewChaCha8([32]byte{big[0]}).Read(big)
		c.put(leader, string(big))
	}
	load := workload.Start(c.ctx, workload.Config{URLs: func() []string { return []string{leader.URL()} }, Writers: 8, Documents: 4})
	defer load.Stop()
	c.must(load.Advance(c.ctx, 500))
	c.start(behind)
	c.ready(behind)
	_, err = load.Finish(c.ctx)
	c.must(err)
	if n := behind.logged("installed a snapshot"); n != 2 { // one was for joining
		t.Errorf("it installed %d snapshots", n)
	}

	_, err = behind.Client().Get(c.ctx, "doc")
	c.must(err)
	c.stop(leader, others[1])
	page, err := behind.Client().Patches(c.ctx, "doc", 40, client.Stale())
	if err != nil || len(page.Patches) != 1 || !bytes.Equal(page.Patches[0].Data, big) {
		t.Errorf("its own replica gave %d patches, %v", len(page.Patches), err)
	}
	resp, err := c.try(behind, api.Request{Op: api.OpList, Stale: true})
	if err != nil || len(resp.Docs) != 5 || resp.Docs[0].Name != "doc" {
		t.Errorf("it lists %+v, %v", resp, err)
	}
}

func TestTheLargestWritesCommitThroughAPeerThatHoldsNoReplica(t *testing.T) {
	if testing.Short() {
		t.Skip("it moves hundreds of megabytes")
	}
	c := newCluster(t, 4, state.Settings{}, nil)
	var outsider *node
	for _, n := range c.nodes {
		if status, err := n.Client().Status(c.ctx); err == nil && len(status.Groups) == 0 {
			outsider = n
		}
	}
	data := make([]byte, api.MaxContent)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	c.put(outsider, string(data[:api.MaxUpdate]))
	c.must(outsider.Client().PutSnapshot(c.ctx, "doc", 1, data))
	for _, n := range c.nodes[:2] {
		page, err := n.Client().Patches(c.ctx, "doc", 0)
		c.must(err)
		snapshot, err := n.Client().Snapshot(c.ctx, "doc")
		c.must(err)
		if !bytes.Equal(page.Patches[0].Data, data[:api.MaxUpdate]) || !bytes.Equal(snapshot.Data, data) {
			t.Fatal("the bytes differ")
		}
	}
}

func TestSixtyFourPeersInOneProcessSettleAndServe(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes every core for a while")
	}
	c := newCluster(t, 64, state.Settings{}, func(cfg *peer.Config) { cfg.ReplaceAfter, cfg.WrapLink = 2*time.Second, nil })
	var groups, replicas int
	var last string
	var since time.Time
	c.until(func() error {
		time.Sleep(time.Second) // a survey is work for every peer
		found, err := c.nodes[0].Client().Cluster(c.ctx)
		groups, replicas = len(found.Groups), 0
		for _, p := range found.Peers {
			replicas += p.Groups
		}
		shape := fmt.Sprint(len(found.Peers), replicas)
		for _, g := range found.Groups {
			shape += fmt.Sprint(g.Prefix, g.Responsible, g.Available, g.UnderReplicated, len(g.Members))
		}
		if shape != last {
			last, since = shape, time.Now()
		}
		if err != nil || len(found.Peers) != 64 || groups < 12 || replicas != 3*groups || time.Since(since) < 6*time.Second {
			return fmt.Errorf("not settled at %d peers, %d groups and %d replicas: %w", len(found.Peers), groups, replicas, err)
		}
		return nil
	})
	ctx, cancel := context.WithTimeout(c.ctx, time.Minute)
	defer cancel()
	for i, n := range c.nodes {
		name := fmt.Sprint("doc-", i)
		_, err := n.Client().Append(ctx, name, []byte("x"))
		c.must(err)
		if doc, err := c.nodes[63-i].Client().Get(ctx, name); doc.Timestamp != 1 {
			t.Fatalf("%s: %+v, %v", name, doc, err)
		}
	}
	if t.Logf("%d groups, %.2f per peer", groups, float64(replicas)/64); replicas > 4*64 {
		t.Error("that is too many")
	}
}

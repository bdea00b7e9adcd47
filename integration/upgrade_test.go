//go:build unix

package integration

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

// The test steers the first group, whose prefix is all zeros. The others take
// the same stops and starts as they come.
func TestARollingUpgradeFromThePreviousReleaseUnderLoadLosesNothing(t *testing.T) {
	c := start(t, 4, options{program: buildRelease(t, previousRelease), replaceAfter: 2 * time.Second, timeout: 3 * time.Minute})
	u := &upgrade{cluster: c, upgraded: map[*rig.Peer]bool{}}
	stillDuplicates := c.commitKeys()
	u.traffic = c.load(steady)
	u.edit()
	c.whole(func(found api.Cluster) error { return errors.Join(groups(2)(found), converged(found)) })
	u.edit()

	members, name := u.closestToFirstGroup(), u.nameInFirstGroup()
	closest, pioneer, third := members[0], members[1], members[2]
	u.replace(pioneer, syscall.SIGTERM)

	t.Log("failover from the old release to the new")
	// The third member misses an update, so only the pioneer can be elected.
	u.stop(third, syscall.SIGKILL)
	_, err := c.client(closest).Append(c.ctx, name, []byte("missed"))
	c.must(err)
	u.stop(closest, syscall.SIGKILL)
	c.must(third.Start())
	c.await("the new release to be responsible", func() bool {
		leader, _ := c.responsible(name)
		return leader == pioneer
	})
	u.edit()
	stillDuplicates(pioneer)
	u.awaitAudit(pioneer)

	t.Log("failover from the new release to the old")
	u.stop(pioneer, syscall.SIGKILL)
	c.restart(closest) // every running peer is now of the old release
	u.edit()
	stillDuplicates(third)
	c.restart(pioneer)
	c.whole(converged)

	t.Log("a snapshot from the old release to the new")
	u.join(true)
	signals := []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}
	for i, p := range slices.DeleteFunc(c.Running(), func(p *rig.Peer) bool { return u.upgraded[p] }) {
		u.replace(p, signals[i%2])
	}

	t.Log("a snapshot from the new release to the old")
	u.replace(u.join(false), syscall.SIGKILL)

	c.whole(converged)
	u.awaitAudit(u.closestToFirstGroup()[0])
	c.finish(u.traffic)
	for _, p := range c.Running() {
		stillDuplicates(p)
		u.checkEdits(p)
	}
	if running := len(c.Running()); running != len(u.upgraded) {
		t.Errorf("of %d peers, %d are still running", len(u.upgraded), running)
	}
	for _, p := range c.Peers() {
		for _, alarm := range []string{state.Diverged, state.Rebuilding, "the store is damaged"} {
			if c.logged(p, alarm) {
				t.Errorf("%s logged %q", p.Name, alarm)
			}
		}
	}
}

// upgrade is a cluster on its way from an earlier release to this one.
type upgrade struct {
	*cluster
	traffic  *workload.Load
	upgraded map[*rig.Peer]bool
	edits    int
}

// install gives a peer this release. It runs as a faulty peer with no faults,
// because those compare their holders every few seconds.
func (u *upgrade) install(p *rig.Peer) {
	p.Install(faultyCommand, true)
	u.upgraded[p] = true
}

func (u *upgrade) stop(p *rig.Peer, signal syscall.Signal) {
	u.t.Helper()
	if !p.Running() {
		u.t.Fatalf("%s has halted: %v", p.Name, p.Wait(u.ctx))
	}
	u.must(p.Signal(signal))
	if err := p.Wait(u.ctx); signal == syscall.SIGTERM {
		u.must(err)
	}
}

func (u *upgrade) replace(p *rig.Peer, signal syscall.Signal) {
	u.t.Helper()
	u.t.Logf("%s is %v and upgraded", p.Name, signal)
	u.stop(p, signal)
	u.install(p)
	u.restart(p)
	u.whole(nil)
	u.edit()
}

// closestToFirstGroup orders the running peers by their distance from point 0.
func (u *upgrade) closestToFirstGroup() []*rig.Peer {
	return slices.SortedFunc(slices.Values(u.Running()), func(a, b *rig.Peer) int {
		return cmp.Compare(dht.PointOf(u.id(a)), dht.PointOf(u.id(b)))
	})
}

func (u *upgrade) nameInFirstGroup() string {
	cl := u.client(u.Running()...)
	for i := 0; ; i++ {
		name := fmt.Sprint("steered/", i)
		group, err := cl.Locate(u.ctx, name)
		if u.must(err); !strings.Contains(group.Prefix, "1") {
			return name
		}
	}
}

// join adds a peer of either release, and waits until the first group has sent
// it a snapshot and given it a vote. A peer's place is random, so those that
// fall too far from the group are thrown away.
func (u *upgrade) join(upgraded bool) *rig.Peer {
	u.t.Helper()
	for {
		p, err := u.New()
		if u.must(err); upgraded {
			u.install(p)
		}
		u.must(p.Join())
		u.must(p.WaitReady(u.ctx))
		if !slices.Contains(u.closestToFirstGroup()[:3], p) {
			rig.Kill(p)
			delete(u.upgraded, p)
			continue
		}
		id := u.id(p)
		u.whole(func(found api.Cluster) error {
			if !slices.ContainsFunc(found.Groups[0].Members, func(m api.MemberHealth) bool { return m.Peer == id && m.Voter }) {
				return fmt.Errorf("%s has no vote yet in %+v", p.Name, found.Groups[0])
			}
			return nil
		})
		if u.metric(p, `ctrm_transfers_total{direction="received"}`) == 0 {
			u.t.Fatalf("%s joined without a snapshot", p.Name)
		}
		u.edit()
		return p
	}
}

// awaitAudit waits until a responsible peer has found its holders equal once more.
func (u *upgrade) awaitAudit(p *rig.Peer) {
	u.t.Helper()
	const series = `ctrm_audits_total{result="equal"}`
	u.await("a first audit", func() bool {
		text, _ := p.Fetch(u.ctx, "/metrics")
		return strings.Contains(string(text), series)
	})
	before := u.metric(p, series)
	u.await("another audit", func() bool { return u.metric(p, series) > before })
}

// editedDocuments is the number of text documents, and of JSON documents: enough
// for every group to have some.
const editedDocuments = 8

// sendEdit sends the n-th patch of every text and JSON document.
func (u *upgrade) sendEdit(cl *client.Client, n int, duplicate bool) {
	u.t.Helper()
	patches := map[client.Type]string{
		client.Text: fmt.Sprintf(`[[0,1,"%d·é"],[0,0,">"]]`, n),
		client.JSON: fmt.Sprintf(`[{"op":"add","path":"/last","value":{"n":%d,"s":"<é>"}},{"op":"copy","from":"/last/n","path":"/all/-"}]`, n),
	}
	if n == 1 {
		patches = map[client.Type]string{client.Text: `[[0,0,">"]]`, client.JSON: `[{"op":"add","path":"/all","value":[]}]`}
	}
	for kind, patch := range patches {
		for i := range editedDocuments {
			name := fmt.Sprint(kind, "/", i)
			commit, err := cl.Append(u.ctx, name, []byte(patch), client.OfType(kind), client.Key(fmt.Sprint("edit-", n)))
			// A first attempt may be repeated by the client, and then is a duplicate too.
			if u.must(err); commit.First != uint64(n) || duplicate && !commit.Duplicate {
				u.t.Fatalf("edit %d of %s got %+v", n, name, commit)
			}
		}
	}
}

// edit changes every document, and checks the text and JSON ones at every peer.
func (u *upgrade) edit() {
	u.t.Helper()
	running := u.Running()
	u.edits++
	u.sendEdit(u.client(running[u.edits%len(running)]), u.edits, false)
	u.sendEdit(u.client(running[(u.edits+1)%len(running)]), 1+u.edits/2, true)
	u.must(u.traffic.Advance(u.ctx, 3))
	for _, p := range running {
		u.checkEdits(p)
	}
}

func (u *upgrade) checkEdits(p *rig.Peer) {
	u.t.Helper()
	text, value := "", map[string]any{"all": []any{}}
	for n := 2; n <= u.edits; n++ {
		text = fmt.Sprint(n, "·é", text)
		value["last"] = map[string]any{"n": float64(n), "s": "<é>"}
		value["all"] = append(value["all"].([]any), float64(n))
	}
	cl := u.client(p)
	defer cl.Close()
	for i := range editedDocuments {
		doc, err := cl.Get(u.ctx, fmt.Sprint(client.Text, "/", i))
		if u.must(err); string(doc.Content) != ">"+text {
			u.t.Fatalf("after %d edits, %s has %s as %q", u.edits, p.Name, doc.Name, doc.Content)
		}
		doc, err = cl.Get(u.ctx, fmt.Sprint(client.JSON, "/", i))
		var got map[string]any
		if u.must(err); json.Unmarshal(doc.Content, &got) != nil || !reflect.DeepEqual(got, value) {
			u.t.Fatalf("after %d edits, %s has %s as %s", u.edits, p.Name, doc.Name, doc.Content)
		}
	}
}

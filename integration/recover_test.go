//go:build unix

package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

func TestRecoverRevivesAGroupAfterAskingAndShutsOutTheOldMembers(t *testing.T) {
	t.Parallel()
	c := start(t, 3, options{})
	survivor, lost := c.Peers()[2], c.Peers()[:2]
	cl := c.client(survivor)
	put := func(cl *client.Client, patch string, want uint64) {
		t.Helper()
		if commit, err := cl.Append(c.ctx, "doc", []byte(patch)); commit.First != want {
			t.Fatalf("%q got %+v, %v", patch, commit, err)
		}
	}
	put(cl, "kept", 1)
	_, err := cl.Get(c.ctx, "doc")
	c.must(err)
	if out, err := c.ctrm(survivor, "recover", "--yes"); err != nil || !strings.Contains(out, "nothing to recover") {
		t.Fatalf("on a healthy cluster: %q, %v", out, err)
	}
	rig.Kill(survivor)
	put(c.client(lost...), "only on the lost peers", 2)
	rig.Kill(lost...)
	c.must(survivor.Start())

	recoverWith := func(answer string) (string, error) {
		cmd := c.command("recover", "--server", survivor.URL())
		cmd.Stdin = strings.NewReader(answer)
		output, err := cmd.CombinedOutput()
		return string(output), err
	}
	if out, err := recoverWith("no\n"); err == nil || !strings.Contains(out, "will be lost") || !strings.Contains(out, c.id(lost[0])) {
		t.Fatalf("declined: %v\n%s", err, out)
	}
	if groups, err := cl.LostGroups(c.ctx); len(groups) != 1 {
		t.Fatalf("after a no, the lost groups are %v, %v", groups, err)
	}
	_, err = recoverWith("yes\n")
	c.must(err)
	put(cl, "after", 2)

	// Against all advice the old majority returns, with a longer log.
	c.restart(lost...)
	c.whole(nil)
	for i, p := range c.Peers() {
		put(c.client(p), "more", uint64(3+i))
		page, err := c.client(p).Patches(c.ctx, "doc", 0, client.Limit(2))
		if c.must(err); fmt.Sprintf("%s %s", page.Patches[0].Data, page.Patches[1].Data) != "kept after" {
			t.Errorf("%s serves %q", p.Name, page.Patches[1].Data)
		}
	}
}

func TestRecoverRevivesBothHalvesFromAReplicaThatMissedTheirSplit(t *testing.T) {
	for name, splitIsKnown := range map[string]bool{"a live peer knows of the split": true, "nobody does": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const damping = 4 * time.Second
			c := start(t, 3, options{replaceAfter: damping})
			stillDuplicates := c.commitKeys()
			c.whole(converged)
			leader, others := c.responsible("any")
			keeper, lost := others[0], []*rig.Peer{leader, others[1]}
			onlooker, extra := c.add(), c.add()
			time.Sleep(damping / 2) // so that the split comes before a replacement
			rig.Kill(keeper)
			c.prefixesAt(leader, "0", "1")
			c.must(onlooker.Get(c.ctx, "/v1/cluster", new(any)))
			if rig.Kill(leader, others[1], extra); !splitIsKnown {
				rig.Kill(onlooker)
			}
			c.must(keeper.Start())
			through := keeper
			if splitIsKnown {
				through = onlooker
			}
			c.await("the keeper to be seen", func() bool {
				groups, _ := c.client(through).LostGroups(c.ctx)
				return len(groups) > 0 && groups[0].Keeper != ""
			})
			_, err := c.ctrm(through, "recover", "--yes")
			c.must(err)
			stillDuplicates(through)

			// The old halves return with their majorities, and must give way.
			c.restart(lost...)
			c.whole(nil)
			c.finish(c.load(steady))
		})
	}
}

// The old members return with halves of an earlier era. What those leave behind
// must not be taken for the halves of the next split.
func TestTheSplitAfterARecoveryBearsBothHalvesAtEveryVoter(t *testing.T) {
	t.Parallel()
	const damping = 4 * time.Second
	c := start(t, 3, options{replaceAfter: damping, timeout: 90 * time.Second})
	voters := c.Peers()
	stillDuplicates := c.commitKeys()
	c.whole(converged)
	leader, others := c.responsible("any")
	keeper, lost := others[0], []*rig.Peer{leader, others[1]}
	newcomers := []*rig.Peer{c.add(), c.add()}
	time.Sleep(damping / 2) // so that the split comes before a replacement
	rig.Kill(keeper)
	for _, p := range lost {
		c.prefixesAt(p, "0", "1")
	}
	rig.Kill(append(newcomers, lost...)...)

	c.must(keeper.Start())
	cl := c.client(keeper)
	c.await("the keeper to be seen", func() bool {
		groups, _ := cl.LostGroups(c.ctx)
		return len(groups) > 0 && groups[0].Keeper != ""
	})
	_, err := c.ctrm(keeper, "recover", "--yes")
	c.must(err)
	c.restart(lost...)
	c.whole(nil)
	for _, p := range voters {
		c.prefixesAt(p, "")
	}

	// The newcomer only makes the split due. Without it no member is moved.
	newcomer := c.add()
	c.prefixesAt(keeper, "0", "1")
	rig.Kill(newcomer)
	for _, p := range lost {
		c.prefixesAt(p, "0", "1")
	}
	c.whole(groups(2))
	load := c.load(steady)

	// The copies at the old members are whole, and make a majority.
	rig.Kill(keeper)
	stillDuplicates(leader)
	c.finish(load)
}

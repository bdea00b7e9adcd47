//go:build unix

package integration

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
	"github.com/ctrm-project/ctrm/internal/tools/workload"
)

// commitKeys commits a key in documents all over the hash space, and returns a
// check that each is still a duplicate at a peer.
func (c *cluster) commitKeys() func(*rig.Peer) {
	send := func(p *rig.Peer, duplicate bool) {
		c.t.Helper()
		cl := c.client(p)
		for i := range 24 {
			commit, err := cl.Append(c.ctx, fmt.Sprint("keyed/", i), []byte("once"), client.Key("k"))
			if c.must(err); commit != (client.Commit{First: 1, Last: 1, Duplicate: duplicate}) {
				c.t.Fatalf("document %d at %s: got %+v", i, p.Name, commit)
			}
		}
	}
	send(c.Running()[0], false)
	return func(p *rig.Peer) { send(p, true) }
}

// prefixesAt waits until a peer holds exactly the given groups.
func (c *cluster) prefixesAt(p *rig.Peer, want ...string) {
	c.t.Helper()
	cl := c.client(p)
	c.until(func() error {
		status, err := cl.Status(c.ctx)
		var held []string
		for _, g := range status.Groups {
			held = append(held, g.Prefix)
		}
		if err == nil && !slices.Equal(held, want) {
			err = fmt.Errorf("%s holds %q, not %q", p.Name, held, want)
		}
		return err
	})
}

func TestAMemberThatWasDownDuringASplitRejoinsBothHalves(t *testing.T) {
	for name, updates := range map[string]int{"from the log": 0, "from snapshots": 40} {
		t.Run(name, func(t *testing.T) {
			const damping = 4 * time.Second
			c := start(t, 3, options{faulty: true, replaceAfter: damping})
			stillDuplicates := c.commitKeys()
			c.whole(converged)
			light := steady
			if updates == 0 {
				light.Pause = time.Second // too few entries for the log to be cut
				light.Writers, light.Documents = 4, 4
			}
			load := c.load(light)
			_, others := c.responsible("any")
			absent := others[0]

			// Two newcomers make the split due. The member goes down well
			// after that, so the split comes before its replacement could.
			newcomers := []*rig.Peer{c.add(), c.add()}
			time.Sleep(damping / 2)
			rig.Kill(absent)
			c.prefixesAt(others[1], "0", "1")
			rig.Kill(newcomers...)
			c.must(load.Advance(c.ctx, updates))
			c.restart(absent)
			c.prefixesAt(absent, "0", "1")
			c.whole(groups(2))
			if got := c.metric(absent, `ctrm_transfers_total{direction="received"}`) > 0; got != (updates > 0) {
				t.Errorf("it was sent snapshots: %v", got)
			}

			// From here on, both halves need it for their majority.
			rig.Kill(others[1])
			stillDuplicates(absent)
			c.finish(load)
		})
	}
}

func TestACrashAtEachStepOfASplitIsSurvived(t *testing.T) {
	for _, step := range []state.Step{state.Splitting, state.SplitDue, state.SplitDone} {
		for _, who := range []string{"the responsible peer", "a follower", "all members"} {
			if step == state.Splitting && who != "the responsible peer" {
				continue // nobody else reaches that step
			}
			t.Run(fmt.Sprint(step, "/", who), func(t *testing.T) {
				t.Parallel()
				c := start(t, 3, options{faulty: true, replaceAfter: quickly})
				stillDuplicates := c.commitKeys()
				c.whole(converged)
				load := c.load(steady)
				leader, others := c.responsible("any")
				victims := map[string][]*rig.Peer{
					"the responsible peer": {leader}, "a follower": others[:1], "all members": c.Running(),
				}[who]
				for _, p := range victims {
					c.must(p.Order(faults.Order{CrashAt: step}))
				}
				_, err := c.Add()
				c.must(err)
				// A member may reach the step only once another is back.
				for len(victims) > 0 {
					c.until(func() error {
						i := slices.IndexFunc(victims, func(p *rig.Peer) bool { return !p.Running() })
						if i < 0 {
							return fmt.Errorf("%d members have yet to crash", len(victims))
						}
						c.crashed(victims[i], step)
						c.must(victims[i].Start())
						victims = slices.Delete(victims, i, i+1)
						return nil
					})
				}
				c.whole(groups(2))
				stillDuplicates(leader)
				c.finish(load)
			})
		}
	}
}

func TestACrashAtEachStepOfAHandOverIsSurvived(t *testing.T) {
	for _, step := range []state.Step{state.HandingOver, state.TakingOver} {
		t.Run(string(step), func(t *testing.T) {
			t.Parallel()
			c := start(t, 3, options{faulty: true, replaceAfter: quickly})
			c.whole(converged)
			load := c.load(steady)
			// While the closest peer is away another takes over, and owes it a
			// hand-over when it is back.
			closest, _ := c.responsible("any")
			rig.Kill(closest)
			victim, _ := c.responsible("any")
			if step == state.TakingOver {
				victim = closest
			}
			c.must(victim.Order(faults.Order{CrashAt: step}))
			c.must(closest.Start())
			c.crashed(victim, step)
			c.must(load.Advance(c.ctx, 3))
			c.restart(victim)
			c.whole(converged)
			c.finish(load)
		})
	}
}

func TestACrashAtEachStepOfASnapshotInstallIsSurvived(t *testing.T) {
	for _, step := range []state.Step{state.Receiving, state.Staged, state.Installed} {
		t.Run(string(step), func(t *testing.T) {
			t.Parallel()
			c := start(t, 3, options{faulty: true})
			stillDuplicates := c.commitKeys()
			load := c.load(workload.Config{Writers: 4, Documents: 4, Pause: 2 * time.Millisecond})
			leader, others := c.responsible("any")
			behind := others[0]
			rig.Kill(behind)
			c.until(func() error {
				var found struct{ Groups []client.GroupHealth }
				err := leader.Get(c.ctx, "/v1/cluster", &found)
				if err == nil && !slices.ContainsFunc(found.Groups[0].Members, func(m client.MemberHealth) bool { return m.Lag > 1000 }) {
					err = fmt.Errorf("nobody is far behind: %+v", found)
				}
				return err
			})
			c.must(behind.Order(faults.Order{CrashAt: step}))
			c.must(behind.Start())
			c.crashed(behind, step)
			c.restart(behind)

			rig.Kill(leader)
			stillDuplicates(behind)
			c.finish(load)
		})
	}
}

package simulation

import (
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

func TestBadVariablesAreRefusedByName(t *testing.T) {
	for _, setting := range []string{
		"CTRM_SEEDS=0", "CTRM_SEEDS=-1", "CTRM_SEEDS=many", "CTRM_FIRST_SEED=-1", "CTRM_FIRST_SEED=18446744073709551615", "CTRM_LOGS=1",
	} {
		name, value, _ := strings.Cut(setting, "=")
		_, err := readRequest(func(key string) string { return map[string]string{name: value}[key] }, false)
		if err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s gave %v", setting, err)
		}
	}
}

func TestASeedAlwaysDrawsTheSamePlan(t *testing.T) {
	for seed := range uint64(500) {
		plan := Draw(seed)
		if plan.String() != Draw(seed).String() || plan.String() == Draw(seed+1).String() {
			t.Fatalf("the plan of seed %d is not its own:\n%s", seed, plan)
		}
		if s := plan.settings; s.founders < 3 || s.founders+s.joiners < s.Replicas || s.founders+s.joiners > maxPeers {
			t.Errorf("seed %d has %s", seed, s)
		}
	}
}

// stillWorld returns a world in which nothing runs, and a group of all its peers.
func stillWorld(voters int) (*world, *groupState) {
	w := newWorld(settings{founders: voters}, newDice(1), Options{Journal: io.Discard})
	desc := state.Descriptor{Epoch: 1}
	for _, p := range w.peers {
		desc.Members = append(desc.Members, api.Member{Peer: p.id, Voter: true})
		w.groups[0].probes[p] = &probe{}
	}
	return w, w.groups.learn(desc)
}

func TestLivenessIsDemandedOnlyOfALinkedHealthyMajority(t *testing.T) {
	// In each case the third of three voters is out, and nothing has been served.
	for name, c := range map[string]struct {
		change   func(w *world, g *groupState, a, b *peer)
		demanded bool
	}{
		"two are well":          {func(*world, *groupState, *peer, *peer) {}, true},
		"one served only reads": {func(_ *world, g *groupState, a, _ *peer) { g.probes[a].read = time.Now() }, true},
		"one has served":        {func(_ *world, g *groupState, a, _ *peer) { *g.probes[a] = probe{wrote: time.Now(), read: time.Now()} }, false},
		"one was unhealthy":     {func(_ *world, _ *groupState, a, _ *peer) { a.unfitAt = time.Now() }, false},
		"one has a slow disk":   {func(_ *world, _ *groupState, a, _ *peer) { a.slowAt = time.Now() }, false},
		"one is a new life":     {func(w *world, _ *groupState, a, _ *peer) { w.groups.lose(a) }, false},
		"they were not linked":  {func(w *world, _ *groupState, a, b *peer) { w.unsoundAt[[2]*peer{a, b}] = time.Now() }, false},
		"δ is three":            {func(w *world, _ *groupState, _, _ *peer) { w.settings.AckThreshold = 3 }, false},
		"one may be removed":    {func(_ *world, g *groupState, _, _ *peer) { g.changing = time.Now() }, false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w, g := stillWorld(3)
				time.Sleep(bound + time.Second)
				w.peers[2].unfitAt = time.Now()
				c.change(w, g, w.peers[0], w.peers[1])
				g.noteVoters()
				(&round{world: w}).judgeProgress(g)
				if c.demanded != (len(w.findings) > 0) {
					t.Errorf("the findings are %v", w.findings)
				}
			})
		})
	}
}

func TestAGroupSparesOnlyAMinority(t *testing.T) {
	w, _ := stillWorld(5)
	for i, p := range w.peers[:3] {
		if w.groups.canSpare(p) != (i < 2) {
			t.Errorf("the wrong answer with %d of five voters lost", i)
		}
		w.groups.lose(p)
	}
}

func TestOnlyAVoteForASecondCandidateInATermBreaksTheRule(t *testing.T) {
	w, _ := stillWorld(3)
	cast := func(candidate string, term uint64, granted bool) {
		w.checkVote(vote{envelope{From: candidate, To: w.peers[0].id + "/life"}, term}, wire.Marshal(&voteReply{Granted: granted}))
	}
	cast("x", 1, true)
	cast("x", 1, true)
	cast("y", 1, false)
	cast("y", 2, true)
	if len(w.findings) > 0 {
		t.Fatal(w.findings)
	}
	if cast("y", 1, true); len(w.findings) == 0 {
		t.Error("two votes in one term went unnoticed")
	}
}

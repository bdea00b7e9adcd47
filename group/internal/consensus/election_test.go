package consensus

import (
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/group/internal/member"
)

func TestTheMemberThatPrecedesTakesOverInOneTerm(t *testing.T) {
	// With more voters, a majority can notice the loss before that member does.
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		c := g.settle("c")
		term := c.Term()
		c.kill()
		if l := g.leader(time.Second, "ab"); l.name != "a" || l.Term() != term+1 {
			t.Errorf("%s leads term %d, after %d", l.name, l.Term(), term)
		}
	})
}

func TestAMemberThatPrecedesAndCannotWinHoldsNobodyUp(t *testing.T) {
	inGroup(t, "abcde", "abcde", func(_ *testing.T, g *group) {
		e := g.settle("e")
		// The probes of a reach nobody, while it answers those of others.
		for _, name := range []string{"b", "c", "d"} {
			g.peers[name].only(func(m member.Message) bool { return m.From != idOf("a") })
		}
		e.kill()
		g.leader(3*time.Second, "bcd")
	})
}

func TestElectionsOnSlowDisksDoNotRunOverEachOther(t *testing.T) {
	for _, names := range []string{"abc", "abcde"} {
		for _, slow := range []time.Duration{300 * time.Millisecond, 500 * time.Millisecond, time.Second} {
			inGroup(t, names, names, func(t *testing.T, g *group) {
				a := g.settle("a")
				term := a.Term()
				for _, p := range g.peers {
					p.syncTime.Store(int64(slow))
				}
				a.kill()
				if l := g.leader(20*slow, names[1:]); l.Term() > term+3 {
					t.Errorf("syncs of %v took %d terms", slow, l.Term()-term)
				}
			})
		}
	}
}

// staleCandidate leaves c an ordered candidate that has heard b win the same term.
func staleCandidate(t *testing.T, g *group) (a, b, c *peer) {
	a, b, c = g.settle("a"), g.peers["b"], g.peers["c"]
	term := a.Term()
	a.only(func(m member.Message) bool { return m.From != c.self })
	b.only(func(m member.Message) bool { return m.From != c.self })
	c.only(func(member.Message) bool { return false })
	must(t, c.campaign(t.Context(), term))
	must(t, b.campaign(t.Context(), term))
	g.leader(time.Second, "b")
	c.hears.Store(nil)
	g.within(2*time.Second, "c hears b", func() bool { _, leader := c.Leader(); return leader == b.self && c.End() == b.End() })
	if c.raft.State() != raft.Candidate {
		t.Fatalf("Raft now makes it a %v, so campaign can be simpler", c.raft.State())
	}
	return a, b, c
}

func TestACandidateThatHeardTheWinnerVotesInTheNextElection(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		a, b, _ := staleCandidate(t, g)
		g.cut("c", "ab")
		b.commit(g, "not at c")
		b.kill()
		a.hears.Store(nil)
		g.net.Heal()
		g.leader(3*time.Second, "a")
	})
}

func TestACandidateThatHeardTheWinnerCanWinLaterAndNeverNamesItForAnotherTerm(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		a, b, c := staleCandidate(t, g)
		won := b.Term()
		g.cut("a", "b")
		b.commit(g, "not at a")
		b.kill()
		a.hears.Store(nil)
		g.within(3*time.Second, "c leads", func() bool {
			term, leader := c.Leader()
			if leader == b.self && term != won {
				t.Fatalf("it says that b leads term %d", term)
			}
			return leader == c.self
		})
	})
}

func TestAnOrderToCampaignIsCheckedForTermAndMembership(t *testing.T) {
	for _, c := range []struct {
		voters string
		behind uint64
		obeyed bool
	}{{"ab", 0, true}, {"ab", 1, false}, {"b", 0, false}} {
		inGroup(t, c.voters, "ab", func(t *testing.T, g *group) {
			a := g.peers["a"]
			g.leader(5*time.Second, "ab")
			if c.voters == "ab" {
				g.settle("b")
			}
			if _, err := a.onCampaign(t.Context(), "b/1", new(a.Term()-c.behind)); (err == nil) != c.obeyed {
				t.Errorf("%+v: got %v", c, err)
			}
		})
	}
}

func TestAMemberThatMissedAPromotionVotesForTheNewVoter(t *testing.T) {
	inGroup(t, "abc", "a", func(t *testing.T, g *group) {
		for _, pre := range []bool{true, false} {
			reply, err := g.peers["a"].onVote(t.Context(), "newcomer/1", &voteRequest{Term: 5, Last: Position{Term: 2, Index: 100}, Pre: pre})
			if !reply.Granted {
				t.Errorf("pre-vote %v: got %+v, %v", pre, reply, err)
			}
		}
	})
}

func TestAMemberWithALeaderRefusesTheVotesThatAnEarlierReleaseAsksByItsTimer(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		g.settle("a")
		b := g.peers["b"]
		term := b.Term()
		for _, pre := range []bool{true, false} {
			if reply, err := b.onVote(t.Context(), "c/1", &voteRequest{Term: term + 1, Last: b.End(), Pre: pre}); reply.Granted || err != nil || b.Term() != term {
				t.Errorf("pre-vote %v: got %+v, %v", pre, reply, err)
			}
		}
	})
}

func TestATermIsOnTheDiskBeforeAnAppendIsAcknowledgedInIt(t *testing.T) {
	inGroup(t, "abc", "a", func(t *testing.T, g *group) {
		a := g.peers["a"]
		if reply, err := a.onAppend(t.Context(), "b/1", &appendRequest{Term: 7, PrevIndex: birth.Index, PrevTerm: birth.Term}); !reply.Success {
			t.Fatalf("got %+v, %v", reply, err)
		}
		if ballot, err := LoadBallot(openStore(t, a.disk.CrashClone(vfs.CrashCloneCfg{})).View, 0); ballot.Term != 7 {
			t.Errorf("after a power loss the ballot is %+v, %v", ballot, err)
		}
	})
}

func TestACandidateThatIsRefusedSupportsTheLongerLogAtOnce(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		c, a := g.settle("c"), g.peers["a"]
		g.cut("a", "c")
		c.commit(g, "not at a")
		must(t, a.campaign(t.Context(), a.Term()))
		c.kill()
		g.within(100*time.Millisecond, "b leads", func() bool { return g.peers["b"].Lead() != nil })
	})
}

func TestAHandOverTakesOneTermAndSetsOffNoOtherElection(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		from := g.settle("a")
		for i := range 200 {
			to, term := g.peers[string("bca"[i%3])], from.Term()
			must(t, from.Lead().HandOver(t.Context(), to.self))
			// A member that lost the very first election leaves that term by one more.
			if g.leader(time.Second, "abc") != to || to.Term() != term+1 && i > 2 {
				t.Fatalf("hand-over %d ended in term %d, after %d", i, to.Term(), term)
			}
			from = to
		}
	})
}

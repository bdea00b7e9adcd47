package consensus

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
)

func TestADeposedLeaderSendsNoAppendThatMixesTwoLogs(t *testing.T) {
	inGroup(t, "abcde", "abcde", func(t *testing.T, g *group) {
		a, b := g.settle("a"), g.peers["b"]
		g.cut("ab", "cde")
		lead, forked := a.Lead(), a.End().Index+1
		lead.Propose([]byte("never committed"))
		g.within(time.Second, "b has it", func() bool { return lead.Match(b.self) == forked })

		// The senders to the others are retrying, so only that to b reads the log. It
		// is held after the previous entry, and before the one to send.
		var reads atomic.Int32
		release := make(chan struct{})
		a.onStep.Store(new(func(step state.Step) {
			if step == state.ReadingLog && reads.Add(1) == 2 {
				<-release
			}
		}))
		lead.Propose([]byte("replaced"))
		g.within(time.Second, "the sender is held", func() bool { return reads.Load() == 2 })
		second := g.leader(5*time.Second, "cde")
		g.net.Heal()
		g.cut("b", "cde")
		g.within(5*time.Second, "a takes the new log", func() bool { return a.End() == second.End() })
		close(release)
		time.Sleep(time.Second)
		if end := b.End(); end.Index != forked {
			t.Errorf("b took entry %+v on top of one that the new leader never had", end)
		}
	})
}

func TestAMemberGetsTheEntryThatRemovesItOnlyOnceThatIsCommitted(t *testing.T) {
	inGroup(t, "abcd", "abcd", func(t *testing.T, g *group) {
		a, d := g.settle("a"), g.peers["d"]
		before := d.End()
		deaf := func(m member.Message) bool { return m.Verb != member.Append || len(m.Body) < 32 }
		g.peers["b"].only(deaf)
		g.peers["c"].only(deaf)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := a.Lead().Change(ctx, Remove, d.self, birth.Index); err == nil || a.Members().Has(d.self) || d.End() != before {
			t.Fatalf("the change gave %v, and d is at %+v", err, d.End())
		}
		g.peers["b"].hears.Store(nil)
		g.within(5*time.Second, "d is told", func() bool { return !d.Members().Has(d.self) })
	})
}

func TestAMemberThatAloneHasItsRemovalLeadsUntilThatIsCommitted(t *testing.T) {
	inGroup(t, "abcd", "bcd", func(t *testing.T, g *group) {
		// A leader of the first release sent it that entry, and died.
		d := g.peers["d"]
		removal := logEntry{Term: 2, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(configurationOf(g.list[:3]))}
		for _, p := range g.peers {
			req := &appendRequest{Term: 2, PrevIndex: birth.Index, PrevTerm: birth.Term}
			if p == d {
				req.Entries = []logEntry{removal}
			}
			if reply, err := p.onAppend(t.Context(), "a/1", req); !reply.Success {
				t.Fatalf("got %+v, %v", reply, err)
			}
		}
		if l := g.leader(10*time.Second, "bc"); l.Members().Has(d.self) {
			t.Errorf("the members are %v", l.Members())
		}
	})
}

func TestALeaderWhoseDiskIsStuckResignsAndFollowsOnceItIsBack(t *testing.T) {
	inGroup(t, "abc", "abc", func(_ *testing.T, g *group) {
		a := g.settle("a")
		lead := a.Lead()
		a.syncTime.Store(int64(time.Hour))
		lead.Propose([]byte("in doubt"))
		g.leader(3*time.Second, "bc").commit(g, "without a")
		g.within(0, "the lead has ended", func() bool { return lead.Err() != nil })
		a.syncTime.Store(0)
		g.within(5*time.Second, "a catches up", func() bool { return a.has("without a") })
	})
}

func TestALeaderKeepsItsLeaseWhileTheFollowersDisksAreSlow(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		a := g.settle("a")
		lead := a.Lead()
		for _, slow := range []time.Duration{time.Second, 2500 * time.Millisecond} {
			for _, p := range g.peers {
				p.syncTime.Store(int64(slow))
			}
			a.commit(g, slow.String())
			time.Sleep(3 * slow)
		}
		if lead.Err() != nil {
			t.Error("it resigned")
		}
	})
}

func TestALeaderThatHearsNobodyResignsWithinThreeBeats(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		a := g.settle("a")
		lead := a.Lead()
		g.cut("a", "bc")
		if a.CatchUp(t.Context()) == nil {
			t.Error("it confirmed a read")
		}
		g.within(600*time.Millisecond, "it resigns", func() bool { return lead.Err() != nil })
	})
}

func TestAFailedHandOverChangesNothing(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		a := g.settle("a")
		g.peers["b"].only(func(m member.Message) bool { return m.Verb != member.Campaign })
		if a.Lead().HandOver(t.Context(), "b/1") == nil {
			t.Fatal("it succeeded")
		}
		a.commit(g, "afterwards")
	})
}

func TestAMemberThatComesBackGetsItsEntriesAtOnce(t *testing.T) {
	inGroup(t, "abc", "abc", func(_ *testing.T, g *group) {
		a := g.settle("a")
		g.cut("c", "ab")
		a.commit(g, "missed")
		time.Sleep(time.Minute)
		g.net.Heal()
		g.within(time.Second, "c catches up", func() bool { return g.peers["c"].has("missed") })
	})
}

func TestAStoppedNodeAppliesAndAnswersNothingMore(t *testing.T) {
	inGroup(t, "abc", "a", func(t *testing.T, g *group) {
		a := g.peers["a"]
		a.crew.Cancel()
		fsm{a.Node}.Apply(&raft.Log{Index: 40, Term: 2, Data: []byte("after a gap")})
		_, err := a.onVote(t.Context(), "b/1", &voteRequest{Term: 5, Last: birth})
		if a.Applied() != birth.Index || !errors.Is(err, ErrStopped) {
			t.Fatalf("it went on to index %d, and a vote gave %v", a.Applied(), err)
		}
	})
}

func TestAMemberCountsOnlyThoseThatAnswerAsWithinItsReach(t *testing.T) {
	inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
		lead := g.settle("a").Lead()
		for _, deaf := range []bool{false, true} {
			g.peers["c"].only(func(member.Message) bool { return !deaf }) // its alive messages go on
			if enough, err := lead.Reaches("b/1", 3); enough == deaf || err != nil {
				t.Errorf("with c deaf %v: got %v, %v", deaf, enough, err)
			}
		}
	})
}

func TestALeaderResignsOnlyIfItsMessagesTakeOverASecond(t *testing.T) {
	for delay, resigns := range map[time.Duration]bool{700 * time.Millisecond: false, 1300 * time.Millisecond: true} {
		inGroup(t, "abc", "abc", func(t *testing.T, g *group) {
			a := g.settle("a")
			lead := a.Lead()
			for _, name := range []string{"b", "c"} {
				p := g.peers[name]
				p.only(func(m member.Message) bool {
					p.heard(contact{term: lead.Term, leader: a.self, at: time.Now()}) // so that only the leader can end it
					return m.From != a.self || notify.Sleep(t.Context(), delay, nil)
				})
			}
			if time.Sleep(10 * time.Second); (lead.Err() != nil) != resigns || !resigns && a.CatchUp(t.Context()) != nil {
				t.Errorf("with a delay of %v the lead gives %v", delay, lead.Err())
			}
		})
	}
}

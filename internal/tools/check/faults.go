package check

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// maxGrowth is how many peers a cluster may gain. Five become eight, which is
// enough for a second level of splits.
const maxGrowth = 3

// injector carries out a schedule.
type injector struct {
	*cluster
	documents []trial.Document
	web       *http.Client
	maxPeers  int
	// announce puts the start of a fault on the timeline, and returns the
	// function that puts its end there.
	announce func(fault, what string) (end func())
	// losing has room for one token, which a wipe or a departure holds. It
	// also guards emptied.
	losing chan struct{}
	// emptied is a peer that lost its store and kept its ID, until it is known
	// that no group counts on what it was.
	emptied *member
}

// run injects faults until faulting ends, and returns when all are lifted. A
// departure under way goes on while ctx lasts.
func (in *injector) run(ctx, faulting context.Context, turns []turn) {
	var wg sync.WaitGroup
	defer wg.Wait()
	for _, t := range turns {
		if !notify.Sleep(faulting, t.at-in.trial.Now(), nil) {
			return
		}
		random := rand.New(rand.NewPCG(t.seed, 0))
		wg.Go(func() {
			switch t.fault {
			case faultJoin:
				in.join()
			case faultTerm:
				in.term(ctx, faulting, t, random)
			case faultWipe:
				in.whenRedundant(faulting, replicas, func() { in.wipe(faulting, t, random) })
			case faultLeave:
				in.whenRedundant(faulting, replicas+1, func() { in.leave(ctx, random) })
			default:
				e, what := in.effectOf(t.fault, random)
				in.impose(faulting, t, e, what, func() {})
			}
		})
	}
}

// impose keeps an effect for the length of its turn, and calls then as soon as
// it is in force.
func (in *injector) impose(ctx context.Context, t turn, e *effect, what string, then func()) {
	defer in.announce(t.fault, what)()
	in.change(func() { in.effects[e] = true })
	then()
	notify.Sleep(ctx, t.length, nil)
	in.change(func() { delete(in.effects, e) })
}

// victims returns the members in a random order that favours those whose loss
// matters: holders come first, and half of the time the responsible ones.
func (in *injector) victims(random *rand.Rand) (members []*member) {
	aim := random.IntN(2) == 0
	rank := func(m *member) int {
		switch {
		case aim && slices.ContainsFunc(m.groups, func(g api.Group) bool { return g.Responsible == m.id }):
			return 0
		case len(m.groups) > 0:
			return 1
		default:
			return 2
		}
	}
	in.view(func() {
		members = slices.Clone(in.members)
		random.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
		slices.SortStableFunc(members, func(a, b *member) int { return rank(a) - rank(b) })
	})
	return members
}

func (in *injector) effectOf(fault string, random *rand.Rand) (e *effect, what string) {
	variant, lag := random.IntN(4), time.Duration(10+random.IntN(140))*time.Millisecond
	all := in.victims(random)
	few := all[:1]
	if variant == 0 {
		few = all[:2] // which may be a group's majority
	}
	among := func(m *member) bool { return slices.Contains(few, m) }
	switch {
	case fault == faultKill:
		return &effect{down: few}, names(few)
	case fault == faultKillAll:
		return &effect{down: all}, names(all)
	case fault == faultStuckDisk:
		return &effect{stuck: few}, names(few)
	case fault == faultPause:
		return &effect{paused: few}, names(few)
	case fault == faultPartition && variant == 1:
		// Each still reaches all the rest, who disagree about who is alive.
		pair := all[:2]
		return &effect{holds: func(from, to *member) bool { return slices.Contains(pair, from) && slices.Contains(pair, to) }},
			names(all[:1]) + " <-/-> " + names(all[1:2])
	case fault == faultPartition:
		return &effect{holds: func(from, to *member) bool { return among(from) != among(to) }}, names(few) + " <-/-> the rest"
	case fault == faultOneWay && variant%2 == 0:
		return &effect{holds: func(from, to *member) bool { return among(from) && !among(to) }}, names(few) + " -/-> the rest"
	case fault == faultOneWay:
		return &effect{holds: func(from, to *member) bool { return !among(from) && among(to) }}, "the rest -/-> " + names(few)
	}
	if variant == 1 {
		few = all
	}
	lags := map[*member]time.Duration{}
	if e = (&effect{delay: lags}); fault == faultSlowDisk {
		e, lag = &effect{syncDelay: lags}, 3*lag
	}
	for _, m := range few {
		lags[m] = lag
	}
	return e, fmt.Sprint(names(few), " by ", lag)
}

func names(members []*member) string {
	var all []string
	for _, m := range members {
		all = append(all, m.Name)
	}
	slices.Sort(all)
	return strings.Join(all, ", ")
}

func (in *injector) join() {
	in.change(func() {
		if len(in.members) >= in.maxPeers {
			return
		}
		p, err := in.rig.New()
		if err != nil {
			in.trial.Violate(trial.RuleProcesses, "add a peer: %v", err)
			return
		}
		in.announce(faultJoin, p.Name)()
		in.members = append(in.members, &member{Peer: p})
	})
}

// term stops one or two peers gracefully, and requires their processes to end. A
// pause or a stuck disk can put that off until it is lifted.
func (in *injector) term(ctx, faulting context.Context, t turn, random *rand.Rand) {
	count := 1 + random.IntN(4)/3
	few := in.victims(random)
	in.view(func() { few = slices.DeleteFunc(few, func(m *member) bool { return m.leaving }) })
	few = few[:min(count, len(few))]
	in.impose(faulting, t, &effect{stopped: few}, names(few), func() {})
	for _, m := range few {
		if !in.awaitStop(ctx, m) {
			in.trial.Violate(trial.RuleProgress, "%s has not stopped on SIGTERM; see its log", m.Name)
		}
	}
}

// awaitStop reports whether the member has no process that is stopping, or has
// none before ctx ends.
func (in *injector) awaitStop(ctx context.Context, m *member) bool {
	for {
		var stopping bool
		in.change(func() {}) // which notes an exit
		if in.view(func() { stopping = m.stopping }); !stopping || !notify.Sleep(ctx, 100*time.Millisecond, nil) {
			return !stopping
		}
	}
}

// wipe takes a peer's whole directory, so that it returns as another peer, or
// only its store, so that it returns under the same name with no memory.
func (in *injector) wipe(ctx context.Context, t turn, random *rand.Rand) {
	storeOnly := random.IntN(2) == 0
	m, what := in.victims(random)[0], ", its directory"
	if storeOnly {
		in.emptied, what = m, ", its store"
	}
	in.impose(ctx, t, &effect{down: []*member{m}}, m.Name+what, func() {
		var err error
		if storeOnly {
			err = m.WipeStore()
		} else {
			in.view(func() { m.id, err = "", m.Wipe() })
		}
		if err != nil {
			in.trial.Violate(trial.RuleProcesses, "wipe %s: %v", m.Name, err)
		}
	})
}

// leave asks a peer to leave until it has, through refusals and restarts. It is
// never called off: a group might still act on it after the next wipe.
func (in *injector) leave(ctx context.Context, random *rand.Rand) {
	m := in.victims(random)[0]
	defer in.announce(faultLeave, m.Name)()
	in.view(func() { m.leaving = true })
	in.awaitStop(ctx, m) // term judges one that does not stop
	for left := false; !left; in.change(func() { left = m.left }) {
		answer := in.askToLeave(ctx, m)
		if !notify.Sleep(ctx, 100*time.Millisecond, nil) {
			in.trial.Violate(trial.RuleProgress, "%s has not managed to leave: %s", m.Name, answer)
			return
		}
	}
}

func (in *injector) askToLeave(ctx context.Context, m *member) (answer string) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, m.URL()+"/v1/leave", nil)
	if err != nil {
		return err.Error()
	}
	resp, err := in.web.Do(req)
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(io.LimitReader(resp.Body, maxReply)) // the status is enough
	return fmt.Sprintf("%s %s", resp.Status, text)
}

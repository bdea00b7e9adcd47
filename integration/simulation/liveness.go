package simulation

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// The rule of liveness: take any peers that are healthy and soundly linked with each
// other, and include a majority of a group's voters and δ of them. Once that has held
// for the bound, the group has in that time served an update and a linearizable read
// that entered at one of them. The other peers may do anything.
const (
	ruleLiveness = "liveness"

	bound = 10 * time.Second
	// slowBound applies if a member's disk has been slow.
	slowBound = 15 * time.Second

	// proposeTime is the longest that a change of members waits for its place in the log.
	proposeTime = 5 * time.Second

	lookPeriod = 250 * time.Millisecond
	// probeAfter is how long a member is left alone after it has served.
	probeAfter = 4 * time.Second
)

// progress is what the rule needs to know of a group's recent past.
type progress struct {
	since       time.Time
	electorates []electorate
	probes      map[*peer]*probe
}

// electorate is a list of voters, and the last time that it may have been in force.
type electorate struct {
	voters []string
	at     time.Time
}

// probe is the requests to one group that enter at one peer.
type probe struct {
	// writing and reading say that one is under way; wrote and read are when one last succeeded.
	writing, reading bool
	wrote, read      time.Time
	failure          error
}

func newProgress() progress { return progress{since: time.Now(), probes: map[*peer]*probe{}} }

func (g *groupState) noteVoters() {
	now := g.electorates()
	g.progress.electorates = slices.DeleteFunc(g.progress.electorates, func(e electorate) bool {
		return time.Since(e.at) > slowBound || slices.ContainsFunc(now, func(voters []string) bool { return slices.Equal(voters, e.voters) })
	})
	for _, voters := range now {
		g.progress.electorates = append(g.progress.electorates, electorate{voters, time.Now()})
	}
}

// review notes which peers and links are unhealthy now. Called just before each
// fault ends, it misses none, however short.
func (w *world) review() {
	now := time.Now()
	for i, p := range w.peers {
		if !p.healthy() {
			p.unfitAt = now
		}
		if p.slow > 0 {
			p.slowAt = now
		}
		for _, q := range w.peers[:i] {
			if !w.net.Sound(p.id, q.id) {
				w.unsoundAt[[2]*peer{p, q}], w.unsoundAt[[2]*peer{q, p}] = now, now
			}
		}
	}
}

// demandProgress probes every group at its members, and holds it to the rule, until
// ctx ends.
func (r *round) demandProgress(ctx context.Context) {
	var probes sync.WaitGroup
	defer probes.Wait()
	for notify.Sleep(ctx, lookPeriod, nil) {
		for _, pr := range r.processes() {
			r.look(pr, false)
		}
		r.locked(func() {
			r.review()
			for _, g := range r.groups {
				g.noteVoters()
				if doc, ok := r.documentUnder(g.prefix.String()); ok {
					r.sendProbes(ctx, &probes, g, doc)
					r.judgeProgress(g)
				}
			}
		})
	}
}

func (r *round) sendProbes(ctx context.Context, wg *sync.WaitGroup, g *groupState, doc trial.Document) {
	for _, p := range r.peers {
		if g.seats(p.id) == 0 || !p.healthy() {
			continue
		}
		if g.probes[p] == nil {
			g.probes[p] = &probe{}
		}
		pb, via, began := g.probes[p], r.path(p.process), time.Now()
		send := func(busy *bool, last *time.Time, request func(context.Context, trial.Path, trial.Document) error, writes bool) {
			if *busy || time.Since(*last) < probeAfter {
				return
			}
			*busy = true
			wg.Go(func() {
				err := request(ctx, via, doc)
				r.locked(func() {
					if *busy = false; err != nil {
						pb.failure = err
						return
					}
					*last = time.Now()
					// A later entry has committed, so the change has too, or never will.
					if writes && began.Sub(g.changing) > proposeTime {
						g.changing = time.Time{}
					}
				})
			})
		}
		send(&pb.writing, &pb.wrote, r.trial.Update, true)
		send(&pb.reading, &pb.read, r.trial.Read, false)
	}
}

func (r *round) judgeProgress(g *groupState) {
	members := r.peersThat(func(p *peer) bool { return g.seats(p.id) > 0 })
	limit := bound
	if slices.ContainsFunc(members, func(p *peer) bool { return time.Since(p.slowAt) < slowBound }) {
		limit = slowBound
	}
	start := time.Now().Add(-limit)
	// No peer can tell that another has one goroutine asleep, so that is waited out.
	if g.since.After(start) || slices.ContainsFunc(members, func(p *peer) bool { return p.heldAt.After(start) }) {
		return
	}
	fit := slices.DeleteFunc(members, func(p *peer) bool { return p.unfitAt.After(start) || g.probes[p] == nil })
	if len(fit) < len(g.members) && r.quorumAmong(g, nil, fit, start) != nil {
		r.reached[livenessTested]++
	}
	for _, what := range []string{"update", "read"} {
		unserved := slices.DeleteFunc(slices.Clone(fit), func(p *peer) bool {
			return what == "update" && g.probes[p].wrote.After(start) || what == "read" && g.probes[p].read.After(start)
		})
		if quorum := r.quorumAmong(g, nil, unserved, start); quorum != nil {
			r.violate(ruleLiveness, "group %q of %v served no %s at %v, though they have been healthy and linked for %v; %v",
				g.prefix, g.members, what, quorum, limit, g.probes[quorum[0]].failure)
			return
		}
	}
}

// quorumAmong extends chosen from the candidates to peers that have been linked
// with each other since start, and have been enough for the group all that time.
func (r *round) quorumAmong(g *groupState, chosen, candidates []*peer, start time.Time) []*peer {
	enough := len(chosen) > 0
	for _, e := range g.progress.electorates {
		n := 0
		for _, p := range chosen {
			if slices.Contains(e.voters, p.id) {
				n++
			}
		}
		enough = enough && (e.at.Before(start) || n > len(e.voters)/2 && n >= r.settings.AckThreshold)
	}
	if enough {
		return chosen
	}
	for i, p := range candidates {
		linked := slices.DeleteFunc(slices.Clone(candidates[i+1:]), func(q *peer) bool { return r.unsoundAt[[2]*peer{p, q}].After(start) })
		if quorum := r.quorumAmong(g, append(slices.Clip(chosen), p), linked, start); quorum != nil {
			return quorum
		}
	}
	return nil
}

package model

import (
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// run seeks an election while nobody leads, with Raft's timer as the fallback.
func (r *replica) run() {
	h := r.host
	lastLed, tried, timeout := r.node.Now(), r.node.Now(), h.jitter(electionTimeout)
	for !r.dropped {
		r.publishLocally()
		wait := h.untilBeat()
		if !r.leaderless() {
			lastLed = r.node.Now()
		} else if r.seekElection(); r.node.Now()-lastLed < electionTimeout {
			wait = electionPoll
		}
		if r.tenure == nil && r.node.Now()-max(r.contact, tried) > timeout {
			r.leader, tried, timeout = nobody, r.node.Now(), h.jitter(electionTimeout)
			if r.able() {
				r.node.Go(func() { r.campaign(false) })
			}
		}
		r.node.Sleep(wait)
	}
}

func (r *replica) leaderless() bool {
	return r.tenure == nil && (r.leader == nobody || r.host.suspects(r.leader) || r.node.Now()-r.contact > maxQuiet)
}

func (r *replica) able() bool {
	return r.tenure == nil && !r.campaigning && !r.dropped && r.log.votes(r.host.self)
}

func (r *replica) standing() standing {
	return standing{
		term: r.term, last: r.log, leading: r.tenure != nil, leaderless: r.leaderless(), able: r.able(),
		electing: r.leader == nobody && r.node.Now()-r.termSince < electionGrace,
	}
}

// poll sends a message to the other voters, all at once, and hands each reply to
// more until that returns false, all have answered or the time is up. A probe
// skips the voters that are suspected.
func (r *replica) poll(body any, limit time.Duration, more func(from protocol.Peer, reply any) bool) {
	_, probing := body.(probe)
	done, left, over := r.node.NewSignal(), 0, false
	for _, p := range r.log.voters() {
		if p == r.host.self || probing && r.host.suspects(p) {
			continue
		}
		left++
		r.node.Go(func() {
			reply := r.call(p, body)
			if left--; !over && (reply != nil && !more(p, reply) || left == 0) {
				over = true
				done.Fire()
			}
		})
	}
	if left > 0 {
		done.Wait(limit)
	}
	over = true
}

func (r *replica) quorum() int { return len(r.log.voters())/2 + 1 }

// seekElection campaigns if a majority is leaderless, and this is the closest
// of those whose logs are the most up to date.
func (r *replica) seekElection() {
	mine := r.standing()
	if !mine.able || mine.electing {
		return
	}
	leaderless, best := 1, true
	r.poll(probe{}, beat, func(from protocol.Peer, reply any) bool {
		switch theirs := reply.(standing); {
		case theirs.leading || theirs.electing:
			best = false
		case theirs.leaderless:
			order := theirs.last.compare(mine.last)
			best = order < 0 || order == 0 && (!theirs.able || r.host.self^r.anchor < from^r.anchor)
			leaderless++
		}
		return best
	})
	if best && leaderless >= r.quorum() && r.leaderless() && r.term == mine.term {
		r.node.Go(func() { r.campaign(true) })
	}
}

// campaign stands for the next term. Only an urgent one skips the pre-vote.
func (r *replica) campaign(urgent bool) {
	if !r.able() {
		return
	}
	term := r.term + 1
	r.campaigning = true
	if urgent || r.canvass(requestVote{term: term, last: r.log, pre: true}) && r.campaigning && r.term == term-1 {
		r.observe(term)
		r.votedFor, r.campaigning = r.host.self, true
		if r.canvass(requestVote{term: term, last: r.log, urgent: urgent}) && r.campaigning && r.term == term {
			r.lead()
		}
	}
	if r.term <= term {
		r.campaigning = false
	}
}

func (r *replica) canvass(m requestVote) bool {
	missing := r.quorum() - 1
	if missing > 0 {
		r.poll(m, electionTimeout, func(_ protocol.Peer, reply any) bool {
			v := reply.(vote)
			if v.granted {
				missing--
			} else {
				r.observe(v.term)
			}
			return missing > 0
		})
	}
	return missing == 0
}

func (r *replica) onVote(from protocol.Peer, m requestVote) vote {
	if m.term < r.term || r.leader != nobody && r.leader != from && !m.urgent {
		return vote{term: r.term}
	}
	upToDate := m.last.compare(r.log) >= 0
	if m.pre {
		return vote{r.term, upToDate}
	}
	if r.observe(m.term); !upToDate || r.votedFor != nobody && r.votedFor != from {
		return vote{term: r.term}
	}
	r.votedFor, r.contact = from, r.node.Now()
	return vote{r.term, true}
}

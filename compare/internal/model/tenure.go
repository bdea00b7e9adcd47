package model

import (
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
)

// maxAppend is the number of entries in one message.
const maxAppend = 32

// tenure is a replica's time as the responsible peer.
type tenure struct {
	*replica
	// first is its first entry. It serves nothing until that is applied.
	first     *entry
	followers []*follower
	outcomes  map[*entry]*outcome
	// wanted is the last entry that a request waits for. Sending up to there is
	// foreground work.
	wanted uint64
	// paused holds up updates during a hand-over.
	paused bool
	// announcing says that a commit waits for the next beat.
	announcing bool

	// candidates are the peers nearest the anchor, and met those of them that a
	// lookup has connected this peer to.
	candidates, met []protocol.Peer
	overlaySize     int
}

type follower struct {
	peer protocol.Peer
	// match is the last entry that it is known to hold, and told the highest
	// commit index that it was sent.
	match, next, told uint64
	contact           time.Duration
	// absent says that it has no replica, and gone that it is no longer sent to.
	absent, gone bool
	// watched is from its last reply, and askedUntil a beat after its last read.
	watched    bool
	askedUntil time.Duration
	work       news
}

func (r *replica) lead() {
	t := &tenure{replica: r, first: r.log, outcomes: map[*entry]*outcome{}}
	r.tenure, r.leader, r.campaigning = t, r.host.self, false
	t.regroup()
	if r.settled {
		for _, f := range t.followers {
			f.match, f.told = r.log.index, r.log.index
		}
	} else {
		t.first = r.log.next(r.term)
		t.append(t.first)
	}
	r.publishLocally()
	published := r.settled
	r.node.Background(t.steward)
	r.node.Background(func() { t.publish(published) })
}

func (t *tenure) current() bool     { return t.tenure == t }
func (t *tenure) established() bool { return t.applied.index >= t.first.index }

func (t *tenure) follower(p protocol.Peer) *follower {
	for _, f := range t.followers {
		if f.peer == p {
			return f
		}
	}
	return nil
}

// regroup makes the followers those of the latest members.
func (t *tenure) regroup() {
	t.followers = slices.DeleteFunc(t.followers, func(f *follower) bool {
		f.gone = !t.log.has(f.peer)
		f.work.fire()
		return f.gone
	})
	for _, m := range t.log.members {
		if m.peer != t.host.self && t.follower(m.peer) == nil {
			f := &follower{peer: m.peer, next: t.log.index + 1, contact: t.node.Now()}
			t.followers = append(t.followers, f)
			t.node.Background(func() { t.replicate(f) })
			t.node.Background(func() { t.heartbeat(f) })
		}
	}
}

func (t *tenure) append(e *entry) {
	t.log = e
	t.regroup()
	t.advance()
}

// advance commits what a majority holds.
func (t *tenure) advance() {
	var held []uint64
	for _, p := range t.log.voters() {
		if p == t.host.self {
			held = append(held, t.log.index)
		} else {
			held = append(held, t.follower(p).match)
		}
	}
	slices.Sort(held)
	if index := held[(len(held)-1)/2]; index >= t.first.index {
		t.commit(index)
	}
	t.announce(false)
}

// announce tells of a commit those that have the whole log: at once if they have
// readers, and otherwise at the next beat, unless an append has told them by then.
func (t *tenure) announce(toAll bool) {
	for _, f := range t.followers {
		switch {
		case f.match != t.log.index || f.told >= t.applied.index:
		case toAll || f.watched || t.node.Now() < f.askedUntil:
			notice := envelope{t.anchor, appendEntries{term: t.term, commit: t.applied.index, prev: t.log, last: t.log}}
			t.node.GoAs(f.told < t.wanted, func() { t.node.Send(f.peer, notice) })
			f.told = t.applied.index
		case !t.announcing:
			t.announcing = true
			t.node.Background(func() {
				t.node.Sleep(t.host.untilBeat())
				if t.announcing = false; t.current() {
					t.announce(true)
				}
			})
		}
	}
}

// remind repeats the commit index to a member that has not applied it.
func (t *tenure) remind(p protocol.Peer, applied uint64) {
	if f := t.follower(p); f != nil {
		f.told, f.askedUntil = min(f.told, applied), t.node.Now()+beat
		t.announce(false)
	}
}

func (t *tenure) heartbeat(f *follower) {
	for t.node.Sleep(t.host.jitter(electionTimeout / 10)); t.current() && !f.gone; t.node.Sleep(t.host.jitter(electionTimeout / 10)) {
		if reply, ok := t.call(f.peer, appendEntries{term: t.term}).(appended); ok {
			f.contact = t.node.Now()
			t.observe(reply.term)
		}
	}
}

// replicate keeps one append in flight to a follower while it lacks entries, and
// otherwise sends an empty one now and then.
func (t *tenure) replicate(f *follower) {
	const shortest = 10 * time.Millisecond
	for pause := shortest; ; {
		f.work.until(t.node, t.node.Now()+t.host.jitter(commitTimeout), func() bool { return f.match < t.log.index || f.gone })
		if !t.current() || f.gone {
			return
		}
		done, answered := t.node.NewSignal(), false
		t.node.GoAs(f.match < t.wanted && !f.absent && pause == shortest, func() {
			answered = t.current() && t.send(f)
			done.Fire()
		})
		if done.Wait(time.Hour); answered {
			pause = shortest
		} else {
			t.node.Sleep(pause)
			pause = min(2*pause, time.Second)
		}
	}
}

func (t *tenure) send(f *follower) (answered bool) {
	m := appendEntries{term: t.term, last: t.applied}
	if !f.absent {
		m.last = t.log.at(f.next - 1 + maxAppend)
		m.prev = m.last.at(f.next - 1)
	}
	m.commit = min(t.applied.index, m.last.index)
	got, err := t.node.Call(f.peer, envelope{t.anchor, m})
	reply, ok := got.(appended)
	if err != nil || !ok {
		wasAbsent := f.absent
		f.absent = err == nil
		return f.absent && !wasAbsent
	}
	if t.observe(reply.term); !t.current() || f.gone {
		return true
	}
	f.contact, f.absent = t.node.Now(), false
	if reply.success {
		f.match, f.next, f.told, f.watched = m.last.index, m.last.index+1, m.commit, reply.watched
		t.advance()
		t.changed.fire()
	} else {
		f.next = max(min(f.next-1, reply.lastIndex+1), 2)
	}
	return true
}

// await waits until an entry is applied, and reports whether it was in time.
func (t *tenure) await(e *entry, deadline time.Duration) bool {
	t.changed.until(t.node, deadline, func() bool { return !t.current() || t.applied.index >= e.index })
	return t.applied.holds(e)
}

// short reports whether too few voters answer for an update to be acknowledged.
func (t *tenure) short() bool {
	return len(slices.DeleteFunc(t.log.voters(), t.host.suspects)) < t.quorum()
}

func (t *tenure) write(c *command, deadline time.Duration) answer {
	t.changed.until(t.node, deadline, func() bool { return !t.current() || t.established() && !t.paused })
	if !t.current() || !t.established() || t.paused || t.short() {
		return answer{}
	}
	e, result := t.log.next(t.term), outcome{}
	e.command, t.outcomes[e], t.wanted = c, &result, e.index
	defer delete(t.outcomes, e)
	t.append(e)
	if !t.await(e, deadline) || result == (outcome{}) {
		return answer{unknown: true}
	}
	return answer{final: !result.outside, value: protocol.Value{Version: result.timestamp}}
}

// confirm returns the commit index, once a majority has shown that no later
// term had begun.
func (t *tenure) confirm(deadline time.Duration) (index uint64, ok bool) {
	if !t.await(t.first, deadline) || !t.current() {
		return 0, false
	}
	index, term, missing := t.applied.index, t.term, t.quorum()-1
	if missing > 0 {
		t.poll(probe{}, confirmTimeout, func(_ protocol.Peer, reply any) bool {
			if reply.(standing).term <= term {
				missing--
			}
			return missing > 0
		})
	}
	return index, missing == 0
}

// leased reports whether a majority has answered lately. Raft steps down if not.
func (t *tenure) leased() bool {
	heard := 1
	for _, f := range t.followers {
		if t.log.votes(f.peer) && t.node.Now()-f.contact <= electionTimeout {
			heard++
		}
	}
	return heard >= t.quorum()
}

package consensus

import (
	"math"
	"time"

	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/internal/notify"
)

// maxIdle is how long the log is kept for a member that makes no progress.
const maxIdle = 30 * time.Second

// follower is what the responsible peer knows of another member. Raft keeps the
// same to itself, so the transport notes it as replies pass.
type follower struct {
	// match is the last entry that the member is known to have on its disk.
	match Position
	// told is the highest commit index that it was sent.
	told uint64
	// watched says that it has watchers or readers waiting for commits.
	watched bool
	// asked is when it last asked for a read, which its next reply may not show.
	asked time.Time
	// needs is the entry from which it will go on.
	needs uint64
	// active is when it last made progress, and replied when the last message that
	// it has answered was sent.
	active, replied time.Time
}

// with reads or changes what is known of a member.
func (l *Lead) with(id member.ID, use func(*follower)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.followers[id] == nil {
		l.followers[id] = &follower{needs: math.MaxUint64, active: time.Now(), replied: time.Now()}
	}
	use(l.followers[id])
}

func (l *Lead) forget(id member.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.followers, id)
}

// matched notes an acknowledgement, and reports whether no other member is as far.
func (l *Lead) matched(id member.ID, match Position, told uint64, watched bool) (first bool) {
	l.with(id, func(f *follower) {
		first = true
		for _, other := range l.followers {
			first = first && other.match.Index < match.Index
		}
		f.match, f.told, f.needs, f.active, f.watched = match, told, match.Index, time.Now(), watched
	})
	l.changed.Fire()
	return first
}

// Match returns the last index that a member is known to have.
func (l *Lead) Match(id member.ID) (index uint64) {
	if id == l.node.self {
		return l.node.End().Index
	}
	l.with(id, func(f *follower) { index = f.match.Index })
	return index
}

// Lag returns the number of committed entries that a member is not known to have.
func (l *Lead) Lag(id member.ID) uint64 {
	commit := l.node.raft.CommitIndex()
	return commit - min(commit, l.Match(id))
}

// Stalled returns the time for which a member has made no progress.
func (l *Lead) Stalled(id member.ID) (d time.Duration) {
	l.with(id, func(f *follower) { d = time.Since(f.active) })
	return d
}

// Hears reports whether a member is not suspected, and answers within about half
// the lease. Its alive messages do not show that anything reaches it, and a responsible
// peer with slower links could commit, but confirm few reads in time.
func (l *Lead) Hears(id member.ID) (answers bool) {
	if id == l.node.self {
		return true
	}
	l.with(id, func(f *follower) { answers = time.Since(f.replied) < lease })
	return answers && !l.node.lost(id)
}

// needed returns the lowest index, up to limit, that an active member needs.
func (l *Lead) needed(limit uint64) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, f := range l.followers {
		if time.Since(f.active) < maxIdle && !l.node.lost(id) {
			limit = min(limit, f.needs)
		}
	}
	return limit
}

// announceCommit tells the members that have the whole log how far it is
// committed, so that their watchers and readers need not wait for the next
// append. The others learn it from the append that is on its way. A member
// where nobody is waiting is told only at the next beat, with toAll.
//
// The notice is an ordinary append without entries, anchored at an entry that
// the member holds. A heartbeat has no such anchor and must carry no commit.
func (l *Lead) announceCommit(toAll bool) {
	n := l.node
	commit, end := n.raft.CommitIndex(), n.End()
	// Read in a later term, the commit index could be that of another log.
	if !l.holds() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, f := range l.followers {
		if f.match == end && f.told < commit && (toAll || f.watched || time.Since(f.asked) < notify.Beat) {
			f.told = commit
			notice := appendRequest{Term: l.Term, PrevIndex: end.Index, PrevTerm: end.Term, Commit: commit}
			n.cfg.Line.Bulk.Notify(id.Peer(), n.cfg.Line.Seal(member.Append, id, &notice, 0))
		}
	}
}

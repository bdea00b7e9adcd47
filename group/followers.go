package group

import (
	"math"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
)

// followers is what the responsible peer knows of the other members' logs.
// Raft keeps the same to itself, so the transport notes it as replies pass.
type followers struct {
	changed notify.Signal

	mu   sync.Mutex
	term uint64
	all  map[memberID]*follower
}

type follower struct {
	// match is the last entry that the member is known to have on its disk.
	match position
	// told is the highest commit index that it was sent.
	told uint64
	// watched says that it has watchers or readers waiting for commits.
	watched bool
	// asked is when it last asked for a read, which its next reply may not show.
	asked time.Time
	// needs is the entry from which it will go on, and active is when it last
	// made progress. The log is kept for it while it does.
	needs  uint64
	active time.Time
}

// update changes a member's entry, unless the term has passed.
func (fs *followers) update(term uint64, id memberID, change func(*follower)) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if term > fs.term {
		fs.term, fs.all = term, map[memberID]*follower{}
	}
	if term < fs.term {
		return
	}
	if fs.all[id] == nil {
		fs.all[id] = &follower{needs: math.MaxUint64, active: time.Now()}
	}
	change(fs.all[id])
}

// matched notes an acknowledgement, and reports whether no other member is as far.
func (fs *followers) matched(term uint64, id memberID, match position, told uint64, watched bool) (first bool) {
	fs.update(term, id, func(f *follower) {
		first = true
		for _, other := range fs.all {
			first = first && other.match.Index < match.Index
		}
		f.match, f.told, f.needs, f.active, f.watched = match, told, match.Index, time.Now(), watched
	})
	fs.changed.Fire()
	return first
}

func (fs *followers) match(term uint64, id memberID) uint64 {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.all[id]; f != nil && term == fs.term {
		return f.match.Index
	}
	return 0
}

// stalled returns the time for which a member has made no progress.
func (fs *followers) stalled(term uint64, id memberID) (d time.Duration) {
	fs.update(term, id, func(f *follower) { d = time.Since(f.active) })
	return d
}

func (fs *followers) forget(id memberID) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.all, id)
}

// needed returns the lowest index, up to limit, that an active member needs.
func (fs *followers) needed(limit uint64, suspects func(peer string) bool) uint64 {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	for id, f := range fs.all {
		if time.Since(f.active) < streamTimeout && !suspects(id.peer()) {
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
func (r *replica) announceCommit(term uint64, toAll bool) {
	commit, end := r.raft.CommitIndex(), r.log.end()
	// Read in a later term, the commit index could be that of another log.
	if !r.leads(term) {
		return
	}
	fs := &r.followers
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.term != term {
		return
	}
	for id, f := range fs.all {
		if f.match == end && f.told < commit && (toAll || f.watched || time.Since(f.asked) < beat) {
			f.told = commit
			notice := appendRequest{Term: term, PrevIndex: end.Index, PrevTerm: end.Term, Commit: commit}
			r.host.bulk.Notify(id.peer(), r.seal(verbAppend, id, &notice, 0))
		}
	}
}

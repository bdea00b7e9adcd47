// Package update checks, subtracts, unites and compacts Yjs updates in the v1
// encoding. It treats an update as two sets, of structs and of deletions, and
// never builds the document: it knows nothing of where a struct ends up, nor of
// rooms or logs. Content passes through byte for byte.
package update

import (
	"maps"
	"slices"

	"github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"
)

// Update is anything from a keystroke to a whole document. Its clocks may have
// gaps. The zero value is empty. It is not safe for concurrent use.
//
// Only an Update that began as the zero value owns its memory and may be added
// to. Any other shares that of its source, and is valid until the source changes.
type Update struct {
	tracks map[uint64]*track
	size   int
}

// Size estimates the memory that u takes, and exceeds the length of its encoding.
func (u *Update) Size() int { return updateSize + u.size }

// Empty reports whether u has neither structs nor deletions.
func (u *Update) Empty() bool { return len(u.tracks) == 0 }

// Inserts reports whether u has any struct.
func (u *Update) Inserts() bool {
	for _, t := range u.tracks {
		if len(t.runs) > 0 {
			return true
		}
	}
	return false
}

// change lets edit alter or replace a client's track, and keeps the accounts.
func (u *Update) change(client uint64, edit func(*track) *track) {
	t := u.tracks[client]
	if t == nil {
		t = new(track)
	} else {
		u.size -= t.size()
	}
	if t = edit(t); len(t.runs) == 0 && len(t.deleted) == 0 {
		return // no edit empties a track, so this is a new one
	}
	if u.tracks == nil {
		u.tracks = make(map[uint64]*track)
	}
	u.tracks[client] = t
	u.size += t.size()
}

// Without returns the structs and deletions of u that known lacks.
func (u *Update) Without(known *Update) *Update {
	rest := new(Update)
	for client, t := range u.tracks {
		if k := known.tracks[client]; k != nil {
			t = t.without(client, k)
		}
		rest.change(client, func(*track) *track { return t })
	}
	return rest
}

// Add copies in what u lacks of more. Where both have a clock, u's struct stays.
func (u *Update) Add(more *Update) {
	for client, news := range more.Without(u).tracks {
		u.change(client, func(t *track) *track {
			t.add(news)
			return t
		})
	}
}

// Compact drops deleted content and joins structs, as a Y.Doc does. The
// document that u gives stays the same.
func (u *Update) Compact() {
	for client, t := range u.tracks {
		if !t.compacted {
			u.change(client, func(t *track) *track { return t.compact(client) })
		}
	}
}

// StateVector returns u's encoded state vector. It stops at each client's
// first gap, so that whoever has the missing structs sends them.
func (u *Update) StateVector() []byte {
	clients := u.clients(func(t *track) bool { return t.reach() > 0 })
	vector := lib0.AppendUint(nil, uint64(len(clients)))
	for _, client := range clients {
		vector = lib0.AppendUint(lib0.AppendUint(vector, client), u.tracks[client].reach())
	}
	return vector
}

// Since returns the structs beyond an encoded state vector, and all deletions,
// of which a state vector says nothing.
func (u *Update) Since(vector []byte) (*Update, error) {
	known := Update{tracks: make(map[uint64]*track)}
	r := lib0.Reader{Rest: vector}
	for n := r.Count(); n > 0 && r.Err == nil; n-- {
		if client, clock := r.Uint(), r.Uint(); u.tracks[client] != nil && clock > 0 {
			known.tracks[client] = &track{runs: []run{{span: span{0, clock}}}}
		}
	}
	if err := r.End(); err != nil {
		return nil, err
	}
	return u.Without(&known), nil
}

// clients returns those whose track passes keep, in descending order as Yjs
// writes them.
func (u *Update) clients(keep func(*track) bool) []uint64 {
	clients := slices.DeleteFunc(slices.Sorted(maps.Keys(u.tracks)), func(client uint64) bool { return !keep(u.tracks[client]) })
	slices.Reverse(clients)
	return clients
}

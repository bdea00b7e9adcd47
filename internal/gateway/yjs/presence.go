package yjs

import (
	"bytes"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"
)

const (
	// presenceLife is the protocol's: clients renew their state in half of it.
	presenceLife = 30 * time.Second
	// maxPresence bounds the states of one room, each counted with stateSize more.
	maxPresence = 8 << 20
	stateSize   = 128
	// maxState lets any one state fit a signal.
	maxState = api.MaxSignal - stateSize
)

var null = []byte("null")

// state is what one Yjs client says of itself, at a clock of its own.
type state struct {
	client, clock uint64
	// json is nil once the client has gone.
	json []byte
}

func (s state) size() int { return stateSize + len(s.json) }

// supersedes is the protocol's rule. A departure wins a tie, so that others can
// announce it without using up a clock of the client's.
func (s state) supersedes(old state) bool {
	return s.clock > old.clock || s.clock == old.clock && s.json == nil && old.json != nil
}

// readStates reads the rest of an awareness message.
func readStates(message *lib0.Reader) ([]state, error) {
	r := lib0.Reader{Rest: message.Bytes()}
	if err := message.End(); err != nil {
		return nil, malformed("message", err)
	}
	var states []state
	for n, size := r.Count(), 0; n > 0 && r.Err == nil; n-- {
		s := state{r.Uint(), r.Uint(), r.JSON()}
		if bytes.Equal(bytes.TrimSpace(s.json), null) {
			s.json = nil
		}
		if size += s.size(); len(s.json) > maxState || size > maxPresence {
			return nil, api.Errorf(api.TooLarge, "an awareness state may have %d bytes, and a message %d MiB; send less", maxState, maxPresence>>20)
		}
		states = append(states, s)
	}
	if err := r.End(); err != nil {
		return nil, malformed("awareness update", err)
	}
	return states, nil
}

func awarenessMessage(states []state) []byte {
	payload := lib0.AppendUint(nil, uint64(len(states)))
	for _, s := range states {
		if s.json == nil {
			s.json = null
		}
		payload = lib0.AppendBytes(lib0.AppendUint(lib0.AppendUint(payload, s.client), s.clock), s.json)
	}
	return lib0.AppendBytes([]byte{messageAwareness}, payload)
}

// presence is the latest state of each client of a room, at any peer. It keeps a
// departure for a while, so that a late copy of the state cannot undo it.
type presence struct {
	entries map[uint64]*entry
	size    int
	// unsent names the clients whose entry the other peers must be told. Only the
	// latest is sent, so a slow group costs no memory.
	unsent map[uint64]struct{}
}

type entry struct {
	state
	// owner is the member that the state came from, if that is at this peer.
	owner   *member
	expires time.Time
}

func newPresence() presence {
	return presence{entries: make(map[uint64]*entry), unsent: make(map[uint64]struct{})}
}

func (p *presence) set(s state, owner *member) {
	if old := p.entries[s.client]; old != nil {
		p.size -= old.size()
	}
	if s.json = bytes.Clone(s.json); s.json == nil {
		owner = nil
	}
	p.entries[s.client] = &entry{s, owner, time.Now().Add(presenceLife)}
	p.size += s.size()
}

// merge takes in states from a member, or from a signal if that is nil. It
// returns those that were news. Providers send back all that they are told, so
// most are not.
//
// It also returns the departures that states tried to undo. A client that comes
// back repeats its last clock, which everyone ignores. Once told that it is
// thought gone, it takes a higher one.
func (p *presence) merge(states []state, from *member) (news, departures []state) {
	for _, s := range states {
		old, growth := p.entries[s.client], s.size()
		if old != nil {
			growth -= old.size()
		}
		switch {
		case old != nil && !s.supersedes(old.state):
			if old.json == nil && s.json != nil {
				departures = append(departures, old.state)
			}
		case p.size+growth <= maxPresence:
			p.set(s, from)
			news = append(news, s)
		}
	}
	return news, departures
}

// claim makes m the owner of a state that came through another connection
// before, which may never be closed because its peer has failed.
func (p *presence) claim(s state, m *member) {
	if e := p.entries[s.client]; e != nil && e.json != nil && e.clock == s.clock {
		e.owner = m
	}
}

func (p *presence) send(states []state) {
	for _, s := range states {
		p.unsent[s.client] = struct{}{}
	}
}

// withdraw returns the departures of the clients behind m.
func (p *presence) withdraw(m *member) (departures []state) {
	for _, e := range p.entries {
		if e.owner == m {
			departures = append(departures, state{client: e.client, clock: e.clock})
			p.set(departures[len(departures)-1], nil)
		}
	}
	p.send(departures)
	return departures
}

// expire returns the departures of the clients that have not renewed their state.
// Every peer finds those by itself.
func (p *presence) expire() (departures []state) {
	now := time.Now()
	for client, e := range p.entries {
		switch {
		case now.Before(e.expires):
		case e.json != nil:
			departures = append(departures, state{client: client, clock: e.clock})
			p.set(departures[len(departures)-1], nil)
		default:
			p.size -= e.size()
			delete(p.entries, client)
			delete(p.unsent, client)
		}
	}
	return departures
}

func (p *presence) present() (states []state) {
	for _, e := range p.entries {
		if e.json != nil {
			states = append(states, e.state)
		}
	}
	return states
}

// sendOwn has the states of this peer's members sent again.
func (p *presence) sendOwn() {
	for client, e := range p.entries {
		if e.owner != nil {
			p.unsent[client] = struct{}{}
		}
	}
}

// takeUnsent returns as many unsent states as fit a signal.
func (p *presence) takeUnsent() (states []state) {
	size := 0
	for client := range p.unsent {
		if e := p.entries[client]; e != nil {
			if size += e.size(); size > api.MaxSignal {
				break
			}
			states = append(states, e.state)
		}
		delete(p.unsent, client)
	}
	return states
}

package yjs

import (
	"context"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/yjs/lib0"
	"github.com/ctrm-project/ctrm/internal/notify"
)

const (
	expiryPeriod = presenceLife / 10
	// signalPause follows a signal that failed.
	signalPause = 250 * time.Millisecond
)

// tell takes in the rest of an awareness message from a writer.
func (m *member) tell(message *lib0.Reader) error {
	states, err := readStates(message)
	if err != nil {
		return err
	}
	// A provider's first awareness message is about itself.
	itself := !m.introduced && len(states) == 1
	m.introduced = true
	if departures := m.room.tell(m, states, itself); len(departures) > 0 {
		return m.reply(awarenessMessage(departures))
	}
	return nil
}

func (r *room) tell(m *member, states []state, itself bool) (departures []state) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, joined := r.members[m]; !joined { // so nothing would withdraw the states
		return nil
	}
	if itself {
		r.presence.claim(states[0], m)
	}
	news, departures := r.presence.merge(states, m)
	r.presence.send(news)
	r.publish(news)
	return departures
}

// hear takes in a signal, which may be this peer's own. Others can use the
// document's signals too, so one that makes no sense is ignored.
func (r *room) hear(signal []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch message := (lib0.Reader{Rest: signal}); message.Uint() {
	case messageQuery:
		r.presence.sendOwn()
		r.publish(nil)
	case messageAwareness:
		if states, err := readStates(&message); err == nil {
			news, departures := r.presence.merge(states, nil)
			r.presence.send(departures)
			r.publish(news)
		}
	}
}

// publish follows every change of presence. The caller holds r.mu.
func (r *room) publish(news []state) {
	if len(r.presence.unsent) > 0 {
		notify.Poke(r.signalsDue)
	}
	if len(news) == 0 {
		return
	}
	if r.broadcast(awarenessMessage(news)); !r.charge() {
		r.fail(errNoMemory)
	}
}

func (r *room) present() []state {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.presence.present()
}

// query has the other peers asked who is present. The room's watch must have
// begun, or it would miss the answers.
func (r *room) query() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.mustQuery = true
	notify.Poke(r.signalsDue)
}

// announce sends the room's signals and expires states, until the room is vacant
// and the last departures have been tried.
func (r *room) announce(ctx context.Context) {
	expiry := time.NewTicker(expiryPeriod)
	defer expiry.Stop()
	for vacant := false; !vacant; {
		select {
		case <-r.signalsDue:
		case <-r.vacant:
			vacant = true
		case <-expiry.C:
			r.mu.Lock()
			r.publish(r.presence.expire())
			r.mu.Unlock()
		}
		more, err := r.signal(ctx)
		for vacant && more && err == nil {
			more, err = r.signal(ctx)
		}
		if err != nil && !vacant {
			notify.Sleep(ctx, signalPause, r.vacant)
		}
		if more {
			notify.Poke(r.signalsDue)
		}
	}
}

// signal sends one signal, if one is due, and reports whether more may be. What
// fails stays due until it is replaced or expires.
func (r *room) signal(ctx context.Context) (more bool, err error) {
	r.mu.Lock()
	var states []state
	query, data := r.mustQuery && r.ctx.Err() == nil, queryMessage
	if r.mustQuery = false; !query {
		states = r.presence.takeUnsent()
		data = awarenessMessage(states)
	}
	r.mu.Unlock()
	if !query && len(states) == 0 {
		return false, nil
	}
	if _, err = r.cfg.Service.Do(ctx, &api.Request{Op: api.OpSignal, Name: r.name, Data: data}); err != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.mustQuery = r.mustQuery || query
		r.presence.send(states)
	}
	return true, err
}

package group

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	aliveService = "alive"
	// beat is the period of alive messages and of all housekeeping.
	beat = 200 * time.Millisecond
)

// untilBeat returns the time to the next beat. All loops share the beats, so an
// idle process wakes once for all of them.
func untilBeat() time.Duration { return beat - time.Duration(time.Now().UnixNano())%beat }

func sleepBeats(ctx context.Context, n int) bool {
	return notify.Sleep(ctx, time.Duration(n-1)*beat+untilBeat(), nil)
}

// alive is the message that a peer sends at every beat to those who watch it.
type alive struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Life string
	// Leaving asks groups to replace the peer. Stopping only asks them not to
	// give it anything new, because it is about to exit and may be back.
	Leaving, Stopping bool
	// Full says that its disk is nearly full.
	Full bool
	// Damaged says that its store is, and that it will rebuild when it can.
	Damaged bool
	// Profile comes with the first message, and then whenever it is renewed.
	Profile *placement.Profile
}

// fit reports whether others should come to depend on the peer.
func (a alive) fit() bool { return !a.Stopping && !a.Damaged }

// health is what is known of a watched peer. Life is empty until it is heard.
type health struct {
	alive
	failure.Verdict
}

// willing reports whether the peer is live and would take a replica.
func (h health) willing() bool {
	return h.Life != "" && !h.Suspected && !h.Leaving && h.fit() && !h.Full
}

// monitor feeds the failure detector. It holds one stream to each peer that
// matters to any local group, on which that peer sends alive messages. The end
// of the stream is a broken link.
type monitor struct {
	host     *Host
	detector *failure.Detector
	// changed fires when a verdict or a peer's message changes.
	changed    notify.Signal
	ownChanged notify.Signal
	profile    atomic.Pointer[placement.Profile]

	mu      sync.RWMutex
	mine    alive
	watched map[string]*watch
}

type watch struct {
	stop      context.CancelFunc
	last      alive
	suspected bool
}

func (m *monitor) own() alive {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.mine
}

func (m *monitor) announce(change func(*alive)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	before := m.mine
	if change(&m.mine); m.mine != before {
		m.ownChanged.Fire()
		m.changed.Fire()
	}
}

func (m *monitor) sendAlive(_ string, stream *frames) {
	var sent *placement.Profile
	for {
		news, message := m.ownChanged.Next(), m.own()
		if profile := m.profile.Load(); profile != sent {
			message.Profile, sent = profile, profile
		}
		if stream.write(wire.Marshal(&message)) != nil || !notify.Sleep(m.host.ctx, untilBeat(), news) {
			return
		}
	}
}

// health returns what is known of a peer: nothing, if it is not watched.
func (m *monitor) health(peer string) health {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if peer == m.host.self.peer() {
		own := health{alive: m.mine}
		own.Profile = m.profile.Load()
		return own
	}
	if w := m.watched[peer]; w != nil {
		return health{w.last, m.detector.Judge(peer)}
	}
	return health{}
}

// Suspects reports whether the failure detector watches the peer and takes it
// for failed.
func (h *Host) Suspects(peer string) bool { return h.monitor.health(peer).Suspected }

// watch sets the watched peers and renews the verdicts. It runs at every beat,
// which also keeps the detector's time.
func (m *monitor) watch(peers map[string]bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for peer, w := range m.watched {
		if peers[peer] {
			m.judge(peer, w)
			continue
		}
		w.stop()
		delete(m.watched, peer)
		m.detector.Forget(peer)
		m.host.metrics.Suspicion.DeleteLabelValues(peer)
	}
	for peer := range peers {
		if m.watched[peer] == nil && peer != m.host.self.peer() {
			ctx, stop := context.WithCancel(m.host.ctx)
			w := &watch{stop: stop}
			m.watched[peer] = w
			m.host.wg.Go(func() { m.listen(ctx, peer, w) })
		}
	}
}

func (m *monitor) listen(ctx context.Context, peer string, w *watch) {
	// note passes on a message, or a broken link for nil.
	note := func(message *alive) {
		m.mu.Lock()
		defer m.mu.Unlock()
		switch {
		case ctx.Err() != nil:
			return
		case message == nil:
			m.detector.Broken(peer)
		default:
			m.detector.Alive(peer)
			// The profiles of the watched peers are this one's availability table.
			// They change all the time, and can wait for the next beat.
			told := message.Profile
			if message.Profile = w.last.Profile; w.last != *message {
				w.last = *message
				m.changed.Fire()
			}
			if told != nil {
				w.last.Profile = placement.Heard(w.last.Profile, *told)
			}
		}
		m.judge(peer, w)
	}
	const firstPause = 10 * time.Millisecond
	for pause := firstPause; ; pause = min(2*pause, beat) {
		if stream, err := dialFrames(ctx, m.host.overlay, peer, aliveService); err == nil {
			for message := (alive{}); stream.decode(&message) == nil; message, pause = (alive{}), firstPause {
				note(&message)
			}
			stream.close()
		}
		note(nil)
		if !notify.Sleep(ctx, pause, nil) {
			return
		}
	}
}

// judge reports a change of verdict. The caller holds m.mu.
func (m *monitor) judge(peer string, w *watch) {
	v := m.detector.Judge(peer)
	m.host.metrics.Suspicion.WithLabelValues(peer).Set(v.Level)
	if v.Suspected == w.suspected {
		return
	}
	w.suspected = v.Suspected
	m.changed.Fire()
	if v.Suspected {
		m.host.metrics.Suspicions.Inc()
		m.host.logger.Warn("a peer is not answering", zap.String("peer", peer))
	} else {
		m.host.logger.Info("a peer is answering again", zap.String("peer", peer))
	}
}

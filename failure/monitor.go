package failure

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const aliveService = "alive"

// Monitor sends a peer's alive messages, and feeds a Detector with those of others.
// It holds one stream from each peer that it watches, and the end of the stream is
// a broken link.
//
// It is a part of a peer, and works on the module's internal types.
type Monitor struct {
	crew     *notify.Crew
	self     string
	network  rpc.Network
	logger   *zap.Logger
	metrics  *metrics.Metrics
	detector *Detector
	// changed fires when a verdict or any peer's fitness changes.
	changed, ownChanged notify.Signal

	mu      sync.RWMutex
	mine    Fitness
	watched map[string]*watch
}

type watch struct {
	stop       context.CancelFunc
	last       Fitness
	stuckSince time.Time
	suspected  bool
}

// NewMonitor starts to send alive messages, on goroutines of the crew.
func NewMonitor(crew *notify.Crew, self, life string, network rpc.Network, logger *zap.Logger, instruments *metrics.Metrics) *Monitor {
	m := &Monitor{
		crew: crew, self: self, network: network, logger: logger, metrics: instruments,
		detector: New(notify.Beat, time.Now), mine: Fitness{Life: life, Release: thisRelease}, watched: map[string]*watch{},
	}
	rpc.ServeFrames(crew, network, aliveService, m.send)
	return m
}

// Changed returns a channel that is closed when a verdict or a fitness next changes.
// Profiles change all the time, and do not count.
func (m *Monitor) Changed() <-chan struct{} { return m.changed.Next() }

// Own returns this peer's fitness.
func (m *Monitor) Own() Fitness {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.mine
}

// Announce changes this peer's fitness, and tells those who watch it.
func (m *Monitor) Announce(change func(*Fitness)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	before := m.mine
	if change(&m.mine); differ(before, m.mine) {
		m.ownChanged.Fire()
		m.changed.Fire()
	}
}

func differ(a, b Fitness) bool {
	a.Profile = b.Profile
	return a != b
}

func (m *Monitor) send(_ string, stream *rpc.Frames) {
	var sent *placement.Profile
	for {
		news, message := m.ownChanged.Next(), m.Own()
		if message.Profile == sent {
			message.Profile = nil
		} else {
			sent = message.Profile
		}
		if stream.Write(wire.Marshal(&message)) != nil || !notify.Sleep(m.crew, notify.UntilBeat(), news) {
			return
		}
	}
}

// Health returns what is known of a peer: nothing, if it is not watched.
func (m *Monitor) Health(peer string) Health {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if peer == m.self {
		return Health{m.mine, Verdict{Suspected: m.mine.Stuck}}
	}
	if w := m.watched[peer]; w != nil {
		return m.health(peer, w)
	}
	return Health{}
}

func (m *Monitor) health(peer string, w *watch) Health {
	h := Health{w.last, m.detector.Judge(peer)}
	if h.Stuck {
		h.Suspected, h.Silence = true, max(h.Silence, time.Since(w.stuckSince))
	}
	return h
}

// Lost reports whether a life of a peer is suspected, or is over.
func (m *Monitor) Lost(peer, life string) bool {
	h := m.Health(peer)
	return h.Suspected || h.Outlived(life)
}

// Watch sets the watched peers and renews the verdicts. It must be called at every
// beat, which also keeps the detector's time.
func (m *Monitor) Watch(peers map[string]bool) {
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
		m.metrics.Suspicion.DeleteLabelValues(peer)
	}
	for peer := range peers {
		if m.watched[peer] == nil && peer != m.self {
			ctx, stop := context.WithCancel(m.crew)
			w := &watch{stop: stop}
			m.watched[peer] = w
			m.crew.Go(func() { m.listen(ctx, peer, w) })
		}
	}
}

func (m *Monitor) listen(ctx context.Context, peer string, w *watch) {
	const firstPause = 10 * time.Millisecond
	for pause := firstPause; ; pause = min(2*pause, notify.Beat) {
		if stream, err := rpc.DialFrames(ctx, m.network, peer, aliveService); err == nil {
			for message := (Fitness{}); stream.Decode(&message) == nil; message, pause = (Fitness{}), firstPause {
				m.note(ctx, peer, w, &message)
			}
			stream.Close()
		}
		m.note(ctx, peer, w, nil)
		if !notify.Sleep(ctx, pause, nil) {
			return
		}
	}
}

// note takes in a message, or a broken link for nil.
func (m *Monitor) note(ctx context.Context, peer string, w *watch, message *Fitness) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case ctx.Err() != nil:
		return
	case message == nil:
		m.detector.Broken(peer)
	default:
		m.detector.Alive(peer)
		if differ(w.last, *message) {
			m.changed.Fire()
		}
		if !w.last.Stuck {
			w.stuckSince = time.Now()
		}
		// The profiles of the watched peers are this one's availability table.
		profile := w.last.Profile
		if message.Profile != nil {
			profile = placement.Heard(profile, *message.Profile)
		}
		w.last = *message
		w.last.Profile = profile
	}
	m.judge(peer, w)
}

// judge reports a change of verdict. The caller holds m.mu.
func (m *Monitor) judge(peer string, w *watch) {
	h := m.health(peer, w)
	m.metrics.Suspicion.WithLabelValues(peer).Set(h.Level)
	if h.Suspected == w.suspected {
		return
	}
	w.suspected = h.Suspected
	m.changed.Fire()
	if h.Suspected {
		m.metrics.Suspicions.Inc()
		m.logger.Warn("a peer is not answering", zap.String("peer", peer), zap.Bool("disk_stuck", h.Stuck))
	} else {
		m.logger.Info("a peer is answering again", zap.String("peer", peer))
	}
}

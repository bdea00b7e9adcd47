// Package failure tells which peers have failed. A Detector turns alive messages
// and broken links into a level of suspicion for each peer, and adapts to how
// regularly that peer's messages arrive; it sends nothing, and reads no clock but
// the one that it is given. A Monitor carries a peer's alive messages, and with them
// its own word on its Fitness.
//
// It knows nothing of groups. Its verdicts may be wrong, so they may steer liveness
// but never safety.
package failure

import (
	"math"
	"sync"
	"time"
)

const (
	// threshold is the level from which a peer is suspected: the chance that
	// a message is merely this late is then below 10^-threshold.
	threshold = 8
	// window is the number of gaps between messages that are remembered.
	window = 100
	// maxLevel keeps levels finite.
	maxLevel = 100
)

// Detector judges any number of peers. It is safe for concurrent use.
//
// Its time runs only while it is being called, which must happen at least once
// per interval. A longer gap means that this process was paused, and the
// silence of others during it says nothing about them.
type Detector struct {
	interval time.Duration
	now      func() time.Time

	mu     sync.Mutex
	looked time.Time
	awake  time.Duration // the detector's own time
	peers  map[string]*history
}

type history struct {
	last      time.Duration // when the peer was last heard, or first asked about
	heard     bool
	broken    bool
	gaps      []float64 // seconds, a ring
	next      int
	mean, dev float64
}

// Verdict is what the detector thinks of one peer.
type Verdict struct {
	// Level is -log10 of the chance that the peer is alive and just late.
	Level float64
	// Suspected says that the level is high, or the link broken.
	Suspected bool
	// Silence is the time since the last alive message, without the time for
	// which this process was paused.
	Silence time.Duration
}

// New returns a detector for peers that send a message every interval.
func New(interval time.Duration, now func() time.Time) *Detector {
	return &Detector{interval: interval, now: now, looked: now(), peers: map[string]*history{}}
}

// Alive records an alive message from the peer.
func (d *Detector) Alive(peer string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	h := d.look(peer)
	// An outage is no sample of how late a live peer's messages come.
	if h.heard && !d.judge(h).Suspected {
		h.sample((d.awake - h.last).Seconds())
	}
	h.last, h.heard, h.broken = d.awake, true, false
}

// Broken records that the link to the peer broke or could not be made. The
// peer is suspected until its next alive message.
func (d *Detector) Broken(peer string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.look(peer).broken = true
}

// Judge returns the verdict on the peer. The silence of a peer that was never
// heard counts from the first call that named it.
func (d *Detector) Judge(peer string) Verdict {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.judge(d.look(peer))
}

// Forget drops what is known of the peer.
func (d *Detector) Forget(peer string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.peers, peer)
}

// look advances the detector's time and returns the peer's history.
func (d *Detector) look(peer string) *history {
	now := d.now()
	d.awake += min(max(now.Sub(d.looked), 0), d.interval*3/2)
	d.looked = now
	h := d.peers[peer]
	if h == nil {
		h = &history{last: d.awake}
		d.peers[peer] = h
	}
	return h
}

// judge models gaps as normally distributed. It forgives one lost interval,
// and puts floors under the mean and the deviation, because a link that has
// been perfectly regular is not bound to stay so.
func (d *Detector) judge(h *history) Verdict {
	v := Verdict{Level: maxLevel, Silence: d.awake - h.last}
	if !h.broken {
		interval := d.interval.Seconds()
		z := (v.Silence.Seconds() - max(h.mean, interval) - interval) / max(h.dev, 0.4*interval)
		v.Level = min(math.Abs(math.Log10(math.Erfc(z/math.Sqrt2)/2)), maxLevel)
	}
	v.Suspected = v.Level >= threshold
	return v
}

func (h *history) sample(gap float64) {
	if len(h.gaps) < window {
		h.gaps = append(h.gaps, gap)
	} else {
		h.gaps[h.next], h.next = gap, (h.next+1)%window
	}
	var sum, squares float64
	for _, g := range h.gaps {
		sum, squares = sum+g, squares+g*g
	}
	n := float64(len(h.gaps))
	h.mean = sum / n
	h.dev = math.Sqrt(max(squares/n-h.mean*h.mean, 0))
}

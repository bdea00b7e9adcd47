package group

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/placement/availability"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const probeTimeout = time.Second

// farewell is the body by which a peer says that it has left. A probe has none.
var farewell = []byte{1}

// takeCensus probes other peers in each time unit, while this one holds a group
// whose size adapts. Every member does, so a new responsible peer has an estimate.
func (h *Host) takeCensus() {
	o, random := &h.observer, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	for notify.Sleep(h.ctx, max(h.replaceAfter, beat), nil) {
		if !h.adapts() {
			continue
		}
		inSight := h.overlay.Peers()
		o.mu.Lock()
		probed := o.census.Round(wallClock(), inSight, random)
		o.mu.Unlock()

		replies := make([]*availability.Reply, len(probed))
		ctx, cancel := context.WithTimeout(h.ctx, probeTimeout)
		var round sync.WaitGroup
		for i, peer := range probed {
			round.Go(func() {
				var reply availability.Reply
				if data, err := h.census.Call(ctx, peer, nil); err == nil && wire.Unmarshal(data, &reply) == nil {
					replies[i] = &reply
				}
			})
		}
		round.Wait()
		cancel()
		if h.ctx.Err() == nil {
			o.mu.Lock()
			o.census.Record(wallClock(), probed, replies, random)
			o.mu.Unlock()
		}
	}
}

func (h *Host) adapts() bool {
	for _, r := range *h.replicas.Load() {
		if r.applier.record().Settings.Target > 0 {
			return true
		}
	}
	return false
}

func (h *Host) answerCensus(_ context.Context, from string, body []byte) ([]byte, error) {
	o, leaving := &h.observer, h.monitor.own().Leaving
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(body) > 0 {
		o.census.Forget(from)
		return nil, nil
	}
	return wire.Marshal(o.census.Answer(wallClock(), o.uptime.Hours(), leaving)), nil
}

// sayFarewell spares other peers from counting this one as offline for a day.
func (h *Host) sayFarewell() {
	for _, peer := range h.overlay.Peers() {
		h.census.Notify(peer, farewell)
	}
}

func (h *Host) estimate() availability.Estimate {
	o := &h.observer
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.census.Estimate(wallClock())
}

package presence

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
func (o *Observer) takeCensus() {
	random := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	for notify.Sleep(o.crew, max(o.cfg.Unit, notify.Beat), nil) {
		if !o.cfg.Adapts() {
			continue
		}
		inSight := o.cfg.Overlay.Peers()
		o.mu.Lock()
		probed := o.census.Round(wallClock(), inSight, random)
		o.mu.Unlock()

		replies := make([]*availability.Reply, len(probed))
		ctx, cancel := context.WithTimeout(o.crew, probeTimeout)
		var round sync.WaitGroup
		for i, peer := range probed {
			round.Go(func() {
				var reply availability.Reply
				if data, err := o.lane.Call(ctx, peer, nil); err == nil && wire.Unmarshal(data, &reply) == nil {
					replies[i] = &reply
				}
			})
		}
		round.Wait()
		cancel()
		if o.crew.Err() == nil {
			o.mu.Lock()
			o.census.Record(wallClock(), probed, replies, random)
			o.mu.Unlock()
		}
	}
}

func (o *Observer) answerCensus(_ context.Context, from string, body []byte) ([]byte, error) {
	leaving := o.cfg.Monitor.Own().Leaving
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(body) > 0 {
		o.census.Forget(from)
		return nil, nil
	}
	return wire.Marshal(o.census.Answer(wallClock(), o.uptime.Hours(), leaving)), nil
}

// SayFarewell spares other peers from counting this one as offline for a day.
func (o *Observer) SayFarewell() {
	for _, peer := range o.cfg.Overlay.Peers() {
		o.lane.Notify(peer, farewell)
	}
}

// Estimate returns how available other peers are.
func (o *Observer) Estimate() availability.Estimate {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.census.Estimate(wallClock())
}

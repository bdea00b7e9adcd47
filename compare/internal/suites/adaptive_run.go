package suites

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"

	"github.com/ctrm-project/ctrm/compare/internal/adaptive"
	"github.com/ctrm-project/ctrm/compare/internal/adaptive/lockstep"
)

// thesisUpdateRate is the chance that a mutable document is updated in a time unit.
const thesisUpdateRate = 0.1

// thesisScenario is a row of the thesis's table 5.2: the peers' availability
// goes from one value to another over ramp time units.
type thesisScenario struct {
	from, to float64
	ramp     int
	replicas int
}

// thesisRampStart is our choice: the thesis shows it only in its figures.
const thesisRampStart = 30

func (s thesisScenario) availability(unit int) float64 {
	done := float64(unit-thesisRampStart) / float64(max(s.ramp, 1))
	return s.from + (s.to-s.from)*min(max(done, 0), 1)
}

// thesisSetup is all that decides a run but its seed.
type thesisSetup struct {
	scenario                       thesisScenario
	protocol                       adaptive.Config
	peers, documents, reads, units int
}

// thesisTrace has each metric's value in each time unit of one run.
type thesisTrace map[string][]float64

// thesisRun is a network, and what only the experiment knows of it.
type thesisRun struct {
	thesisSetup
	network *lockstep.Network
	rand    *rand.Rand
	names   []string
	latest  [][]byte // the last acknowledged value of each document
	writes  uint64
}

func (s thesisSetup) run(ctx context.Context, seed uint64) (thesisTrace, error) {
	r := thesisRun{
		thesisSetup: s,
		network:     lockstep.New(seed, s.peers, s.protocol),
		rand:        rand.New(rand.NewPCG(seed, 2)),
		latest:      make([][]byte, s.documents),
	}
	for i := range s.documents {
		r.names = append(r.names, "document-"+strconv.Itoa(i))
		if err := r.update(r.rand.IntN(s.peers), i); err != nil {
			return nil, fmt.Errorf("create %s: %w", r.names[i], err)
		}
	}
	sessions, trace := lockstep.NewSessions(seed, s.peers), thesisTrace{}
	for unit := 1; unit <= s.units; unit++ {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		online := sessions.Next(s.scenario.availability(unit))
		clear(r.network.Messages[:])
		r.network.Step(online)
		r.observe(online, func(metric string, value float64) { trace[metric] = append(trace[metric], value) })
		if s.protocol.Immutable {
			continue
		}
		for i := range s.documents {
			if r.rand.Float64() < thesisUpdateRate {
				r.updateIfAvailable(online[r.rand.IntN(len(online))], i)
			}
		}
	}
	return trace, nil
}

func (r *thesisRun) update(peer, document int) error {
	r.writes++
	data := binary.BigEndian.AppendUint64(nil, r.writes)
	_, err := r.network.Peer(peer).Update(r.names[document], data)
	if err == nil {
		r.latest[document] = data
	}
	return err
}

// updateIfAvailable is step 3 of the thesis's section 5.1, which updates only
// available documents. A peer that missed the latest value could write a lower
// version, and that update would be lost once the higher one came back online.
func (r *thesisRun) updateIfAvailable(peer, document int) {
	value, err := r.network.Peer(peer).Read(r.names[document])
	if err == nil && bytes.Equal(value.Data, r.latest[document]) {
		// A refused update leaves the last acknowledged value as the one to find.
		_ = r.update(peer, document)
	}
}

func (r *thesisRun) observe(online []int, record func(metric string, value float64)) {
	var found, correct float64
	for range r.reads {
		i := r.rand.IntN(r.documents)
		if value, err := r.network.Peer(online[r.rand.IntN(len(online))]).Read(r.names[i]); err == nil {
			found++
			if bytes.Equal(value.Data, r.latest[i]) {
				correct++
			}
		}
	}
	record("availability", correct/float64(r.reads))
	record("stale-reads", (found-correct)/float64(r.reads))

	var replicas, rounds, estimates, estimators, stored float64
	for _, i := range online {
		peer := r.network.Peer(i)
		replicas += float64(peer.Replicas())
		if peer.Period() > 0 {
			rounds += 1 / float64(peer.Period())
		}
		if estimate, ok := peer.Estimate(); ok {
			estimates += estimate
			estimators++
		}
	}
	for i := range r.peers {
		stored += float64(r.network.Peer(i).Stored())
	}
	record("replicas", replicas/float64(len(online)))
	record("refresh-rate", rounds/float64(len(online)))
	record("storage", stored/float64(r.peers))
	record("online", float64(len(online))/float64(r.peers))
	if estimators == 0 {
		estimates, estimators = math.NaN(), 1
	}
	record("estimate", estimates/estimators)

	sent := r.network.Messages
	record("messages", float64(sent[adaptive.Probing]+sent[adaptive.Adjusting]+sent[adaptive.Moving]+sent[adaptive.Refreshing]))
	record("probe-messages", float64(sent[adaptive.Probing]))
	record("store-messages", float64(sent[adaptive.Adjusting]))
	record("move-messages", float64(sent[adaptive.Moving]))
}

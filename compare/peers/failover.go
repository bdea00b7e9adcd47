package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	// retryEvery is all that a rival's client adds to its server's failover.
	retryEvery = 10 * time.Millisecond
	// attemptPatience bounds the attempts that are open at a time.
	attemptPatience  = time.Second
	failoverPatience = time.Minute
)

// failover kills leaders, each restarted before the next, until the duration
// is over.
func failover(ctx context.Context, t *trial) (figures, error) {
	t.ledger.documents = 1
	var gaps []float64
	for began := time.Now(); len(gaps) == 0 || time.Since(began) < t.duration; {
		gap, err := t.killLeader(ctx, t.round+len(gaps))
		if err != nil {
			return nil, err
		}
		gaps = append(gaps, gap.Seconds()*1000)
	}
	return figures{{p50, median(gaps)}, {longest, slices.Max(gaps)}, {kills, float64(len(gaps))}}, nil
}

func (t *trial) killLeader(ctx context.Context, turn int) (time.Duration, error) {
	members := t.everyone(turn)
	if !t.system.routes {
		members = []int{(t.leader + 1 + turn%2) % clusterSize}
	}
	s, err := t.dial(members...)
	if err != nil {
		return 0, err
	}
	defer t.hangUp()
	deliver := s.append
	if !t.system.routes {
		deliver = func(ctx context.Context, u update) error { return insist(ctx, s, u) }
	}
	// The kill should fall anywhere between two heartbeats, and meet a leader
	// that is at work.
	for end := time.Now().Add(100*time.Millisecond + rand.N(200*time.Millisecond)); time.Now().Before(end); {
		if err := t.ledger.send(ctx, deliver); err != nil {
			return 0, err
		}
	}
	if err := t.settle(ctx); err != nil {
		return 0, err
	}
	if !t.system.routes && members[0] == t.leader {
		return 0, errors.New("the leader changed by itself; run again on a quieter machine")
	}

	victim, killed := t.leader, time.Now()
	gone := t.fleet.kill(victim)
	err = t.ledger.send(ctx, deliver)
	gap := time.Since(killed)
	if <-gone; err != nil {
		return 0, fmt.Errorf("update after the kill: %w", err)
	}
	if err := t.fleet.start(victim); err != nil {
		return 0, err
	}
	return gap, t.settle(ctx)
}

// insist sends an update again and again until one attempt is acknowledged. A
// request that went to the dead leader is never answered, and a short timeout
// would cut off one that is about to succeed, so attempts overlap.
func insist(ctx context.Context, s session, u update) error {
	var attempts sync.WaitGroup
	defer attempts.Wait()
	ctx, cancel := context.WithTimeout(ctx, failoverPatience)
	defer cancel()
	tick := time.NewTicker(retryEvery)
	defer tick.Stop()

	outcomes := make(chan error)
	attempt := func() {
		brief, cancel := context.WithTimeout(ctx, attemptPatience)
		defer cancel()
		select {
		case outcomes <- s.append(brief, u):
		case <-ctx.Done():
		}
	}
	attempts.Go(attempt)
	var last error
	for {
		select {
		case last = <-outcomes:
			if last == nil {
				return nil
			}
		case <-tick.C:
			attempts.Go(attempt)
		case <-ctx.Done():
			return errors.Join(ctx.Err(), last)
		}
	}
}

package simulation

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// settleTime allows for several moves in a row at the longest replaceAfter.
const settleTime = 2 * time.Minute

// holding is a group with the processes of its voters.
type holding struct {
	state.Descriptor
	voters []*process
}

// insist repeats try until it succeeds, and reports whether it did. A cluster without
// faults in which it keeps failing has broken the rule of progress.
func (w *world) insist(when string, try func(context.Context) error) bool {
	ctx, cancel := context.WithTimeout(w.ctx, settleTime)
	defer cancel()
	for {
		err := try(ctx)
		if err == nil {
			return true
		}
		if !notify.Sleep(ctx, lookPeriod, nil) {
			w.locked(func() { w.violate(trial.RuleProgress, "%v %s: %v", settleTime, when, err) })
			return false
		}
	}
}

// settled returns the groups if all is as it should be without faults: each part of
// the hash space has one group, with a responsible peer and all its voters, each of
// which really holds a replica; and no replica of an earlier era is left.
func (w *world) settled() (groups []holding, err error) {
	processes, held := map[string]*process{}, map[string][]state.Descriptor{}
	var all []state.Descriptor
	for _, pr := range w.processes() {
		if c := pr.await(); c != nil {
			id := pr.peer.id
			processes[id], held[id] = pr, c.Report().Held
			all = append(all, held[id]...)
			for _, desc := range held[id] {
				if desc.Responsible == id {
					groups = append(groups, holding{Descriptor: desc})
				}
			}
		}
	}
	share := 0.0
	for i, g := range groups {
		share += shareOf(g.Prefix.Len)
		if slices.ContainsFunc(groups[:i], func(other holding) bool { return other.Prefix.Overlaps(g.Prefix) }) ||
			slices.ContainsFunc(all, func(other state.Descriptor) bool { return other.Prefix.Overlaps(g.Prefix) && other.Era != g.Era }) {
			return nil, fmt.Errorf("group %q has a rival; the replicas are %v", g.Prefix, held)
		}
		for _, m := range g.Members {
			if !m.Voter {
				continue
			}
			if !slices.ContainsFunc(held[m.Peer], func(theirs state.Descriptor) bool { return theirs.Prefix == g.Prefix && theirs.Epoch == g.Epoch }) ||
				slices.Contains(groups[i].voters, processes[m.Peer]) {
				return nil, fmt.Errorf("%s is a voter of group %q of %v, and holds no current replica of it", m.Peer, g.Prefix, g.Members)
			}
			groups[i].voters = append(groups[i].voters, processes[m.Peer])
		}
		if len(groups[i].voters) < min(w.settings.Replicas, len(processes)) {
			return nil, fmt.Errorf("group %q of %v is short of voters", g.Prefix, g.Members)
		}
	}
	if share < 1 {
		return nil, fmt.Errorf("a part of the hash space has no responsible peer; the replicas are %v", held)
	}
	return groups, nil
}

// shareOf returns the part of the hash space under a prefix of that length.
func shareOf(length uint8) float64 { return 1 / float64(uint64(1)<<length) }

func (w *world) settle(when string) bool {
	return w.insist(when, func(context.Context) error {
		_, err := w.settled()
		return err
	})
}

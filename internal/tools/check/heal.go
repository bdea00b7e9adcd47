package check

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// finish requires progress of the healed cluster, and gathers what the checks
// need. It returns the groups, if they became whole.
func (r *run) finish(ctx context.Context) (groups []api.GroupHealth) {
	r.trial.Finish(ctx)
	if ctx.Err() != nil {
		return nil
	}
	r.timeline.announce("", "every peer has taken an update to every document")()
	// Groups may still be moving, which spoils an attempt.
	err := rig.Until(ctx, func() (err error) {
		if groups, err = r.whole(ctx); err == nil {
			err = r.readReplicas(ctx, groups)
		}
		return err
	})
	if err != nil {
		r.trial.Violate(trial.RuleProgress, "the groups did not become fully replicated: %v", err)
	}
	return groups
}

// whole returns the groups if each has its voters and no other member, all of
// them running.
func (r *run) whole(ctx context.Context) ([]api.GroupHealth, error) {
	var first *member
	r.cluster.view(func() { first = r.cluster.members[0] })
	var found api.Cluster
	if err := first.Get(ctx, "/v1/cluster", &found); err != nil {
		return nil, err
	}
	if n := len(r.cluster.peers()); len(found.Peers) != n || !covers(found.Groups, r.trial.Documents()) {
		return nil, fmt.Errorf("%d peers are running, and %s finds %+v in %d groups", n, first.Name, found.Peers, len(found.Groups))
	}
	for _, g := range found.Groups {
		if !g.Available || g.UnderReplicated || len(g.Members) != g.Replicas || r.Target == 0 && g.Replicas != replicas {
			return nil, fmt.Errorf("a group is not whole: %+v", g)
		}
	}
	return found.Groups, nil
}

// readReplicas records the checksum of every document at each of its holders.
func (r *run) readReplicas(ctx context.Context, groups []api.GroupHealth) error {
	var found []trial.Copy
	for _, g := range groups {
		for _, holder := range g.Members {
			copies, err := r.readHolder(ctx, holder.Peer, g.Prefix)
			if err != nil {
				return err
			}
			found = append(found, copies...)
		}
	}
	return r.trial.KeepCopies(found)
}

// readHolder makes stale reads at one holder. A peer serves those from its own
// replica if it has one, so it must have one before and after.
func (r *run) readHolder(ctx context.Context, id, prefix string) (copies []trial.Copy, err error) {
	var m *member
	if r.cluster.view(func() { m = r.cluster.byID(id) }); m == nil {
		return nil, fmt.Errorf("group %q has the member %s, which is no running peer", prefix, id)
	}
	holds := func() error {
		var status api.Status
		if err := m.Get(ctx, "/v1/status", &status); err != nil || holdsGroup(status.Groups, prefix) {
			return err
		}
		return fmt.Errorf("%s is a member of group %q and has no replica", m.Name, prefix)
	}
	if err := holds(); err != nil {
		return nil, err
	}
	via := viaHTTP{address{m.Name, m.URL()}, r.web}
	for _, doc := range r.trial.Documents() {
		if doc.Under(prefix) {
			c, failed := r.trial.ReadCopy(ctx, via, doc)
			copies, err = append(copies, c), errors.Join(err, failed)
		}
	}
	return copies, errors.Join(err, holds())
}

// healPatience bounds all that follows the last fault. It outlasts the time for
// which a group passes over a peer that stalled as it was being added.
const healPatience = time.Minute

package check

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

const (
	lookEvery = 400 * time.Millisecond
	// longStall is well above a failover. A stall is reported and breaks no
	// rule, since a busy machine can cause one.
	longStall = 3 * time.Second
)

// excuses has, for each document, the times at which its group was seen without
// a healthy majority.
type excuses map[string][]time.Duration

// observe keeps the cluster's view of its peers fresh until ctx ends.
func (c *cluster) observe(ctx context.Context, docs []trial.Document) excuses {
	seen := excuses{}
	for notify.Sleep(ctx, lookEvery, nil) {
		c.look(ctx, lookEvery)
		c.view(func() {
			for _, doc := range docs {
				if !c.couldServe(doc) {
					seen[doc.Name] = append(seen[doc.Name], c.trial.Now())
				}
			}
		})
	}
	return seen
}

// couldServe reports whether the document's group has a healthy majority, by the
// list of members of every holder that runs.
func (c *cluster) couldServe(doc trial.Document) (known bool) {
	for _, m := range c.members {
		for _, g := range m.groups {
			if m.paused || !doc.Under(g.Prefix) {
				continue
			}
			if known = true; !c.healthyMajority(g) {
				return false
			}
		}
	}
	return known
}

// healthyMajority reports whether one running voter has working links to enough
// others.
func (c *cluster) healthyMajority(g api.Group) bool {
	var voters int
	var running []*member
	for _, v := range g.Members {
		if !v.Voter {
			continue
		}
		voters++
		if m := c.byID(v.Peer); m != nil && !m.paused && !m.stopping && !m.order.SyncStuck && holdsGroup(m.groups, g.Prefix) && !slices.Contains(running, m) {
			running = append(running, m)
		}
	}
	return slices.ContainsFunc(running, func(a *member) bool {
		linked := slices.DeleteFunc(slices.Clone(running), func(b *member) bool { return c.holds(a, b) || c.holds(b, a) })
		return len(linked) > voters/2
	})
}

// stallsOf describes the long spells before end in which a group acknowledged no
// write and had no excuse.
func stallsOf(ops []*trial.Operation, docs []trial.Document, prefix string, excused excuses, end time.Duration) (stalls []string) {
	marks := []time.Duration{0, end}
	for _, doc := range docs {
		if !doc.Under(prefix) {
			continue
		}
		marks = append(marks, excused[doc.Name]...)
		for _, op := range ops {
			if op.Document == doc.Name && op.Op.Writes() && op.Code == "" {
				marks = append(marks, op.Return)
			}
		}
	}
	slices.Sort(marks)
	for i := 1; i < len(marks) && marks[i] <= end; i++ {
		if gap := marks[i] - marks[i-1]; gap > longStall {
			stalls = append(stalls, fmt.Sprintf("group %q took no write for %.1fs from %.1fs, with a healthy majority", prefix, gap.Seconds(), marks[i-1].Seconds()))
		}
	}
	return stalls
}

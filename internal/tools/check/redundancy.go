package check

import (
	"context"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
)

// whenRedundant calls lose once the cluster has at least the given number of
// peers and every group can lose any one for good, unless ctx ends first.
//
// The finding stays true until lose acts on it. Only a departure takes a group
// below its number of voters, only a wipe or a departure makes a voter one that
// will not return, and those all come through here, one at a time. Peers that
// are merely down or cut off do not count: they will be back.
func (in *injector) whenRedundant(ctx context.Context, peers int, lose func()) {
	for ; ctx.Err() == nil; notify.Sleep(ctx, 200*time.Millisecond, nil) {
		if len(in.peers()) < peers {
			continue // without the token, so as not to hold up a wipe
		}
		select {
		case in.losing <- struct{}{}:
		case <-ctx.Done():
			return
		}
		safe := len(in.peers()) >= peers && in.redundant(ctx) && ctx.Err() == nil
		if safe {
			lose()
		}
		if <-in.losing; safe {
			return
		}
	}
}

func (in *injector) redundant(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	// The clock picks the first peer, so that a paused one is not asked each time.
	via := viaClient{peers: in.peers, first: int(in.trial.Now() / time.Millisecond)}
	defer via.Close()
	if !in.refilled(ctx) || via.follow() != nil {
		return false
	}
	for docs := slices.Clone(in.documents); len(docs) > 0; {
		// A write settles any change of members that is in a log and not yet
		// committed. The linearizable read after it then shows the outcome.
		if _, err := via.client.Resolve(ctx, docs[0].Name, "barrier"); err != nil {
			return false
		}
		group, err := via.client.Locate(ctx, docs[0].Name)
		var ok bool
		in.view(func() { ok = err == nil && canLoseOne(group, func(id string) bool { return in.byID(id) != nil }) })
		if !ok {
			return false
		}
		docs = slices.DeleteFunc(docs[1:], func(d trial.Document) bool { return d.Under(group.Prefix) })
	}
	return true
}

// canLoseOne reports whether a group has all its voters, each a different peer
// that still exists.
func canLoseOne(group client.Group, exists func(id string) bool) bool {
	voters, seen := 0, map[string]bool{}
	for _, m := range group.Members {
		if seen[m.Peer] || m.Voter && !exists(m.Peer) {
			return false
		}
		if seen[m.Peer] = true; m.Voter {
			voters++
		}
	}
	return voters >= replicas
}

// refilled reports whether the groups are done with the life that the emptied
// peer lost. A list of members cannot tell one life from another, but a
// responsible peer suspects a life that has ended.
func (in *injector) refilled(ctx context.Context) bool {
	if in.emptied == nil {
		return true
	}
	var status api.Status
	var found api.Cluster
	if in.emptied.Get(ctx, "/v1/status", &status) != nil || in.emptied.Get(ctx, "/v1/cluster", &found) != nil || !covers(found.Groups, in.documents) {
		return false
	}
	for _, g := range found.Groups {
		if g.Responsible == "" || slices.ContainsFunc(g.Members, func(m api.MemberHealth) bool {
			return m.Peer == status.Peer && (m.Suspected || !holdsGroup(status.Groups, g.Prefix))
		}) {
			return false
		}
	}
	in.emptied = nil
	return true
}

func covers(groups []api.GroupHealth, docs []trial.Document) bool {
	return !slices.ContainsFunc(docs, func(d trial.Document) bool {
		return !slices.ContainsFunc(groups, func(g api.GroupHealth) bool { return d.Under(g.Prefix) })
	})
}

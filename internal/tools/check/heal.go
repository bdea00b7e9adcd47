package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// finishDocument is what a healed cluster must do for each document: take an
// update at every peer, settle every key in doubt, give the whole log, and
// bring the watcher to its end.
func (r *requester) finishDocument(ctx context.Context, doc document) error {
	defer r.client.close()
	for _, peer := range r.peers() {
		if _, err := r.insist(ctx, viaHTTP{peer, r.web}, r.update(doc, 1)); err != nil {
			return err
		}
	}
	for _, w := range writesOf(r.history.of(doc.name)) {
		if !w.settled() {
			if _, err := r.insist(ctx, r.path(r.random), resolveOf(w.request)); err != nil {
				return err
			}
		}
	}
	via := r.path(r.random)
	log, _, err := readAll(doc, false, func(req request) (reply, error) { return r.insist(ctx, via, req) })
	if err != nil {
		return err
	}
	r.history.note(func() { r.history.logs[doc.name] = log })
	return rig.Until(ctx, func() (err error) {
		r.note(func() {
			if at := r.watched[doc.name]; at < uint64(len(log)) {
				err = fmt.Errorf("its watcher is stuck at timestamp %d of %d", at, len(log))
			}
		})
		return err
	})
}

// insist repeats a request until it succeeds.
func (r *requester) insist(ctx context.Context, via path, req request) (got reply, err error) {
	err = rig.Until(ctx, func() error {
		got = r.sendVia(ctx, via, longWait, req)
		return got.failure(req, via)
	})
	return got, err
}

func (r reply) failure(req request, via path) error {
	if r.Code == "" {
		return nil
	}
	return fmt.Errorf("%s via %s: %s: %s", req.Op, via, r.Code, r.Detail)
}

// readAll returns the patches of a document that nobody writes, and the digest
// of its content.
func readAll(doc document, stale bool, do func(request) (reply, error)) (log []patch, content string, err error) {
	req := doc.request(api.OpGet)
	req.Stale = stale
	head, err := do(req)
	for req.Op, req.Limit = api.OpPatches, api.DefaultPage; err == nil && req.After < head.Timestamp; {
		var page reply
		if page, err = do(req); len(page.Read) == 0 {
			break
		}
		log = append(log, page.Read...)
		req.After = max(req.After+1, log[len(log)-1].Timestamp)
	}
	return log, head.Content, err
}

// finish requires progress of the healed cluster, and gathers what the checks
// need. It returns the groups, if they became whole.
func (r *run) finish(ctx context.Context) (groups []api.GroupHealth) {
	var wg sync.WaitGroup
	for i, doc := range r.traffic.documents {
		wg.Go(func() {
			if err := r.traffic.requester(requesters+i).finishDocument(ctx, doc); err != nil {
				r.history.violate(ruleProgress, "%s, after healing: %v", doc.name, err)
			}
		})
	}
	wg.Wait()
	if ctx.Err() != nil {
		return nil
	}
	r.announce("", "every peer has taken an update to every document")()
	// Groups may still be moving, which spoils an attempt.
	err := rig.Until(ctx, func() (err error) {
		if groups, err = r.whole(ctx); err == nil {
			err = r.readReplicas(ctx, groups)
		}
		return err
	})
	if err != nil {
		r.history.violate(ruleProgress, "the groups did not become fully replicated: %v", err)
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
	if n := len(r.cluster.peers()); len(found.Peers) != n || !covers(found.Groups, r.traffic.documents) {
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
	var found []replica
	var behind error
	for _, g := range groups {
		for _, holder := range g.Members {
			copies, err := r.readHolder(ctx, holder.Peer, g.Prefix)
			if err != nil {
				return err
			}
			found = append(found, copies...)
		}
	}
	for _, c := range found {
		if want := len(r.history.logs[c.Document]); c.Timestamp < uint64(want) {
			behind = fmt.Errorf("%s has %s up to timestamp %d of %d", c.Holder, c.Document, c.Timestamp, want)
		}
	}
	r.history.note(func() { r.history.replicas = found })
	return behind
}

// readHolder makes stale reads at one holder. A peer serves those from its own
// replica if it has one, so it must have one before and after.
func (r *run) readHolder(ctx context.Context, id, prefix string) (copies []replica, err error) {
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
	via := viaHTTP{address{m.Name, m.URL()}, r.traffic.web}
	for _, doc := range slices.DeleteFunc(slices.Clone(r.traffic.documents), func(d document) bool { return !d.under(prefix) }) {
		log, content, failed := readAll(doc, true, func(req request) (reply, error) {
			ctx, cancel := context.WithTimeout(ctx, longWait)
			defer cancel()
			got := via.do(ctx, req)
			return got, got.failure(req, via)
		})
		err = errors.Join(err, failed)
		copies = append(copies, replica{doc.name, m.Name, uint64(len(log)), checksum(log, content)})
	}
	return copies, errors.Join(err, holds())
}

// healPatience bounds all that follows the last fault. It outlasts the time for
// which a group passes over a peer that stalled as it was being added.
const healPatience = time.Minute

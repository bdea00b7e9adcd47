package peer

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
)

const (
	// readyTimeout keeps a readiness probe from waiting out a whole failover.
	readyTimeout = time.Second
	answerTime   = 250 * time.Millisecond
)

var _ api.Service = (*Peer)(nil)

// Do implements api.Service.
func (p *Peer) Do(ctx context.Context, req *api.Request) (resp *api.Response, err error) {
	if err := req.Check(); err != nil {
		return nil, err
	}
	began := time.Now()
	switch req.Op {
	case api.OpStatus:
		resp = &api.Response{Status: p.status()}
	case api.OpCluster:
		resp = &api.Response{Cluster: p.cluster(ctx)}
	case api.OpLeave:
		resp, err = &api.Response{}, p.Leave(ctx)
	case api.OpLostGroups:
		resp = &api.Response{Recoveries: p.surveyor.LostGroups(ctx)}
	case api.OpRecover:
		resp, err = &api.Response{}, p.surveyor.Recover(ctx, req.Prefix, req.Keeper)
	case api.OpWatch:
		err = api.Errorf(api.Invalid, "a watch is a stream, not a single request")
	default:
		resp, err = p.router.Do(ctx, req)
	}
	p.metrics.Requests.WithLabelValues(string(req.Op), cmp.Or(string(api.CodeOf(err)), "ok")).Inc()
	p.metrics.Latency.WithLabelValues(string(req.Op)).Observe(time.Since(began).Seconds())
	if err == nil && req.Op == api.OpUpdate && !resp.Duplicate {
		p.metrics.Patches.Add(float64(len(req.Patches)))
	}
	return resp, err
}

// Watch implements api.Service.
func (p *Peer) Watch(ctx context.Context, req *api.Request, to api.Watcher) error {
	if err := req.Check(); err != nil {
		return err
	}
	p.metrics.Watches.Inc()
	defer p.metrics.Watches.Dec()
	return p.router.Watch(ctx, req, to)
}

func (p *Peer) status() *api.Status {
	status := &api.Status{Peer: p.ID(), Cluster: p.home.cluster(), Version: Version(), Addresses: p.Addresses()}
	for _, desc := range p.holder.Report().Held {
		status.Groups = append(status.Groups, desc.Group())
	}
	return status
}

func (p *Peer) cluster(ctx context.Context) *api.Cluster {
	c := &api.Cluster{Peer: p.ID(), Cluster: p.home.cluster(), Version: Version(), Addresses: p.Addresses()}
	c.Peers, c.Groups = p.surveyor.Survey(ctx)
	return c
}

// Leave hands over every replica, and then has the peer stop.
func (p *Peer) Leave(ctx context.Context) error {
	if err := p.holder.leave(ctx); err != nil {
		return err
	}
	p.logger.Info("the peer has handed over all its replicas, and is leaving")
	// Stopping closes the connection on which the answer has yet to go out.
	time.AfterFunc(answerTime, func() { p.halt(errClosed) })
	return nil
}

// Ready implements api.Service. A peer is ready once the group around its own
// place in the hash space answers it, its replicas have caught up, and it has
// its vote wherever it is due one. So peers that are all ready can lose one.
func (p *Peer) Ready(ctx context.Context) error {
	if p.ctx.Err() != nil {
		return api.Errorf(api.Unavailable, "the peer is stopping")
	}
	ctx, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	point, locate := dht.PointOf(p.ID()), &api.Request{Op: api.OpLocate}
	answer, err := p.router.Send(ctx, state.Task{Point: point, Request: locate})
	if err != nil {
		return err
	}
	voters := slices.DeleteFunc(slices.Clone(answer.Response.Group.Members), func(m api.Member) bool { return !m.Voter })
	if desc := p.directory.Find(point); desc == nil ||
		len(voters) < desc.Replicas && !slices.Contains(voters, api.Member{Peer: p.ID(), Voter: true}) {
		return api.Errorf(api.Unavailable, "the group is short of voters, and this peer is not one yet")
	}
	for _, desc := range p.holder.Report().Held {
		if _, err := p.holder.Serve(ctx, state.Task{Point: desc.Prefix.Anchor, Request: locate}); err != nil {
			return api.Errorf(api.Unavailable, "the replica of group %q is not up to date: %v", desc.Prefix, err)
		}
	}
	if slices.Contains(voters, api.Member{Peer: p.ID(), Voter: true}) && len(p.holder.Report().Held) == 0 {
		return api.Errorf(api.Unavailable, "the peer is fetching its replica")
	}
	return nil
}

package peer

import (
	"cmp"
	"context"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

// answerTime is how long a peer that has left waits before it stops.
const answerTime = 250 * time.Millisecond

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
	default:
		resp, err = p.core.Do(ctx, req)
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
	return p.core.Watch(ctx, req, to)
}

func (p *Peer) status() *api.Status {
	status := &api.Status{Peer: p.ID(), Cluster: p.home.cluster(), Version: Version(), Addresses: p.Addresses()}
	for _, desc := range p.core.Report().Held {
		status.Groups = append(status.Groups, desc.Group())
	}
	return status
}

func (p *Peer) cluster(ctx context.Context) *api.Cluster {
	c := &api.Cluster{Peer: p.ID(), Cluster: p.home.cluster(), Version: Version(), Addresses: p.Addresses()}
	c.Peers, c.Groups = p.core.Survey(ctx)
	return c
}

// Leave hands over every replica, and then has the peer stop.
func (p *Peer) Leave(ctx context.Context) error {
	if err := p.core.Leave(ctx); err != nil {
		return err
	}
	p.logger.Info("the peer has handed over all its replicas, and is leaving")
	// Stopping closes the connection on which the answer has yet to go out.
	time.AfterFunc(answerTime, func() { p.halt(errClosed) })
	return nil
}

// Ready implements api.Service.
func (p *Peer) Ready(ctx context.Context) error {
	if p.ctx.Err() != nil {
		return api.Errorf(api.Unavailable, "the peer is stopping")
	}
	return p.core.Ready(ctx)
}

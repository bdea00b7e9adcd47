package live

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/model"
	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/testbed"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/peer/route"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/state"
)

// RunCTRM runs an experiment on the shipped CTRM. It must make one request at a
// time, or the count of a read's messages is wrong.
func (c *Cluster) RunCTRM(ctx context.Context, experiment func(testbed.Bed)) error {
	b := &product{clock: clock{ctx, time.Now()}, counts: &c.meter.counts, cluster: c}
	defer b.closeStranger()
	experiment(b)
	return ctx.Err()
}

type product struct {
	clock
	*counts
	cluster  *Cluster
	stranger *stranger // of the peer that forgot last
}

func (b *product) Update(peer int, document string, data []byte) (uint64, error) {
	resp, err := b.do(peer, model.UpdateRequest(document, data))
	if err != nil {
		return 0, fmt.Errorf("%w: %w", protocol.ErrFailed, err)
	}
	return resp.Last, nil
}

func (b *product) Read(peer int, document string) (protocol.Value, error) {
	_, anchor := b.groupOf(document)
	b.cluster.meter.watch(&read{requester: b.cluster.members[peer].ID(), group: anchor, probed: map[string]bool{}})
	defer b.cluster.meter.watch(nil)
	return model.ValueOf(b.do(peer, model.ReadRequest(document)))
}

func (b *product) groupOf(document string) (api.Group, keyspace.Point) {
	for _, g := range b.cluster.groups {
		if prefix := keyspace.PrefixOf(protocol.KeyOf(document), uint8(len(g.Prefix))); prefix.String() == g.Prefix {
			return g, prefix.Anchor
		}
	}
	return api.Group{}, 0
}

func (b *product) do(peer int, req *api.Request) (*api.Response, error) {
	m := b.cluster.members[peer]
	g, _ := b.groupOf(req.Name)
	// A holder cannot forget its own group.
	if s := b.stranger; s == nil || s.ID() != m.ID() || slices.Contains(g.Members, api.Member{Peer: m.ID(), Voter: true}) {
		return m.Do(b.ctx, req)
	}
	if err := req.Check(); err != nil {
		return nil, err
	}
	return b.stranger.router.Do(b.ctx, req)
}

// Forget gives the peer a second directory and router, of the product's own
// making and empty, since the product has no way to forget.
func (b *product) Forget(peer int) {
	b.closeStranger()
	c := b.cluster
	if groups, whole := c.survey(b.ctx); whole {
		c.groups = groups
	}
	s := &stranger{Overlay: &metered{Overlay: c.members[peer].overlay, meter: &c.meter, lookups: &c.meter.foreground}}
	// What is forgotten is where groups are. Streams stay open, as they do for
	// the baselines.
	parallel(2*len(c.members), func(i int) {
		to := address{c.members[i/2].ID(), [...]string{"directory", "requests"}[i%2]}
		if stream, err := s.Overlay.Dial(b.ctx, to.peer, to.service); err == nil {
			s.opened.Store(to, stream)
		}
	})
	s.directory = directory.New(s)
	s.router = route.New(s.ID(), s, s, s.directory)
	b.stranger = s
}

func (b *product) closeStranger() {
	if s := b.stranger; s != nil {
		s.router.Close()
		s.directory.Close()
		for _, stream := range s.opened.Range {
			_ = stream.(rpc.Stream).Close()
		}
		b.stranger = nil
	}
}

// stranger is a peer's overlay as seen by a requester that holds nothing.
type stranger struct {
	directory.Overlay
	directory *directory.Directory
	router    *route.Router
	opened    sync.Map // address → a stream that is not yet in use
}

type address struct{ peer, service string }

// Handle leaves the peer's services to its own directory and router.
func (*stranger) Handle(string, func(string, rpc.Stream)) {}

func (s *stranger) Dial(ctx context.Context, peer, service string) (rpc.Stream, error) {
	if stream, ok := s.opened.LoadAndDelete(address{peer, service}); ok {
		return stream.(rpc.Stream), nil
	}
	return s.Overlay.Dial(ctx, peer, service)
}

func (*stranger) Serve(context.Context, state.Task) (state.Answer, error) {
	return state.Answer{}, state.NotApplied("the peer holds no replica of the group")
}

func (*stranger) Suspects(string) bool { return false }

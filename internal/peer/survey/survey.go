// Package survey finds all the peers and groups of a cluster, by asking every
// peer that it hears of. No peer keeps such a list, and nothing but a person's
// view of the cluster depends on it.
package survey

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/rpc"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	askTimeout = time.Second
	// timeout leaves a client time to get the answer.
	timeout = 2 * time.Second
	maxAsks = 64
)

// sheet is one peer's account of itself.
type sheet struct {
	Health     api.PeerHealth `codec:"health"`
	Report     state.Report   `codec:"report"`
	Neighbours []string       `codec:"neighbours"`
}

// Holder is the peer's own replicas.
type Holder interface {
	Report() state.Report
	Recover(ctx context.Context, lost []state.Descriptor) error
}

// Surveyor makes surveys, and answers those of other peers.
type Surveyor struct {
	overlay   directory.Overlay
	directory *directory.Directory
	own       api.PeerHealth
	holder    Holder
	lane      *rpc.Lane
}

// New starts a Surveyor. own holds what never changes about this peer.
func New(overlay directory.Overlay, dir *directory.Directory, own api.PeerHealth, holder Holder) *Surveyor {
	own.Peer, own.Reachable = overlay.ID(), true
	s := &Surveyor{overlay: overlay, directory: dir, own: own, holder: holder}
	s.lane = rpc.NewLane(overlay, "survey", func(ctx context.Context, _ string, order []byte) ([]byte, error) {
		if len(order) > 0 {
			return s.obey(ctx, order)
		}
		return wire.Marshal(s.sheet()), nil
	})
	return s
}

// Close stops answering.
func (s *Surveyor) Close() { s.lane.Close() }

func (s *Surveyor) sheet() *sheet {
	mine := &sheet{Health: s.own, Report: s.holder.Report(), Neighbours: s.overlay.Peers()}
	mine.Health.Leaving, mine.Health.DiskStuck, mine.Health.Groups = mine.Report.Leaving, mine.Report.DiskStuck, len(mine.Report.Held)
	mine.Health.UsedBytes, mine.Health.CapacityBytes, mine.Health.Zone = mine.Report.Used, mine.Report.Limits.Capacity, mine.Report.Limits.Zone
	return mine
}

// Survey returns the peers that answer or are members, by ID, and the groups in
// the order of their prefixes. No list in the result is nil.
func (s *Surveyor) Survey(ctx context.Context) (peers []api.PeerHealth, groups []api.GroupHealth) {
	sheets := s.collect(ctx)
	found := map[string]api.PeerHealth{}
	for peer, theirs := range sheets {
		found[peer] = theirs.Health
	}
	for _, desc := range s.directory.Cover() {
		g := healthOf(desc, sheets)
		for _, m := range g.Members {
			if sheets[m.Peer] == nil {
				found[m.Peer] = api.PeerHealth{Peer: m.Peer}
			}
		}
		groups = append(groups, g)
	}
	for _, peer := range slices.Sorted(maps.Keys(found)) {
		peers = append(peers, found[peer])
	}
	return peers, groups
}

func healthOf(desc state.Descriptor, sheets map[string]*sheet) api.GroupHealth {
	g := api.GroupHealth{Prefix: desc.Prefix.String(), Replicas: desc.Replicas, Members: []api.MemberHealth{}}
	if theirs := sheets[desc.Responsible]; theirs != nil {
		if i := slices.IndexFunc(theirs.Report.Led, func(led api.GroupHealth) bool { return led.Prefix == g.Prefix }); i >= 0 {
			return theirs.Report.Led[i]
		}
	}
	liveVoters := 0
	for _, m := range desc.Members {
		g.Members = append(g.Members, api.MemberHealth{Peer: m.Peer, Voter: m.Voter, Suspected: sheets[m.Peer] == nil})
		if m.Voter && sheets[m.Peer] != nil {
			liveVoters++
		}
	}
	g.UnderReplicated = liveVoters < max(desc.Replicas, 1)
	return g
}

// collect crawls the overlay, and tells the directory of every group it meets.
func (s *Surveyor) collect(ctx context.Context) map[string]*sheet {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	sheets, heardOf := map[string]*sheet{}, map[string]bool{s.own.Peer: true}
	var queue []string
	hear := func(peer string) {
		if !heardOf[peer] {
			heardOf[peer], queue = true, append(queue, peer)
		}
	}
	answers := make(chan *sheet, maxAsks)
	answers <- s.sheet()
	for waiting := 1; waiting > 0; waiting-- {
		if theirs := <-answers; theirs != nil {
			sheets[theirs.Health.Peer] = theirs
			for _, desc := range theirs.Report.Held {
				s.directory.Learn(desc)
				for _, m := range desc.Members {
					hear(m.Peer)
				}
			}
			for _, peer := range theirs.Neighbours {
				hear(peer)
			}
		}
		for ; len(queue) > 0 && waiting < maxAsks; queue, waiting = queue[1:], waiting+1 {
			go func(peer string) { answers <- s.ask(ctx, peer) }(queue[0])
		}
	}
	return sheets
}

func (s *Surveyor) ask(ctx context.Context, peer string) *sheet {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	var theirs sheet
	if reply, err := s.lane.Call(ctx, peer, nil); err != nil || wire.Unmarshal(reply, &theirs) != nil {
		return nil
	}
	return &theirs
}

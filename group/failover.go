package group

import (
	"context"
	"errors"
	"iter"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/dht"
	"github.com/ctrm-project/ctrm/internal/state"
)

const (
	electionPoll = 15 * time.Millisecond
	// electionGrace is the time that an election under way gets to finish.
	electionGrace = 400 * time.Millisecond
	// maxQuiet is how long a responsible peer may send no heartbeat. It catches
	// one that is alive but has stepped down.
	maxQuiet = 3 * electionTimeout / 5
	// handOverTimeout bounds the time for which a hand-over holds up writes.
	handOverTimeout = time.Second
)

// probeReply is a member's standing in its group.
type probeReply struct {
	_struct bool `codec:",toarray"` //nolint:unused // read by the codec

	Term uint64
	Last position
	// Leading, Leaderless and Electing: it is the responsible peer; it has
	// none that it trusts; an election has just begun.
	Leading, Leaderless, Electing bool
	// Able says that it could start a campaign at once.
	Able bool
}

// onProbe answers without Raft's main loop. Raft moves to a term before it
// votes in it, so the term given here is never behind a vote.
func (r *replica) onProbe(context.Context, envelope, *struct{}) (probeReply, error) {
	return r.standing(), nil
}

func (r *replica) standing() probeReply {
	term, leader := r.leader()
	role := r.raft.State()
	// A campaign shows in the term only once that is on disk.
	electing := role == raft.Candidate && r.standingFor.Load() > term || leader == "" && r.termAge(term) < electionGrace
	return probeReply{
		Term: term, Last: r.log.end(),
		Leading: role == raft.Leader, Leaderless: r.leaderless(), Electing: electing,
		Able: role == raft.Follower && r.host.monitor.own().fit(),
	}
}

// probe asks the other members that are not suspected, all at once, and yields
// replies as they come.
func (r *replica) probe(ctx context.Context, wg *sync.WaitGroup, list members, timeout time.Duration) iter.Seq2[memberID, probeReply] {
	type answer struct {
		from  memberID
		reply probeReply
		err   error
	}
	return func(yield func(memberID, probeReply) bool) {
		answers := make(chan answer, len(list))
		asked := 0
		for _, m := range list {
			if m.ID == r.host.self || r.host.lost(m.ID) {
				continue
			}
			asked++
			wg.Go(func() {
				ctx, cancel := context.WithTimeout(ctx, timeout)
				defer cancel()
				reply, err := call[probeReply](ctx, r, verbProbe, m.ID, struct{}{})
				answers <- answer{m.ID, reply, err}
			})
		}
		for range asked {
			if a := <-answers; a.err == nil && !yield(a.from, a.reply) {
				return
			}
		}
	}
}

func (r *replica) leaderless() bool {
	_, leader := r.leader()
	if leader == r.host.self {
		return false
	}
	return leader == "" || r.host.lost(leader) || time.Since(r.raft.LastContact()) > maxQuiet
}

// seekElection starts a campaign without waiting for Raft's timer, if a
// majority of the voters are leaderless and this is the closest of those whose
// logs are the most up to date. One member's suspicion unseats nobody.
func (r *replica) seekElection() {
	voters, mine := r.members().voters(), r.standing()
	if !voters.has(r.host.self) || !mine.Able || mine.Electing {
		return
	}
	leaderless := 1
	for id, theirs := range r.probe(r.ctx, &r.wg, voters, beat) {
		closer := dht.PointOf(id.peer())^r.anchor < r.host.point^r.anchor
		if theirs.Leading || theirs.Electing {
			return
		}
		if !theirs.Leaderless {
			continue
		}
		if theirs.Last.after(mine.Last) || theirs.Last == mine.Last && theirs.Able && closer {
			return
		}
		leaderless++
	}
	if leaderless >= voters.quorum() && r.leaderless() {
		_ = r.campaign(r.ctx, mine.Term) // the next poll tries again
	}
}

// campaign makes Raft stand for the term after the given one. Raft checks
// neither the term nor the membership of such an order, so this does.
func (r *replica) campaign(ctx context.Context, term uint64) error {
	if now := r.standing(); now.Term != term || !now.Able || !r.members().voters().has(r.host.self) {
		return errors.New("the member cannot campaign for that term")
	}
	r.host.reach(state.Campaigning)
	r.standingFor.Store(term + 1)
	_, err := deliver[raft.TimeoutNowResponse](ctx, r, &raft.TimeoutNowRequest{RPCHeader: raftHeader(r.host.self)})
	if err != nil {
		r.standingFor.Store(0)
	}
	return err
}

func (r *replica) onCampaign(ctx context.Context, _ envelope, term *uint64) (struct{}, error) {
	r.host.reach(state.TakingOver)
	return struct{}{}, r.campaign(ctx, *term)
}

// handOver makes another voter responsible. Writes in flight finish first and
// new ones wait, so none is left in doubt.
//
// Raft's own transfer, when interrupted, can leave a leader that refuses all
// writes for good. Here a failure just lets the writes go on.
func (t *tenure) handOver(ctx context.Context, to memberID) error {
	r := t.replica
	ctx, cancel := context.WithTimeout(ctx, handOverTimeout)
	defer cancel()
	drained, resume := t.proposer.pause(ctx)
	defer resume()
	if !drained || !r.followers.changed.Until(ctx, t.ctx.Done(), func() bool {
		return r.followers.match(t.term, to) >= r.log.end().Index
	}) {
		return errors.New("the successor did not catch up in time")
	}
	r.host.reach(state.HandingOver)
	r.logger.Info("handing over responsibility", zap.String("to", to.peer()))
	if _, err := call[struct{}](ctx, r, verbCampaign, to, t.term); err != nil && t.ctx.Err() == nil {
		return err
	}
	select {
	case <-t.ctx.Done():
	case <-ctx.Done():
	}
	if t.ctx.Err() == nil {
		return errors.New("the successor did not take over in time")
	}
	return nil
}

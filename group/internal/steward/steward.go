// Package steward is the one path by which a group changes: members, responsible
// peer and splits. It shows a placement policy the group as its responsible peer
// sees it, and takes the steps that the policy proposes, one at a time. It knows
// nothing of documents.
package steward

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/failure"
	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/consensus"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/group/internal/presence"
	"github.com/ctrm-project/ctrm/group/internal/propose"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	stepTimeout = 5 * time.Second
	// afterStep is the pause before the next step.
	afterStep = 15 * time.Millisecond
	// handOverTimeout bounds the time for which a hand-over holds up writes, on a
	// fast disk. It takes about handOverSyncs syncs, one after the other.
	handOverTimeout = time.Second
	handOverSyncs   = 3
	// shortBeats is how long a responsible peer may hear fewer members than the ack
	// threshold before it looks for one that hears more.
	shortBeats = 5
)

// Replica is what a Steward knows of the group's state.
type Replica interface {
	Record() *apply.Record
	Group() placement.Group
}

// Config is what a Steward needs.
type Config struct {
	Self     member.ID
	Lead     *consensus.Lead
	Proposer *propose.Proposer
	Replica  Replica
	Monitor  *failure.Monitor
	Observer *presence.Observer
	// ReplaceAfter is how long a member may be silent, and a move due.
	ReplaceAfter time.Duration
	SyncTime     func() time.Duration
	Step         func(state.Step)
	Logger       *zap.Logger
	Metrics      *metrics.Metrics
}

// Steward looks after a group for one Lead.
type Steward struct {
	cfg Config
	// shortage says why an update could not be acknowledged now, if so.
	shortage atomic.Pointer[error]
	// crowded is a live voter whose disk is nearly full, if there is one.
	crowded atomic.Pointer[member.ID]
	outlook atomic.Pointer[placement.Outlook]
}

// New returns a Steward that has not looked yet.
func New(cfg Config) *Steward {
	s := &Steward{cfg: cfg}
	s.outlook.Store(&placement.Outlook{})
	return s
}

// Run takes the planner's steps, each after the one before has been applied, until
// the Lead ends.
func (s *Steward) Run() {
	lead := s.cfg.Lead
	planner := &placement.Planner{Policy: placement.Named(s.cfg.Replica.Record().Settings.Placement), Damping: s.cfg.ReplaceAfter}
	// The planner's clock, like the detector's, stands still during a pause.
	var clock, sufficed time.Duration
	shunned := map[string]time.Time{}
	for looked := time.Now(); ; {
		health := s.cfg.Monitor.Changed()
		clock, looked = clock+min(time.Since(looked), 2*notify.Beat), time.Now()
		rec := s.cfg.Replica.Record()
		view := s.view(rec)
		if s.noteShortage(rec) == nil {
			sufficed = clock
		} else if clock-sufficed > shortBeats*notify.Beat {
			s.passOn(view)
			view = s.view(rec) // that may have taken a while
			sufficed = clock
		}
		s.judgeLearners(&view, shunned)
		wait := notify.UntilBeat()
		if slices.Equal(rec.Members, lead.Members()) && !s.cfg.Monitor.Own().Stopping {
			step := planner.Next(view, clock)
			if s.noteOutlook(planner.Outlook()); step.Action != placement.Nothing {
				planner.Taken(step)
				if err := s.take(step, rec); err == nil {
					wait = afterStep
				} else if lead.Err() == nil {
					s.cfg.Logger.Warn("a change to the group failed", zap.Stringer("step", step.Action), zap.Error(err))
				}
			}
		}
		if !notify.Sleep(lead, wait, health) {
			return
		}
	}
}

func (s *Steward) noteOutlook(o placement.Outlook) {
	if before := s.outlook.Swap(&o); before.Size != 0 && before.Size != o.Size {
		s.cfg.Logger.Info("changed the size of the group", zap.Int("voters", o.Size), zap.Float64("peer_availability", o.Online))
	}
}

var changes = map[placement.Action]consensus.Change{
	placement.Add: consensus.Add, placement.Promote: consensus.Promote, placement.Remove: consensus.Remove,
}

// take carries out a step that was planned on the given record.
func (s *Steward) take(step placement.Step, rec *apply.Record) error {
	id := member.ID(step.Member)
	ctx, cancel := context.WithTimeout(s.cfg.Lead, stepTimeout)
	defer cancel()
	switch step.Action {
	case placement.HandOver:
		if threshold := rec.Settings.AckThreshold; threshold > rec.Members.Quorum() && s.Shortage() == nil {
			if enough, err := s.cfg.Lead.Reaches(id, threshold); err == nil && !enough {
				return errors.New("the successor reaches fewer members than the ack threshold")
			}
		}
		return s.handOver(ctx, id)
	case placement.Split:
		s.cfg.Step(state.Splitting)
		return s.cfg.Proposer.Submit(ctx, apply.Split, wire.Marshal(rec.Prefix())).Err
	default:
	}
	if err := s.cfg.Lead.Change(ctx, changes[step.Action], id, rec.MembersIndex); err != nil {
		return err
	}
	s.cfg.Logger.Info("changed the members", zap.Stringer("prefix", rec.Prefix()), zap.Stringer("step", step.Action), zap.String("peer", id.Peer()))
	s.cfg.Metrics.MemberChanges.WithLabelValues(step.Action.String()).Inc()
	return nil
}

// handOver makes another voter responsible. Writes in flight finish first and new
// ones wait, so none is left in doubt.
func (s *Steward) handOver(ctx context.Context, to member.ID) error {
	ctx, cancel := context.WithTimeout(ctx, handOverTimeout+handOverSyncs*s.cfg.SyncTime())
	defer cancel()
	drained, resume := s.cfg.Proposer.Pause(ctx)
	defer resume()
	if !drained {
		return errors.New("the writes in flight did not finish in time")
	}
	return s.cfg.Lead.HandOver(ctx, to)
}

// passOn hands over to a voter that reaches as many members as the ack threshold,
// where a partial partition keeps this peer from them. Those that do not reach as
// many take a while to say so, and so all are asked at once.
func (s *Steward) passOn(view placement.View) {
	able := make(chan member.ID, len(view.Members))
	var asking sync.WaitGroup
	for _, m := range view.Members {
		if id := member.ID(m.ID); id != s.cfg.Self && m.Voter && m.CaughtUp && s.cfg.Lead.Hears(id) {
			asking.Go(func() {
				if enough, _ := s.cfg.Lead.Reaches(id, view.AckThreshold); enough {
					able <- id
				}
			})
		}
	}
	asking.Wait()
	for len(able) > 0 && s.handOver(s.cfg.Lead, <-able) != nil {
		continue
	}
}

// Abdicate tries the successors in turn, as they may be stopping too.
func (s *Steward) Abdicate(ctx context.Context) {
	view := s.view(s.cfg.Replica.Record())
	for ctx.Err() == nil && s.cfg.Lead.Err() == nil {
		successor := placement.Successor(view)
		if successor == "" {
			return
		}
		if err := s.handOver(ctx, member.ID(successor)); err != nil {
			s.cfg.Logger.Debug("could not hand over", zap.Error(err))
		}
		for i, m := range view.Members {
			view.Members[i].CaughtUp = m.CaughtUp && m.ID != successor
		}
	}
}

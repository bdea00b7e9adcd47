package audit

import (
	"context"
	"encoding/binary"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group/internal/apply"
	"github.com/ctrm-project/ctrm/group/internal/member"
	"github.com/ctrm-project/ctrm/group/internal/propose"
	"github.com/ctrm-project/ctrm/internal/keyspace"
	"github.com/ctrm-project/ctrm/internal/notify"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
	"github.com/ctrm-project/ctrm/internal/wire"
)

const (
	documentsPerSlice = 2048
	timeout           = 10 * time.Minute
)

// Auditor is the responsible peer's part.
type Auditor struct {
	// Every is the pause between two comparisons of all documents.
	Every    time.Duration
	Own      *Holder
	Line     member.Line
	Proposer *propose.Proposer
	Record   func() *apply.Record
	Lost     func(peer, life string) bool
	Logger   *zap.Logger
	Metrics  *metrics.Metrics
}

// Run audits the group's documents, slice by slice, round and round, until ctx ends.
func (a *Auditor) Run(ctx context.Context) {
	for pause := a.Every / 20; notify.Sleep(ctx, pause, nil); pause = a.Every {
		for s, more := (slice{First: a.Line.Group}), true; more && notify.SleepBeats(ctx, 1); s.First = s.Last + 1 {
			last := a.Record().Prefix().Last()
			if s.First > last {
				break
			}
			s.Last = sliceEnd(a.Own.Store, slice{s.First, last})
			a.compare(ctx, s)
			more = s.Last < last
		}
	}
}

func sliceEnd(st *store.Store, s slice) keyspace.Point {
	seen := 0
	st.NoteDamage(st.Scan(s.in(store.Heads), func(key, _ []byte) error {
		if seen++; seen < documentsPerSlice {
			return nil
		}
		s.Last = keyspace.Point(binary.BigEndian.Uint64(key[1:]))
		return store.ErrStop
	}))
	return s.Last
}

// compare runs one audit. Members that differ from a majority of the voters are
// told so, and rebuild. Without such a majority nobody knows who is right.
func (a *Auditor) compare(ctx context.Context, s slice) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	entry := a.Proposer.Submit(ctx, apply.Audit, wire.Marshal(&s))
	if entry.Err != nil {
		return
	}
	self, list, found := a.Line.Self, a.Record().Members, map[member.ID]Sums{}
	for _, m := range list {
		var theirs Sums
		var err error
		switch {
		case m.ID == self:
			theirs, err = a.Own.OnChecksums(ctx, self, &entry.Index)
		case a.Lost(m.ID.Parts()) || !m.Voter:
			continue
		default:
			theirs, err = member.Call[Sums](ctx, a.Line, member.Checksums, m.ID, entry.Index)
		}
		if err == nil {
			found[m.ID] = theirs
		}
	}
	result := "equal"
	for id, theirs := range found {
		for _, other := range found {
			document, differs := firstDifference(theirs, other)
			if !differs {
				continue
			}
			result = "different"
			if !list.Majority(func(third member.ID) bool { sums, ok := found[third]; return ok && maps.Equal(other, sums) }) {
				continue
			}
			if id == self {
				_, _ = a.Own.OnDiverged(ctx, self, &document)
			} else {
				_, _ = member.Call[struct{}](ctx, a.Line, member.Diverged, id, document) // the next round repeats it
			}
			break
		}
	}
	if result != "equal" {
		a.Logger.Error(state.Diverged, zap.Uint64("index", entry.Index))
	}
	if len(found) > 1 {
		a.Metrics.Audits.WithLabelValues(result).Inc()
	}
}

func firstDifference(a, b Sums) (document string, differs bool) {
	for _, document := range slices.Concat(slices.Collect(maps.Keys(a)), slices.Collect(maps.Keys(b))) {
		if a[document] != b[document] {
			return document, true
		}
	}
	return "", false
}

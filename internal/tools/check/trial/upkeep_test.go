package trial

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

var done = Reply{Committed: true}

func trimmedTo(mark uint64) Reply { return Reply{Code: api.Trimmed, Trimmed: mark} }

func (s *story) ask(op api.Op, got Reply) *Operation { return s.add(s.doc.request(op), got) }

func (s *story) upkeep(op api.Op, key string, got Reply) *Operation {
	o := s.ask(op, got)
	o.Key = key
	return o
}

func (s *story) commit(key string) {
	s.store(key)
	s.update(key, at(uint64(len(s.log))))
}

func (s *story) trim(through uint64) {
	s.upkeep(api.OpTrim, "trim", Reply{Committed: true, Last: through}).Through = through
	s.trimmed = through
}

// delete takes effect, whatever its reply.
func (s *story) delete(got Reply) {
	s.upkeep(api.OpDelete, "delete", got)
	s.base, s.trimmed = uint64(len(s.log)), uint64(len(s.log))
}

func (s *story) putSnapshot(key string, at uint64, got Reply) {
	got.Timestamp = max(got.Timestamp, at)
	op := s.upkeep(api.OpPutSnapshot, key, got)
	op.At, op.Data = &at, key
}

func (s *story) snapshot(key string, at uint64) *Operation {
	return s.ask(api.OpGetSnapshot, Reply{Timestamp: at, Content: key})
}

func (s *story) list(rows ...api.Doc) *Operation {
	return s.add(Request{Op: api.OpList}, Reply{Docs: rows})
}

func (s *story) row(timestamp uint64) api.Doc {
	return api.Doc{Name: s.doc.Name, Type: s.doc.Type, Timestamp: timestamp}
}

func (s *story) endWatch(end Reply, timestamps ...int) *Operation {
	op := s.watch(timestamps...)
	op.Code, op.Trimmed = end.Code, end.Trimmed
	return op
}

func (s *story) hear(signal string) *Operation {
	op := s.ask(api.OpWatch, Reply{Heard: []string{signal}})
	op.Signals = true
	return op
}

// tale is a story of a document of one type, and the rules that it breaks.
type tale struct {
	kind  api.Type
	rules []string
	tell  func(*story)
}

func breaks(rules ...string) []string { return rules }

func judgeTales(t *testing.T, want Verdict, tales map[string]tale) {
	for name, tc := range tales {
		t.Run(name, func(t *testing.T) {
			s := storyOf(tc.kind)
			tc.tell(s)
			if findings := s.judge(); VerdictOf(findings) != want || !slices.Equal(rulesOf(findings), tc.rules) {
				t.Errorf("got %+v; want violations of %q", findings, tc.rules)
			}
		})
	}
}

func TestWrongTrimsDeletesAndSeedsFail(t *testing.T) {
	judgeTales(t, Fail, map[string]tale{
		"patches that vanish": {api.Text, breaks(RuleDurability), func(s *story) { s.trimmed = 1 }},
		"an aborted trim that takes effect": {api.Text, breaks(RuleDurability), func(s *story) {
			s.upkeep(api.OpTrim, "trim", fails(NoAnswer)).Through = 1
			s.resolve("trim", Reply{})
			s.trimmed = 1
		}},
		"a lost trim": {api.Text, breaks(RuleLinearizable), func(s *story) {
			s.trim(1)
			s.get(2).Trimmed = 0
		}},
		"a trim beyond the end": {api.Text, breaks(RuleLinearizable), func(s *story) {
			s.trim(3)
			s.commit("c")
		}},
		"a trim that is refused without cause": {api.Text, breaks(RuleLinearizable), func(s *story) {
			s.upkeep(api.OpTrim, "trim", fails(api.Invalid)).Through = 2
		}},
		"a retried trim with another result": {api.Text, breaks(RuleExactlyOnce), func(s *story) {
			s.trim(1)
			s.upkeep(api.OpTrim, "trim", Reply{Committed: true, Last: 2}).Through = 1
		}},
		"a hole among trimmed patches": {api.Log, breaks(RuleContinuity, RuleLinearizable), func(s *story) {
			s.store("c")
			s.commit("d")
			s.trim(4)
		}},
		"a lost delete": {api.Text, breaks(RuleLinearizable), func(s *story) {
			s.upkeep(api.OpDelete, "delete", done)
			s.get(2)
		}},
		"a refused delete that takes effect": {api.Text, breaks(RuleLinearizable), func(s *story) {
			s.upkeep(api.OpDelete, "delete", fails(api.Unavailable))
			s.ask(api.OpGet, fails(api.NotFound))
		}},
		"a retried delete that deletes again": {api.Text, breaks(RuleLinearizable), func(s *story) {
			s.delete(done)
			s.commit("c")
			s.upkeep(api.OpDelete, "delete", done)
			s.ask(api.OpGet, fails(api.NotFound))
		}},
		"a retried delete that is refused": {api.Text, breaks(RuleExactlyOnce), func(s *story) {
			s.delete(done)
			s.delete(fails(api.NotFound))
		}},
		"a timestamp that is reused after a delete": {api.Log, breaks(RuleContinuity, RuleLinearizable), func(s *story) {
			s.delete(done)
			s.update("c", at(1))
		}},
		"content that outlives a delete": {api.JSON, breaks(RuleLinearizable, RuleReads), func(s *story) {
			s.delete(done)
			s.commit("c")
			s.base = 0
			s.get(3)
		}},
		"content that outlives a delete in doubt": {api.Text, breaks(RuleLinearizable), func(s *story) {
			s.delete(fails(NoAnswer))
			s.commit("c")
			s.base = 0
			s.get(3)
			s.resolve("delete", done)
		}},
		"a seed of a name in use": {api.Log, breaks(RuleLinearizable), func(s *story) {
			s.upkeep(api.OpSeed, "seed", Reply{Committed: true, Last: 9}).Through = 9
		}},
	})
}

func TestWrongReadsOfEveryKindFail(t *testing.T) {
	judgeTales(t, Fail, map[string]tale{
		"wrong JSON": {api.JSON, breaks(RuleReads), func(s *story) { s.get(2).Content = s.content(1) }},
		"the present in place of the past": {api.Text, breaks(RuleAnswers, RuleLinearizable), func(s *story) {
			s.get(2).At = new(uint64(1))
		}},
		"a past that is trimmed": {api.Text, breaks(RuleLinearizable, RuleReads), func(s *story) {
			s.trim(2)
			s.get(1).At = new(uint64(1))
		}},
		"a stale read that denies a timestamp": {api.Text, breaks(RuleLinearizable), func(s *story) {
			op := s.ask(api.OpGet, fails(api.Invalid))
			op.At, op.Stale = new(uint64(2)), true
		}},
		"a stale read of the future": {api.Text, breaks(RuleReads), func(s *story) {
			s.store("c")
			s.get(3).Stale = true
			s.update("c", at(3))
		}},
		"a stale read that invents a trim": {api.Text, breaks(RuleReads), func(s *story) { s.ask(api.OpPatches, trimmedTo(1)).Stale = true }},
		"a page beyond its limit": {api.Log, breaks(RuleReads), func(s *story) {
			s.ask(api.OpPatches, Reply{Timestamp: 2, Read: s.log}).Limit = 1
		}},
		"an update of another type": {api.Log, breaks(RuleAnswers, RuleLinearizable, RuleRefusals), func(s *story) {
			s.update("c", at(3)).Type = api.Text
			s.store("c")
		}},
		"a bad patch that a resolve finds": {api.Text, breaks(RuleRefusals), func(s *story) {
			s.update("c", fails(NoAnswer)).Bad = true
			s.resolve("c", at(3))
			s.store("c")
		}},
		"a lost snapshot": {api.Log, breaks(RuleLinearizable), func(s *story) {
			s.putSnapshot("one", 1, done)
			s.ask(api.OpGetSnapshot, fails(api.NotFound))
		}},
		"an older snapshot that is taken": {api.Log, breaks(RuleLinearizable), func(s *story) {
			s.putSnapshot("two", 2, done)
			s.putSnapshot("one", 1, done)
		}},
		"a snapshot that outlives a delete": {api.Log, breaks(RuleLinearizable), func(s *story) {
			s.putSnapshot("one", 1, done)
			s.delete(done)
			s.commit("c")
			s.snapshot("one", 1)
		}},
		"a stale read of a refused snapshot": {api.Log, breaks(RuleReads), func(s *story) {
			s.putSnapshot("one", 1, fails(api.Unavailable))
			s.snapshot("one", 1).Stale = true
		}},
		"a listing that leaves a document out": {api.Log, breaks(RuleLinearizable), func(s *story) { s.list() }},
		"a listing that is behind":             {api.Log, breaks(RuleLinearizable), func(s *story) { s.list(s.row(1)) }},
		"a listing with a repeat":              {api.Log, breaks(RuleListings), func(s *story) { s.list(s.row(2), s.row(2)) }},
		"a listing beyond its prefix":          {api.Log, breaks(RuleListings), func(s *story) { s.list(s.row(2)).Prefix = "other" }},
		"a stale listing of the future":        {api.Log, breaks(RuleListings), func(s *story) { s.list(s.row(3)).Stale = true }},
		"a listing that fails without cause":   {api.Log, breaks(RuleAnswers), func(s *story) { s.list().Code = api.Invalid }},
		"the wrong group": {api.Log, breaks(RuleAnswers), func(s *story) {
			s.ask(api.OpLocate, Reply{Group: &api.Group{Prefix: "1", Members: []api.Member{{Voter: true}}}})
		}},
	})
}

func TestAWatchThatEndsWronglyOrHearsWronglyFails(t *testing.T) {
	judgeTales(t, Fail, map[string]tale{
		"a delete that never was": {api.Log, breaks(RuleWatchEnds), func(s *story) { s.endWatch(fails(api.NotFound), 1) }},
		"a trim that never was":   {api.Log, breaks(RuleWatchEnds), func(s *story) { s.endWatch(trimmedTo(2), 1) }},
		"a trim of what it had": {api.Log, breaks(RuleWatchEnds), func(s *story) {
			s.trim(1)
			s.endWatch(trimmedTo(1), 1).Call = 0
		}},
		"a delete that is called a trim": {api.Log, breaks(RuleWatchEnds), func(s *story) {
			s.delete(done)
			s.endWatch(trimmedTo(2), 1).Call = 0
		}},
		"patches that were gone": {api.Log, breaks(RuleWatchEnds), func(s *story) {
			s.trim(1)
			s.watch(1, 2)
		}},
		"a watch that goes on past a delete": {api.Log, breaks(RuleWatches), func(s *story) {
			s.delete(done)
			s.commit("c")
			s.watch(1, 2, 3).Call = 0
		}},
		"a watch that resumes past a delete": {api.Log, breaks(RuleWatches), func(s *story) {
			s.delete(done)
			s.commit("c")
			op := s.watch(3)
			op.After, op.Seen = 2, true
		}},
		"a signal that nobody sent": {api.Log, breaks(RuleSignals), func(s *story) { s.hear("hi") }},
		"a signal that was not asked for": {api.Log, breaks(RuleSignals), func(s *story) {
			s.ask(api.OpSignal, Reply{}).Data = "hi"
			s.hear("hi").Signals = false
		}},
	})
}

func TestSurprisingButPermittedUpkeepPasses(t *testing.T) {
	judgeTales(t, Pass, map[string]tale{
		"a delete in doubt that falls after a later update": {api.JSON, nil, func(s *story) {
			s.upkeep(api.OpDelete, "delete", fails(api.OutcomeUnknown))
			s.commit("c")
			s.get(3)
			s.base, s.trimmed = 3, 3
			s.commit("d")
			s.get(4).Stale = true
			s.resolve("delete", done)
		}},
		"stale reads of a deleted document": {api.Text, nil, func(s *story) {
			s.upkeep(api.OpDelete, "delete", done)
			s.get(2).Stale = true
			s.list(s.row(1)).Stale = true
			s.list().Stale = true
		}},
		"a new watch that follows the name past a delete": {api.Log, nil, func(s *story) {
			s.delete(done)
			s.commit("c")
			s.endWatch(trimmedTo(2))
			s.watch(3).After = 2
		}},
		"a signal that goes out twice though it failed": {api.Log, nil, func(s *story) {
			s.ask(api.OpSignal, fails(api.Unavailable)).Data = "hi"
			s.hear("hi")
			s.hear("hi")
		}},
	})
}

func TestABusyGroupDoesNotMakeUpForAnIdleOne(t *testing.T) {
	s := newStory()
	s.commit("c")
	s.watch(1, 2, 3)
	for range 3 {
		s.get(3)
	}
	trial := &Trial{cfg: Config{Duration: time.Second}, history: s.history, documents: []Document{s.doc, {Name: "idle", bits: "1"}}}
	if findings := trial.Coverage(); len(findings) > 0 {
		t.Errorf("as one group, got %+v", findings)
	}
	findings := trial.Coverage("0", "1")
	if VerdictOf(findings) != Inconclusive || len(findings) != 1 || !strings.Contains(findings[0].What, `group "1"`) {
		t.Errorf("got %+v", findings)
	}
}

func TestALargePatchIsRecognisedOnlyIfItIsWhole(t *testing.T) {
	const short = "k1-1.0*40000"
	full := expand(short)
	if len(full) != 40000 || condense(full) != short {
		t.Errorf("%d bytes condense to %.100q", len(full), condense(full))
	}
	for _, altered := range []string{full[:39999], full[:100] + full[200:] + full[100:200], full[:100] + full[200:300] + full[200:]} {
		if condense(altered) == short {
			t.Error("an altered patch passes")
		}
	}
}

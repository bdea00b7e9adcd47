package trial

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/api"
)

const replicas = 3

// story is a history of one text, written by hand. Its operations follow one
// another, unless a test moves their times.
type story struct {
	*history
	doc      Document
	clock    time.Duration
	log      []Patch
	patience time.Duration
	// base and trimmed are as the story has left them so far.
	base, trimmed uint64
	// spoil changes the replicas, which otherwise equal the log.
	spoil func([]Copy) []Copy
}

// newStory starts with the keys a and b, committed at 1 and 2.
func newStory() *story { return storyOf(api.Text) }

func storyOf(kind api.Type) *story {
	s := &story{history: newHistory(), doc: Document{Name: "notes", Type: kind, bits: "01"}, patience: time.Minute}
	s.update("a", at(1))
	s.update("b", at(2))
	s.store("a", "b")
	return s
}

func at(timestamp uint64) Reply { return Reply{Committed: true, First: timestamp, Last: timestamp} }

func again(timestamp uint64) Reply {
	r := at(timestamp)
	r.Duplicate = true
	return r
}

func fails(code api.Code) Reply { return Reply{Code: code} }

func (s *story) add(req Request, got Reply) *Operation {
	op := &Operation{Via: "peer1", Call: s.clock + 1, Return: s.clock + 9, Request: req, Reply: got}
	s.operations, s.clock = append(s.operations, op), s.clock+10
	return op
}

func (s *story) update(key string, got Reply) *Operation {
	req := s.doc.request(api.OpUpdate)
	req.Key, req.Patches = key, []string{s.doc.patch(key)}
	return s.add(req, got)
}

func (s *story) updateIf(key string, expect uint64, got Reply) {
	s.update(key, got).Expect = &expect
}

func (s *story) resolve(key string, got Reply) {
	req := s.doc.request(api.OpResolve)
	req.Key = key
	s.add(req, got)
}

// store appends the keys' patches to the final log.
func (s *story) store(keys ...string) {
	for _, key := range keys {
		s.log = append(s.log, Patch{uint64(len(s.log) + 1), s.doc.patch(key)})
	}
}

// content returns the digest at a timestamp of the life that began at s.base.
func (s *story) content(timestamp int) string {
	digest, _ := newReplay(s.doc.Type, s.log, nil).digestAt(s.base, uint64(timestamp))
	return digest
}

func (s *story) stored() stored {
	return stored{timestamp: uint64(len(s.log)), trimmed: s.trimmed, log: s.log[s.trimmed:], content: s.content(len(s.log))}
}

func (s *story) get(timestamp int) *Operation {
	return s.add(s.doc.request(api.OpGet), Reply{Timestamp: uint64(timestamp), Trimmed: s.trimmed, Content: s.content(timestamp)})
}

func (s *story) watch(timestamps ...int) *Operation {
	var got Reply
	for _, t := range timestamps {
		got.Read = append(got.Read, s.log[t-1])
	}
	return s.add(s.doc.request(api.OpWatch), got)
}

func (s *story) judge() []Finding {
	s.finals[s.doc.Name] = s.stored()
	for i := range replicas {
		s.replicas = append(s.replicas, Copy{s.doc.Name, fmt.Sprint("peer", i+1), uint64(len(s.log)), s.stored().checksum()})
	}
	if s.spoil != nil {
		s.replicas = s.spoil(s.replicas)
	}
	findings, _ := judgeDocument(s.history, s.doc, replicas, s.patience)
	return append(findings, judgeListings(s.of(""), []Document{s.doc})...)
}

func rulesOf(findings []Finding) (rules []string) {
	for _, f := range findings {
		rules = append(rules, f.Rule)
	}
	slices.Sort(rules)
	return slices.Compact(rules)
}

func TestAWrongHistoryFailsAndNamesExactlyTheBrokenRules(t *testing.T) {
	for name, tc := range map[string]struct {
		rules []string
		tell  func(*story)
	}{
		"a lost update": {[]string{RuleDurability}, func(s *story) { s.update("c", at(3)) }},
		"a lost update whose timestamp is given again": {[]string{RuleContinuity, RuleDurability, RuleLinearizable}, func(s *story) {
			s.update("c", at(3))
			s.update("d", at(3))
			s.store("d")
		}},
		"a repeated timestamp in the log": {[]string{RuleContinuity, RuleLinearizable}, func(s *story) {
			s.update("c", at(2))
			s.log = append(s.log, Patch{2, s.doc.patch("c")})
		}},
		"a skipped timestamp": {[]string{RuleContinuity, RuleLinearizable}, func(s *story) {
			s.update("c", at(4))
			s.log = append(s.log, Patch{4, s.doc.patch("c")})
		}},
		"a patch that nobody sent": {[]string{RuleContinuity}, func(s *story) { s.store("c") }},
		"half a batch": {[]string{RuleDurability}, func(s *story) {
			op := s.update("c", Reply{Committed: true, First: 3, Last: 4})
			op.Patches = append(op.Patches, s.doc.patch("c2"))
			s.store("c")
		}},
		"a stale read": {[]string{RuleLinearizable}, func(s *story) { s.get(1) }},
		"a read of an update that was not yet sent": {[]string{RuleLinearizable}, func(s *story) {
			s.log = append(s.log, Patch{3, s.doc.patch("c")})
			s.get(3)
			s.update("c", at(3))
		}},
		"reads that go back while an update is in doubt": {[]string{RuleLinearizable}, func(s *story) {
			s.update("c", fails(NoAnswer))
			s.store("c")
			s.get(3)
			s.get(2)
			s.resolve("c", at(3))
		}},
		"a false not_found, even on a stale read": {[]string{RuleLinearizable}, func(s *story) {
			s.add(s.doc.request(api.OpGet), fails(api.NotFound)).Stale = true
		}},
		"wrong content": {[]string{RuleReads}, func(s *story) { s.get(2).Content = s.content(1) }},
		"a stale read of a patch that was then lost": {[]string{RuleReads}, func(s *story) {
			s.add(s.doc.request(api.OpGet), Reply{Timestamp: 3}).Stale = true
		}},
		"an empty page": {[]string{RuleReads}, func(s *story) { s.add(s.doc.request(api.OpPatches), Reply{Timestamp: 2}) }},
		"an ignored condition": {[]string{RuleLinearizable}, func(s *story) {
			s.updateIf("c", 1, at(3))
			s.store("c")
		}},
		"a false conflict": {[]string{RuleLinearizable}, func(s *story) { s.updateIf("c", 2, Reply{Code: api.Conflict, Timestamp: 1}) }},
		"a conflict in place of a duplicate": {[]string{RuleLinearizable}, func(s *story) {
			s.updateIf("c", 2, at(3))
			s.updateIf("c", 2, Reply{Code: api.Conflict, Timestamp: 3})
			s.store("c")
		}},
		"a gap in a watch": {[]string{RuleWatches}, func(s *story) {
			s.update("c", at(3))
			s.store("c")
			s.watch(1, 3)
		}},
		"a repeat in a watch":          {[]string{RuleWatches}, func(s *story) { s.watch(1, 1, 2) }},
		"a watch of some other patch":  {[]string{RuleWatches}, func(s *story) { s.watch(1, 2).Read[1].Data = "other" }},
		"a watch that ends in silence": {[]string{RuleAnswers}, func(s *story) { s.add(s.doc.request(api.OpWatch), EndedInSilence) }},
		"a retry that is applied again": {[]string{RuleExactlyOnce}, func(s *story) {
			s.update("b", at(3))
			s.store("b")
		}},
		"a double apply that no reply shows": {[]string{RuleExactlyOnce}, func(s *story) { s.store("b") }},
		"a retry that is not marked as one":  {[]string{RuleExactlyOnce}, func(s *story) { s.update("b", at(2)) }},
		"a resolve that forgets a commit":    {[]string{RuleExactlyOnce}, func(s *story) { s.resolve("a", Reply{}) }},
		"an applied unavailable": {[]string{RuleRefusals}, func(s *story) {
			s.update("c", fails(api.Unavailable))
			s.store("c")
		}},
		"an applied unavailable that a retry finds": {[]string{RuleRefusals}, func(s *story) {
			s.update("c", fails(api.Unavailable))
			s.resolve("c", at(3))
			s.update("c", again(3))
			s.store("c")
		}},
		"an aborted key that commits": {[]string{RuleRefusals}, func(s *story) {
			s.update("c", fails(api.OutcomeUnknown))
			s.resolve("c", Reply{})
			s.store("c")
		}},
		"an abort that nobody asked for": {[]string{RuleAnswers}, func(s *story) { s.update("c", fails(api.Aborted)) }},
		"an error without cause":         {[]string{RuleAnswers}, func(s *story) { s.update("c", fails(api.KeyReused)) }},
		"unequal replicas": {[]string{RuleReplicas}, func(s *story) {
			s.spoil = func(all []Copy) []Copy {
				all[2].Checksum = stored{log: []Patch{s.log[0], {2, s.doc.patch("x")}}, content: s.content(2)}.checksum()
				return all
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStory()
			tc.tell(s)
			if findings := s.judge(); VerdictOf(findings) != Fail || !slices.Equal(rulesOf(findings), tc.rules) {
				t.Errorf("got %+v; want violations of %q", findings, tc.rules)
			}
		})
	}
}

func TestASurprisingButPermittedHistoryPasses(t *testing.T) {
	for name, tell := range map[string]func(*story){
		"reads and a watch": func(s *story) {
			s.get(2)
			s.watch(1, 2)
		},
		"an old answer to a read that allows it":   func(s *story) { s.get(1).Stale = true },
		"an old answer to a read that began early": func(s *story) { s.get(1).Call = 0 },
		"a duplicate at the first attempt": func(s *story) {
			s.update("c", again(3))
			s.store("c")
		},
		"an attempt in doubt that commits after its retry was refused": func(s *story) {
			s.updateIf("c", 3, fails(api.OutcomeUnknown))
			s.updateIf("c", 3, Reply{Code: api.Conflict, Timestamp: 2})
			s.updateIf("c", 3, fails(api.Unavailable))
			s.update("d", at(3))
			s.store("d", "c")
			s.get(3)
			s.resolve("c", at(4))
		},
		"an attempt in doubt that is aborted": func(s *story) {
			s.update("c", fails(NoAnswer))
			s.resolve("c", fails(NoAnswer))
			s.update("c", fails(api.Aborted))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStory()
			tell(s)
			if findings := s.judge(); VerdictOf(findings) != Pass {
				t.Errorf("got %+v", findings)
			}
		})
	}
}

func TestAStaleReadIsFoundAmongManyReadersThatWaitedTogether(t *testing.T) {
	s := newStory()
	for range 100 {
		op := s.get(2)
		op.Call, op.Return = 20, time.Hour
	}
	s.get(1)
	if findings := s.judge(); VerdictOf(findings) != Fail || !slices.Equal(rulesOf(findings), []string{RuleLinearizable}) {
		t.Errorf("got %+v", findings)
	}
}

func TestWhatCouldNotBeCheckedIsNoPass(t *testing.T) {
	for rule, tell := range map[string]func(*story){
		RuleLinearizable: func(s *story) {
			// To rule out the last read, Porcupine must try every subset of the others.
			for range 100 {
				s.get(2).Return += time.Hour
			}
			s.get(1)
			s.patience = 20 * time.Millisecond
		},
		RuleCoverage: func(s *story) { s.update("c", fails(NoAnswer)) },
		RuleReplicas: func(s *story) { s.spoil = func(all []Copy) []Copy { return all[1:] } },
	} {
		s := newStory()
		tell(s)
		if findings := s.judge(); VerdictOf(findings) != Inconclusive || !slices.Equal(rulesOf(findings), []string{rule}) {
			t.Errorf("got %+v; want doubt about %s", findings, rule)
		}
	}
}

func TestARunThatDidLittleUnderFaultsIsNoPass(t *testing.T) {
	s := newStory()
	s.update("c", at(3))
	s.store("c")
	s.watch(1, 2, 3)
	s.get(3)
	s.get(3)
	last := s.get(3)
	if findings := judgeCoverage(s.operations, []Document{s.doc}, "", time.Second); len(findings) > 0 {
		t.Errorf("three of each in a second gave %+v", findings)
	}
	last.Return = 2 * time.Second // after healing
	if verdict := VerdictOf(judgeCoverage(s.operations, []Document{s.doc}, "", time.Second)); verdict != Inconclusive {
		t.Errorf("two reads in a second gave %s", verdict)
	}
}

func TestAFindingNamesTheStaleRead(t *testing.T) {
	s := newStory()
	s.get(2)
	s.get(1)
	s.get(2)
	if text := fmt.Sprint(s.judge()); !strings.Contains(text, `linearizability: notes: no order explains "read → 1"`) {
		t.Errorf("got %s", text)
	}
}

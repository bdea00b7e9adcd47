package check

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

func TestTheSeedFixesAScheduleOfOverlappingFaults(t *testing.T) {
	turns := schedule(7, Faults(), time.Minute)
	if !slices.Equal(turns, schedule(7, Faults(), time.Minute)) || slices.Equal(turns, schedule(8, Faults(), time.Minute)) {
		t.Error("the schedule is not a function of the seed")
	}
	seen, overlaps := map[string]bool{}, 0
	for i, turn := range turns[1:] {
		if seen[turn.fault] = true; turn.at < turns[i].at+turns[i].length {
			overlaps++
		}
	}
	if len(seen) != len(Faults()) || overlaps < len(turns)/3 {
		t.Errorf("%d turns have the faults %v, and %d overlap", len(turns), seen, overlaps)
	}
	if turns := schedule(7, nil, time.Minute); len(turns) > 0 {
		t.Errorf("no faults gave %v", turns)
	}
}

func TestFaultsOfTheDiskReachOnlyTheirVictimsAndAddUp(t *testing.T) {
	in := &injector{cluster: newCluster(nil)}
	for i := range 3 {
		in.members = append(in.members, &member{Peer: &rig.Peer{Name: fmt.Sprint("peer", i+1)}})
	}
	victims := map[string]string{}
	for _, fault := range []string{faultStuckDisk, faultSlowDisk} {
		e, what := in.effectOf(fault, rand.New(rand.NewPCG(1, 0)))
		in.effects[e], victims[fault] = true, what
	}
	for _, m := range in.members {
		stuck, slow := strings.Contains(victims[faultStuckDisk], m.Name), strings.Contains(victims[faultSlowDisk], m.Name)
		if order := in.orderFor(m); order.SyncStuck != stuck || (order.SyncDelay > 0) != slow || order.Delay > 0 {
			t.Errorf("%s has the order %+v under %q", m.Name, order, victims)
		}
	}
}

func TestOnlyAGroupWithThreeExistingVotersCanLoseOne(t *testing.T) {
	// A capital is a voter, and X is a peer that was wiped.
	for members, want := range map[string]bool{
		"ABC": true, "ABCd": true, "ABCD": true, "ABCx": true,
		"AB": false, "ABc": false, "ABX": false, "ABCX": false, "ABCa": false, "ABCA": false,
	} {
		var group client.Group
		for _, m := range members {
			group.Members = append(group.Members, client.Member{Peer: strings.ToUpper(string(m)), Voter: m < 'a'})
		}
		if got := canLoseOne(group, func(id string) bool { return id != "X" }); got != want {
			t.Errorf("%s: got %v", members, got)
		}
	}
}

func TestAnAlarmInAPeersLogFailsTheRun(t *testing.T) {
	for line, rule := range map[string]string{
		"ERROR\t" + state.Diverged:                 trial.RuleReplicas,
		"ERROR\t" + state.Rebuilding:               trial.RuleReplicas,
		"panic: runtime error: index out of range": trial.RuleProcesses,
		"fatal error: concurrent map writes":       trial.RuleProcesses,
	} {
		var found logged
		err := found.read("peer1", strings.NewReader("INFO\tthe peer is running\n"+line+"\n"))
		if err != nil || trial.VerdictOf(found.findings) != trial.Fail || len(found.findings) != 1 || found.findings[0].Rule != rule {
			t.Errorf("%q gave %+v, %v", line, found.findings, err)
		}
	}
}

func TestAStallCountsOnlyWhileTheMajorityIsHealthy(t *testing.T) {
	docs := []trial.Document{{Name: "notes"}}
	ops := []*trial.Operation{{Return: 5 * time.Second, Request: trial.Request{Op: api.OpUpdate, Document: "notes"}}}
	if stalls := stallsOf(ops, docs, "", nil, 6*time.Second); len(stalls) != 1 {
		t.Errorf("with no excuse, got %q", stalls)
	}
	if stalls := stallsOf(ops, docs, "", excuses{"notes": {2500 * time.Millisecond}}, 6*time.Second); len(stalls) > 0 {
		t.Errorf("with an excuse, got %q", stalls)
	}
}

func TestTheReportNamesTheBrokenRuleAndEndsWithTheVerdict(t *testing.T) {
	text := (&Report{findings: []trial.Finding{{Rule: trial.RuleReads, What: "notes: wrong"}}}).String()
	if !strings.Contains(text, "Violation   reads: notes: wrong") || !strings.HasSuffix(text, " FAIL\n") {
		t.Errorf("got\n%s", text)
	}
}

func serve(t *testing.T, handler http.HandlerFunc) viaHTTP {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return viaHTTP{address{"peer1", server.URL}, server.Client()}
}

func TestAWriteOverHTTPIsNotRepeatedWhenItsConnectionBreaks(t *testing.T) {
	for _, req := range []trial.Request{
		{Op: api.OpUpdate, Patches: []string{"x"}}, {Op: api.OpResolve}, {Op: api.OpDelete},
		{Op: api.OpTrim, Through: 1}, {Op: api.OpSeed, Through: 1}, {Op: api.OpPutSnapshot, At: new(uint64(1)), Data: "x"},
	} {
		var requests atomic.Int32
		via := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if req.Op != api.OpResolve && r.Header.Get("Idempotency-Key") != "k" {
				t.Errorf("%s came with %v", req.Op, r.Header)
			}
			if requests.Add(1) == 2 {
				panic(http.ErrAbortHandler)
			}
			fmt.Fprint(w, `{"outcome":"committed","first":1,"last":1}`)
		})
		req.Document, req.Type, req.Key = "notes", api.Log, "k"
		// net/http repeats a request only on a connection that it has used before.
		first, second := via.Do(t.Context(), req), via.Do(t.Context(), req)
		if !first.Committed || second.Code != trial.NoAnswer || requests.Load() != 2 {
			t.Errorf("%s: got %+v and %+v from %d requests", req.Op, first, second, requests.Load())
		}
	}
}

func TestAnEventStreamMustEndWithItsReason(t *testing.T) {
	const first = ": alive\n\nid: 1\ndata: {\"timestamp\":1,\"patch\":\"eA==\"}\n\n"
	for rest, want := range map[string]api.Code{
		"event: error\ndata: {\"code\":\"unavailable\"}\n\n": api.Unavailable,
		"": api.Internal,
		"id: 3\ndata: {\"timestamp\":2,\"patch\":\"eA==\"}\n\n": api.Internal,
	} {
		via := serve(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, first+rest) })
		var read []trial.Patch
		got := via.Watch(t.Context(), trial.Request{Op: api.OpWatch, Document: "notes", Type: api.Log}, func(p trial.Patch) bool {
			read = append(read, p)
			return true
		})
		if got.Code != want || !slices.Equal(read, []trial.Patch{{Timestamp: 1, Data: "x"}}) {
			t.Errorf("%q: got %v and %+v", rest, read, got)
		}
	}
}

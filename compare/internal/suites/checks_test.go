package suites

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/compare/internal/protocol"
	"github.com/ctrm-project/ctrm/compare/internal/results"
	"github.com/ctrm-project/ctrm/compare/internal/sim"
)

func smallSetting(peers, documents int) setting {
	return setting{Config: sim.Config{Peers: peers, Latency: 20 * time.Millisecond}, replicas: 3}.with(1, documents)
}

func mustSimulate(t *testing.T, s setting, name string, experiment func(sim.Network) figures) (f figures) {
	t.Helper()
	if err := s.simulate(t.Context(), name, func(net sim.Network) { f = experiment(net) }); err != nil {
		t.Fatal(err)
	}
	return f
}

// skipping is UMS with a counter that goes up by two.
type skipping struct{ protocol.Protocol }

func (p skipping) Update(document string, data []byte) (uint64, error) {
	timestamp, err := p.Protocol.Update(document, data)
	return 2 * timestamp, err
}

// hoarding keeps updates to itself.
type hoarding struct {
	protocol.Protocol
	own *protocol.Value
}

func (p hoarding) Update(_ string, data []byte) (uint64, error) {
	*p.own = protocol.Value{Data: data, Version: p.own.Version + 1}
	return p.own.Version, nil
}

func (p hoarding) Read(string) (protocol.Value, error) { return *p.own, nil }

func hoard(p protocol.Protocol) protocol.Protocol { return hoarding{p, &protocol.Value{}} }

func mustSimulateBroken(t *testing.T, s setting, breaking func(protocol.Protocol) protocol.Protocol, experiment func(sim.Network) figures) (f figures) {
	t.Helper()
	def := protocol.Definition{New: func(n protocol.Node) protocol.Protocol { return breaking(s.definition(ums).New(n)) }}
	if err := sim.Run(t.Context(), s.Config, def, func(net sim.Network) { f = experiment(net) }); err != nil {
		t.Fatal(err)
	}
	return f
}

func TestContinuityCheckCatchesGapsAndRepeats(t *testing.T) {
	s := smallSetting(30, 3)
	check := func(net sim.Network) figures { return s.continuity(net, ledger{}, 10*time.Second) }
	if f := mustSimulate(t, s, ums, check); f["rate"] != 1 {
		t.Errorf("a sound protocol: %v", f)
	}
	if f := mustSimulateBroken(t, s, func(p protocol.Protocol) protocol.Protocol { return skipping{p} }, check); f["rate"] != 0 || f["gaps"] != f["updates"] {
		t.Errorf("one that skips timestamps: %v", f)
	}
	if f := mustSimulateBroken(t, s, hoard, check); f["rate"] == 1 || f["repeats"] == 0 {
		t.Errorf("one whose peers count alone: %v", f)
	}
}

func TestConsistencyCheckCatchesReadersWhoDisagree(t *testing.T) {
	s := smallSetting(30, 10)
	check := func(net sim.Network) figures { return s.consistency(net, everyone(s.Peers), 8, 20) }
	for name, consistent := range map[string]bool{ctrm: true, uctPaper: true, ums: true, brkOrdered: true, brk: false} {
		if f := mustSimulate(t, s, name, check); (f["rate"] == 1) != consistent || f["read-success"] != 1 {
			t.Errorf("%s: %v", name, f)
		}
	}
	if f := mustSimulateBroken(t, s, hoard, check); f["rate"] != 0 {
		t.Errorf("a protocol that shares nothing: %v", f)
	}
}

func TestChurnChecksCatchStaleReadsAndLostUpdates(t *testing.T) {
	s := sessions{setting: smallSetting(30, 5), availability: 0.9, cycle: time.Hour, length: time.Minute, period: 10 * time.Second}
	if f := mustSimulate(t, s.setting, ums, s.measure); f["stale-reads"] != 0 || f["lost-updates"] != 0 || f["update-success"] != 1 {
		t.Errorf("a sound protocol: %v", f)
	}
	if f := mustSimulateBroken(t, s.setting, hoard, s.measure); f["stale-reads"] < 0.5 || f["lost-updates"] < 0.5 {
		t.Errorf("a protocol that shares nothing: %v", f)
	}
}

func TestOnlyThePrintedProtocolRepeatsTimestampsInAPartition(t *testing.T) {
	for name, repeats := range map[string]bool{ctrm: false, uctPaper: true} {
		s, l := smallSetting(20, 4), ledger{}
		s.witness = l.note
		if f := mustSimulate(t, s, name, func(net sim.Network) figures { return s.partition(net, l, 0.5) }); (f["repeats"] > 0) != repeats || f["updates"] < 100 {
			t.Errorf("%s: %v", name, f)
		}
	}
}

func TestModelKeepsTimestampsContinuousThroughFailovers(t *testing.T) {
	if testing.Short() {
		t.Skip("it is a long simulation on one goroutine")
	}
	for seed := range uint64(4) {
		s, l := smallSetting(30, 6), ledger{}
		s.Seed, s.replicas, s.churn, s.failRate, s.witness = seed, 5, 0.2, 0.5, l.note
		f := mustSimulate(t, s, ctrm, func(net sim.Network) figures { return s.continuity(net, l, 2*time.Minute) })
		if f["rate"] != 1 || f["updates"] < 500 {
			t.Errorf("seed %d: %v", seed, f)
		}
	}
}

func TestModelTradesAvailabilityForSafetyWhenPeersAreMostlyOffline(t *testing.T) {
	if testing.Short() {
		t.Skip("it is a long simulation on one goroutine")
	}
	s := sessions{setting: smallSetting(24, 8), availability: 0.1, cycle: 2 * time.Minute, warmUp: time.Minute, length: time.Minute, period: 20 * time.Second}
	s.failRate = 1
	if f := mustSimulate(t, s.setting, ctrm, s.measure); f["update-success"] > 0.7 || f["stale-reads"] > 0 || f["lost-updates"] != 0 {
		t.Errorf("got %v", f)
	}
}

func TestDocumentsOutliveAllTheirFirstHolders(t *testing.T) {
	if testing.Short() {
		t.Skip("it is a long simulation on one goroutine")
	}
	for _, name := range []string{ctrm, uctPaper, brk, ums} {
		s := smallSetting(12, 6)
		mustSimulate(t, s, name, func(net sim.Network) figures {
			costing{setting: s, bed: net, peers: everyone(s.Peers), together: true, quiet: time.Second}.create()
			for first := range s.Peers {
				// Twice as many come as go, so groups also split.
				net.Join()
				net.Join()
				net.Sleep(5 * time.Second)
				net.Leave(first)
			}
			net.Sleep(2 * time.Minute)
			for _, document := range s.documents {
				v, readErr := net.Read(net.Peers()-1, document)
				next, err := net.Update(net.Peers()-2, document, payload())
				if string(v.Data) != string(payload(document)) || next != 2 {
					t.Errorf("%s: read %q, %v; then got timestamp %d, %v", name, v.Data, readErr, next, err)
				}
			}
			return nil
		})
	}
}

func TestSameSeedGivesSameRowsWhateverTheParallelism(t *testing.T) {
	rows := func(seed uint64, workers int) []results.Row {
		e := &Env{Options: Options{Seed: seed}, Workers: workers}
		cells, err := grid{step: "test", protocols: allProtocols, xs: []float64{0.6}, runs: 2}.measure(t.Context(), e, mixedRun)
		if err != nil {
			t.Fatal(err)
		}
		x := results.Experiment{}
		for _, name := range slices.Sorted(maps.Keys(cells[0].runs[0])) {
			x.Metrics = append(x.Metrics, results.Metric{Name: name})
		}
		fill(&x, results.Simulated, "", cells)
		return x.Rows
	}
	first := rows(1, 1)
	if len(first) == 0 || !reflect.DeepEqual(first, rows(1, 4)) {
		t.Error("the same seed gave other rows")
	}
	if reflect.DeepEqual(first, rows(2, 4)) {
		t.Error("another seed gave the same rows")
	}
}

// mixedRun has failures, departures and returns.
func mixedRun(ctx context.Context, name string, availability float64, seed uint64) (f figures, err error) {
	s := sessions{setting: smallSetting(20, 4), availability: availability, cycle: time.Minute, length: time.Minute, period: 10 * time.Second}
	s.Seed, s.failRate, s.unit = seed, 0.5, 10*time.Second
	err = s.simulate(ctx, name, func(net sim.Network) { f = s.measure(net) })
	return f, err
}

//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func read(t *testing.T, dir, file string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(dir, file))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEachExperimentWritesItsMetric(t *testing.T) {
	for name, row := range map[string]string{
		"many-docs":  "ctrm,live,256,ops_per_s",
		"hot-doc":    "ctrm,live,64,ops_per_s",
		"one-writer": "ctrm,live,1,p50_ms",
		"fan-out":    "ctrm,live,1000,p99_ms",
		"catch-up":   "ctrm,live,1500,ops_per_s",
		"read":       "ctrm,live,64,ops_per_s",
		"failover":   "ctrm,live,1,p50_ms",
		"floor":      "machine,live,100,fsync_p50_ms",
		"disk":       "ctrm,live,1500,disk_bytes_per_patch",
		"scale":      "ctrm,live,50,peak_rss_mb_peer3",
	} {
		t.Run(name, func(t *testing.T) {
			out, err := new(fake).run(t, name)
			if err != nil {
				t.Fatal(err)
			}
			if csv := read(t, out, "results.csv"); !strings.Contains(csv, "\npeers,"+name+","+row+",") {
				t.Errorf("no row %s in\n%s", row, csv)
			}
		})
	}
}

func TestReadBackHoldsASystemToItsAcknowledgements(t *testing.T) {
	refused := errors.New("refused")
	for name, tc := range map[string]struct {
		stored       func(update) []update
		answer, want error
	}{
		"lost":               {func(update) []update { return nil }, nil, errLost},
		"stored twice":       {func(u update) []update { return []update{u, u} }, nil, errRepeated},
		"changed":            {func(u update) []update { u.patch[50]++; return []update{u} }, nil, errForeign},
		"misplaced":          {func(u update) []update { u.document++; return []update{u} }, nil, errForeign},
		"refused":            {func(update) []update { return nil }, refused, nil},
		"refused but stored": {func(u update) []update { return []update{u} }, refused, nil},
	} {
		t.Run(name, func(t *testing.T) {
			k := &fake{spoil: func(u update) ([]update, error) {
				if u.id == 7 {
					return tc.stored(u), tc.answer
				}
				return []update{u}, nil
			}}
			out, err := k.run(t, "disk")
			if !errors.Is(err, tc.want) {
				t.Fatalf("the run ended with %v, want %v", err, tc.want)
			}
			if written, _ := os.ReadDir(out); err != nil && len(written) > 0 {
				t.Errorf("a failed run wrote %v", written)
			}
			if err == nil && !strings.Contains(read(t, out, "results.csv"), ",failed,1\n") {
				t.Error("the refused update is not reported")
			}
		})
	}
}

func TestGapInAHistoryFailsTheReader(t *testing.T) {
	k := &fake{spoil: func(u update) ([]update, error) {
		if u.id == 7 {
			return nil, nil
		}
		return []update{u}, nil
	}}
	if _, err := k.run(t, "catch-up"); err == nil || !strings.Contains(err.Error(), "where 7 was due") {
		t.Errorf("the run ended with %v", err)
	}
}

func TestWatcherMayStartLateButNotSkip(t *testing.T) {
	l, a := ledger{documents: 1}, audience{reached: make([]atomic.Uint64, 1)}
	var failure error
	deliver := a.listener(0, func(err error) { failure = err })
	l.next()
	a.sent.Store(uint64(2), time.Now())
	deliver(l.next().patch)
	deliver(l.next().patch)
	if failure != nil || a.past(3) != nil || a.past(4) == nil || a.latency.Count() != 1 {
		t.Errorf("after two deliveries: %v, %v, %d timed", failure, a.past(3), a.latency.Count())
	}
	l.next()
	if deliver(l.next().patch); failure == nil {
		t.Error("a gap went unnoticed")
	}
}

func TestServerThatEndsByItselfIsReportedWithItsLog(t *testing.T) {
	crashes := make(chan error, 1)
	f := &fleet{binary: os.Args[0], dir: t.TempDir(), crashed: func(err error) { crashes <- err }}
	defer f.close()
	if err := f.add(asServer, "127.0.0.1:99999"); err != nil {
		t.Fatal(err)
	}
	if err := <-crashes; !strings.Contains(err.Error(), "giving up") {
		t.Error(err)
	}
}

func TestOnlyOwnListeningSocketsAreFound(t *testing.T) {
	const table = `sl local_address rem_address st tx:rx tr:when retrnsmt uid timeout inode
0: 7F00007F:1CE8 00000000:0000 0A 0:0 0:0 0 0 0 11
1: 00000000:1CE9 00000000:0000 0A 0:0 0:0 0 0 0 12
2: 0A00000A:1CEA 0A00000A:0050 01 0:0 0:0 0 0 0 13
3: 0B00000B:1CEB 00000000:0000 0A 0:0 0:0 0 0 0 14
`
	found, err := parseSockets(table, true, map[string]bool{"socket:[11]": true, "socket:[12]": true, "socket:[13]": true})
	if got := fmt.Sprint(found); err != nil || got != "[127.0.0.127 0.0.0.0]" {
		t.Errorf("found %s, %v", got, err)
	}
}

// electing never answers a request that arrives before it has a leader.
type electing struct {
	session
	until time.Time
}

func (e electing) append(ctx context.Context, _ update) error {
	if time.Now().Before(e.until) {
		return sleep(ctx, time.Hour)
	}
	return sleep(ctx, 35*time.Millisecond)
}

func TestRivalLosesAtMostOneRetryPeriodInAFailover(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		err := insist(t.Context(), electing{until: began.Add(1501 * time.Millisecond)}, update{})
		if took := time.Since(began); err != nil || took != (1510+35)*time.Millisecond {
			t.Errorf("took %v, %v", took, err)
		}
	})
}

func TestRoundsInterleaveSystemsAndRotateTheFirst(t *testing.T) {
	var got []string
	for _, s := range schedule(mustParse(t, "--systems", "etcd,ctrm", "--experiments", "hot-doc,read,scale", "--rounds", "2")) {
		got = append(got, s.experiment.name+"/"+s.system.name)
	}
	want := strings.Fields("hot-doc/ctrm hot-doc/etcd read/ctrm read/etcd scale/ctrm scale/ctrm hot-doc/etcd hot-doc/ctrm read/etcd read/ctrm")
	if !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestTargetsAreJudgedOnMedians(t *testing.T) {
	r := record{options: mustParse(t, "--experiments", "hot-doc,read,failover", "--out", t.TempDir())}
	add := func(e int, name, metric string, rounds ...float64) {
		for _, value := range rounds {
			r.add(slot{experiment: r.experiments[e], system: system{name: name}, x: 1}, figures{{metric, value}})
		}
	}
	add(0, "ctrm", opsPerSecond, 9000, 140, 100)
	add(0, "nats", opsPerSecond, 100, 100, 100)
	add(1, "ctrm", opsPerSecond, 1)
	add(2, "ctrm", p50, 250, 9000, 10)
	add(2, "etcd", p50, 1000, 900, 1100)
	var printed strings.Builder
	if err := r.publish(&printed, time.Second); err != nil {
		t.Fatal(err)
	}
	want := "Targets for ctrm hot-doc ops_per_s at least 1.5× nats 1.400× (140 / 100) missed failover p50_ms at most 0.25× etcd 0.250× (250 / 1000) met Wrote"
	if got := strings.Join(strings.Fields(printed.String()), " "); !strings.Contains(got, want) {
		t.Errorf("printed\n%s", printed.String())
	}
	if !strings.Contains(read(t, r.out, "results.csv"), "peers,hot-doc,ctrm,live,1,ops_per_s,140\n") {
		t.Error("the CSV lacks the median")
	}
	if page := read(t, r.out, "report.html"); !strings.Contains(page, "Median and range of 3") || strings.Contains(page, "Mean") {
		t.Error("the page does not call its medians so")
	}
}

func TestWrongFlagsSayWhy(t *testing.T) {
	for line, want := range map[string]string{
		"--systems kafka":                    "choose from ctrm,nats,nats-default,etcd",
		"--experiments hot-doc,":             `no experiment ""`,
		"--rounds 0":                         "give 1 to 100",
		"--duration 0s":                      "positive --duration",
		"--systems ctrm nats":                "by commas",
		"--systems etcd --experiments scale": "none of these experiments applies",
	} {
		if _, err := parse(strings.Fields(line), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

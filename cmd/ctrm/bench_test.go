package main

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"
	"time"
)

// benchKeeping runs a short bench, and counts what it has stored.
func benchKeeping(t *testing.T, flags ...string) (res benchResult, documents int, patches uint64) {
	t.Helper()
	u := online(t)
	args := append([]string{"bench", "--json", "--keep", "--prefix", u.doc(), "--duration", "50ms", "--writers", "4", "--documents", "3"}, flags...)
	if err := json.Unmarshal([]byte(u.succeeds(args...)), &res); err != nil {
		t.Fatal(err)
	}
	c := u.client()
	for doc, err := range c.List(t.Context(), res.Prefix) {
		if err != nil {
			t.Fatal(err)
		}
		documents, patches = documents+1, patches+doc.Timestamp
		if page, err := c.Patches(t.Context(), doc.Name, doc.Timestamp-1); err != nil || len(page.Patches[0].Data) != res.PatchSize {
			t.Errorf("%s ends with %v, %v; want %d bytes", doc.Name, page.Patches, err, res.PatchSize)
		}
	}
	if res.Ops == 0 || res.P50 <= 0 || res.P50 > res.P99 || res.P99 > res.Max || res.PerSecond != float64(res.Ops)/res.Seconds {
		t.Errorf("the figures disagree: %+v", res)
	}
	return res, documents, patches
}

func TestBenchCountsExactlyTheUpdatesThatWereCommitted(t *testing.T) {
	res, documents, patches := benchKeeping(t, "--patch-size", "5")
	if res.Operation != "update" || res.PatchSize != 5 || documents != 3 || patches != 3+res.Ops {
		t.Errorf("%d patches in %d documents after %+v", patches, documents, res)
	}
}

func TestBenchOfReadsOnlyCreatesItsDocuments(t *testing.T) {
	res, documents, patches := benchKeeping(t, "--operation", "read")
	if res.Operation != "read" || documents != 3 || patches != 3 {
		t.Errorf("%d patches in %d documents after %+v", patches, documents, res)
	}
}

func TestBenchDeletesItsDocumentsAndNoOthers(t *testing.T) {
	u := online(t)
	prefix := u.doc()
	u.succeeds("append", prefix+"0", "mine")
	before := u.succeeds("list", prefix)
	out := u.succeeds("bench", "--prefix", prefix, "--duration", "50ms", "--writers", "2", "--documents", "5")
	if !regexp.MustCompile(`\d+ updates/s .*\n.* p99 \d`).MatchString(out) {
		t.Errorf("printed %q", out)
	}
	u.prints(before, "list", prefix)
}

func TestInterruptedBenchFailsAndCleansUp(t *testing.T) {
	u := online(t)
	prefix := u.doc()
	r := u.start("bench", "--prefix", prefix, "--duration", "1h", "--writers", "2", "--documents", "5")
	for giveUp := time.Now().Add(patience); u.succeeds("list", prefix) == ""; {
		if time.Now().After(giveUp) {
			t.Fatal("no document appeared")
		}
	}
	if code := r.stop(); code != exitFailure || !strings.Contains(r.stderr.String(), "interrupted") {
		t.Errorf("exit %d\n%s", code, r.stderr.String())
	}
	u.prints("", "list", prefix)
}

func TestBenchRefusesUnboundedLoadAndReportsAnAbsentCluster(t *testing.T) {
	u := offline(t)
	for flags, want := range map[string]string{
		"--writers 0":                          "from 1 to 4096",
		"--duration 2h":                        "at most 1h",
		"--operation scan":                     "give update or read",
		"--patch-size 16777216":                "lower --writers or --patch-size",
		"--prefix " + strings.Repeat("p", 510): "shorten --prefix",
	} {
		u.exits(exitUsage, want, strings.Fields("bench "+flags)...)
	}
	u.exits(exitFailure, "unavailable", "bench")
}

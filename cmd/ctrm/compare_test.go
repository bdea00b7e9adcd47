package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCompareRefusesBadSettingsBeforeAnyWork(t *testing.T) {
	u := offline(t)
	t.Chdir(t.TempDir())
	u.exits(exitUsage, "--out (or CTRM_OUT) is required", "compare")
	for line, want := range map[string]string{
		"crtm":          "choose from ctrm, adaptive, churn, placement, calibration",
		"--peers 10001": "from 4 to 10000",
		"--replicas 16": "from 1 to 15",
		"--churn -1":    "from 0 to 100",
		"--churn NaN":   "from 0 to 100",
		"--churn much":  "give a number",
		"--fail-rate 5": "from 0 to 1",
		"--latency 100": "with its unit",
		"--latency 2s":  "from 1ms to 300ms",
		"--seed -1":     "0 or more",
	} {
		u.exits(exitUsage, want, strings.Fields("compare --out results "+line)...)
	}
	if left, err := os.ReadDir("."); err != nil || len(left) > 0 {
		t.Errorf("wrong usage left %v, %v", left, err)
	}
	u.exits(exitFailure, "could not be written", "compare", "--out", u.file("not a directory"))
}

func TestCompareWritesTheRowsOfASuiteAndAReport(t *testing.T) {
	dir := t.TempDir()
	summary := offline(t).succeeds("compare", "churn", "--quick", "--out", dir, "--peers", "8", "--replicas", "3", "--seed", "7")
	if !strings.Contains(summary, "uct-paper") {
		t.Errorf("the summary is %q", summary)
	}
	for file, wants := range map[string][]string{
		"results.csv": {"suite,experiment,protocol,mode,x,metric,value\n", "\nchurn,availability,ctrm,simulated,0.99,lost-updates,0\n"},
		"report.html": {"<svg", "ctrm compare churn --out DIR --seed 7 --quick --peers 8 --replicas 3"},
	} {
		content, err := os.ReadFile(filepath.Join(dir, file))
		for _, want := range wants {
			if !strings.Contains(string(content), want) {
				t.Errorf("%s lacks %q: %v", file, want, err)
			}
		}
	}
}

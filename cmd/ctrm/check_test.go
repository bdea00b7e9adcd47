package main

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctrm-project/ctrm/internal/tools/check"
	"github.com/ctrm-project/ctrm/internal/tools/rig"
)

// gradualFaults have a run of their own, as ten seconds cannot hold every fault.
var gradualFaults = []string{"term", "slow-disk", "stuck-disk"}

func TestAShortCheckPassesAndSavesItsEvidence(t *testing.T) {
	t.Setenv(asProgram, "1") // for the peers
	out := t.TempDir()
	// This seed wipes a holder while all else is calm, so a replica must move.
	// Most of the other faults follow within the ten seconds.
	faults := slices.DeleteFunc(check.Faults(), func(name string) bool { return slices.Contains(gradualFaults, name) })
	code, report, progress := user{t: t}.run("check", "--duration", "10s", "--seed", "149", "--faults", strings.Join(faults, ","), "--out", out)
	if code != exitOK || !strings.HasSuffix(report, " PASS\n") {
		t.Fatalf("exit %d\n%s%s", code, progress, report)
	}
	for _, want := range []string{`kill-all [1-9]`, `replicas moved [1-9]`, `snapshots installed [1-9]`, `update +.*ok [1-9]`, `trim +.*ok [1-9]`, `delete +.*ok [1-9]`} {
		if !regexp.MustCompile(want).MatchString(report) {
			t.Errorf("nothing matches %q in\n%s%s", want, progress, report)
		}
	}
	for _, name := range []string{"report.txt", "history.jsonl", "replicas.jsonl", "timeline.txt", "doc-0.html", "peers/peer1.log"} {
		if info, err := os.Stat(filepath.Join(out, name)); err != nil || info.Size() == 0 {
			t.Errorf("%s is empty or missing: %v", name, err)
		}
	}
}

func TestAShortCheckPassesWithBadDisksAndGracefulStops(t *testing.T) {
	if !rig.CanPause {
		t.Skip("this system has no SIGTERM")
	}
	t.Setenv(asProgram, "1") // for the peers
	out := t.TempDir()
	code, report, progress := user{t: t}.run("check", "--peers", "3", "--duration", "8s", "--seed", "51", "--faults", strings.Join(gradualFaults, ","), "--out", out)
	if code != exitOK || !strings.HasSuffix(report, " PASS\n") {
		t.Fatalf("exit %d\n%s%s", code, progress, report)
	}
	for _, fault := range gradualFaults {
		if !regexp.MustCompile(fault + ` [1-9]`).MatchString(report) {
			t.Errorf("there was no %s in\n%s%s", fault, progress, report)
		}
	}
	starts := 0
	for i := 1; i <= 3; i++ {
		log, err := os.ReadFile(filepath.Join(out, "peers", fmt.Sprint("peer", i, ".log")))
		if starts += strings.Count(string(log), `"url": "http://`); err != nil {
			t.Error(err)
		}
	}
	if starts <= 3 {
		t.Errorf("three peers started %d times, so none was stopped", starts)
	}
}

func TestNoPeerOutlivesTheCheckerEvenIfPaused(t *testing.T) {
	if !rig.CanPause {
		t.Skip("this system cannot pause a process")
	}
	for _, signal := range []os.Signal{os.Interrupt, os.Kill} {
		t.Run(signal.String(), func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), patience)
			defer cancel()
			out := t.TempDir()
			checker := exec.CommandContext(ctx, os.Args[0], "check", "--peers", "3", "--faults", "pause", "--seed", "1", "--out", out)
			checker.Env = append(os.Environ(), asProgram+"=1")
			stderr, err := checker.StderrPipe()
			if err == nil {
				err = checker.Start()
			}
			if err != nil {
				t.Fatal(err)
			}
			// With this seed, the first pause is in force when the second begins.
			var said string
			for lines, sent := bufio.NewScanner(stderr), false; lines.Scan(); {
				if said += lines.Text() + "\n"; !sent && strings.Count(said, "pause") == 2 {
					sent = checker.Process.Signal(signal) == nil
				}
			}
			if err := checker.Wait(); err == nil || signal == os.Interrupt && !strings.Contains(said, "no verdict") {
				t.Errorf("the checker ended with %v\n%s", err, said)
			}
			for i := 1; i <= 3; i++ {
				log, err := os.ReadFile(filepath.Join(out, "peers", fmt.Sprint("peer", i, ".log")))
				address := regexp.MustCompile(`"url": "http://(.*?)"`).FindSubmatch(log)
				if address == nil {
					t.Fatalf("peer%d logged no address: %v\n%s", i, err, log)
				}
				// The port of a paused process still accepts connections.
				if err := rig.Until(ctx, func() error {
					conn, err := net.DialTimeout("tcp", string(address[1]), time.Minute)
					if err != nil {
						return nil
					}
					conn.Close()
					return fmt.Errorf("peer%d still listens", i)
				}); err != nil {
					t.Error(err)
				}
			}
		})
	}
}

func TestCheckRefusesBadSettingsBeforeItStartsAnything(t *testing.T) {
	u := user{t: t}
	for flags, want := range map[string]string{
		"--peers 2":          "from 3 to 16",
		"--duration 60":      "with its unit",
		"--duration 2h":      "from 2s to 30m",
		"--seed -1":          "a seed is a whole number",
		"--faults kill,fire": `there is no fault "fire"; choose from kill, kill-all`,
		"--faults none,kill": "give one or the other",
		"now":                "unexpected argument",
	} {
		u.exits(exitUsage, want, append([]string{"check"}, strings.Fields(flags)...)...)
	}
	u.exits(exitFailure, "is not empty", "check", "--out", filepath.Dir(u.file("kept")))
}

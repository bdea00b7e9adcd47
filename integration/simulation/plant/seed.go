package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
)

var (
	historyLine = regexp.MustCompile(`: history (\w+)`)
	brokenLine  = regexp.MustCompile(`broke the rule of (.*)|(?m:^((?:panic|fatal error): .*))`)
)

// outcome is how one seed ended. Only one that failed has broken and report.
type outcome struct{ history, broken, report string }

// runSeed gives the seed a process of its own, so that a panic ends only that seed,
// and what ran before has no bearing on it.
func runSeed(ctx context.Context, program string, f fault, seed uint64, exact bool) (outcome, error) {
	cmd := exec.CommandContext(ctx, program, "-test.v", "-test.run", "^TestSeeds$")
	rerun := fmt.Sprintf("CTRM_LOGS=info go run ./integration/simulation/plant -exact=%v -v -first %d -seeds 1 %s", exact, seed, f.name)
	cmd.Env = append(os.Environ(), "CTRM_SEEDS=1", fmt.Sprint("CTRM_FIRST_SEED=", seed), "CTRM_RERUN="+rerun)
	if exact {
		cmd.Env = append(cmd.Env, exactEnvironment...)
	}
	output, err := cmd.CombinedOutput()
	if ctx.Err() != nil {
		return outcome{}, context.Cause(ctx)
	}
	return readOutcome(string(output), err)
}

// readOutcome does not take a program that failed for another reason for a catch.
func readOutcome(output string, exit error) (got outcome, err error) {
	if m := historyLine.FindStringSubmatch(output); m != nil {
		got.history = m[1]
	}
	if exit == nil {
		return got, nil
	}
	m := brokenLine.FindStringSubmatch(output)
	if m == nil || strings.Contains(m[0], "the simulation is frozen") || strings.Contains(m[0], "Porcupine did not finish") {
		return got, fmt.Errorf("%w, and no rule was broken:\n%s", exit, output)
	}
	got.broken, got.report = m[1]+m[2], output
	return got, nil
}

package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/internal/tools/check"
	"github.com/ctrm-project/ctrm/internal/tools/check/trial"
	"github.com/ctrm-project/ctrm/internal/tools/faults"
)

const noFaults = "none"

func (a *app) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Test the guarantees on a throwaway cluster under faults",
		Long: `Start a new cluster of peer processes on loopback, and drive every operation on
every type of document at it while faults overlap. Then heal it, require progress,
and check all that was seen: linearizability, continuity, exactly-once, watch order
and equal replicas. No other cluster is touched.

The exit code is 0 only if the verdict is PASS. The history, the timeline of the
faults, the peers' logs and Porcupine's visualisation are saved in --out.`,
		Example: `  ctrm check
  ctrm check --seed 7 --duration 5m --faults kill,wipe,one-way --out ./run7`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	peers := addFlag(cmd, "peers", "5", "start with `N` peers", parseCheckPeers)
	duration := addFlag(cmd, "duration", "60s", "inject faults for this `DURATION`", parseCheckDuration)
	seed := addFlag(cmd, "seed", "", "choose the faults and the requests by `N` (default: at random)", parseSeed)
	chosen := addListFlag(cmd, "faults", strings.Join(check.Faults(), ","), "inject the faults in `LIST`, or "+noFaults, func(name string) error {
		if name == noFaults {
			return nil
		}
		return check.KnownFault(name)
	})
	place := addPlacementFlags(cmd)
	out := addPathFlag(cmd, "out", "save the run in `DIR`, which must be new or empty (default: a new temporary one)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg := check.Config{
			Peers: peers.val, Duration: duration.val, Seed: seed.val, Faults: chosen.val, Progress: a.stderr,
			Placement: place.policy.val, Target: place.target.val,
		}
		if slices.Contains(cfg.Faults, noFaults) {
			if len(cfg.Faults) > 1 {
				return usagef("%s has both %s and a fault; give one or the other", source(cmd, "faults"), noFaults)
			}
			cfg.Faults = nil
		}
		if !seed.given {
			cfg.Seed = uint64(rand.Uint32())
		}
		self, err := os.Executable()
		if err != nil {
			return fmt.Errorf("find this program, to run peers with it: %w", err)
		}
		cfg.Command = func(flags ...string) *exec.Cmd {
			return exec.Command(self, append([]string{"check", "peer"}, flags...)...)
		}
		if cfg.Dir, err = emptyDirectory(out.val); err != nil {
			return err
		}
		ctx, stop := a.untilSignal(cmd.Context())
		defer stop()
		report, err := check.Run(ctx, cfg)
		if report == nil && ctx.Err() != nil {
			return fmt.Errorf("the check was interrupted, and has no verdict; what it saw is in %s", cfg.Dir)
		}
		if report == nil {
			return err
		}
		if fmt.Fprint(a.out, report); report.Verdict() != trial.Pass {
			return errors.Join(fmt.Errorf("the check did not pass; the evidence is in %s", cfg.Dir), err)
		}
		return err
	}
	// The checker's own peers. They take faults only from their parent, on
	// stdin, and "ctrm serve" has none of that wired in.
	cmd.AddCommand(&cobra.Command{
		Use: "peer", Hidden: true, DisableFlagParsing: true,
		RunE: func(_ *cobra.Command, args []string) error { return faults.Serve(args, a.stdin, a.stdout) },
	})
	return cmd
}

// emptyDirectory returns the directory at path, or a temporary one if path is "".
func emptyDirectory(path string) (string, error) {
	if path == "" {
		return os.MkdirTemp("", "ctrm-check-")
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return "", err
	}
	entries, err := os.ReadDir(path)
	if len(entries) > 0 {
		err = fmt.Errorf("%s is not empty; give --out a new directory", path)
	}
	return path, err
}

func parseCheckPeers(text string) (int, error) {
	n, err := strconv.Atoi(text)
	if err != nil || n < check.MinPeers || n > check.MaxPeers {
		return 0, fmt.Errorf("give a whole number from %d to %d", check.MinPeers, check.MaxPeers)
	}
	return n, nil
}

func parseCheckDuration(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d < check.MinDuration || d > check.MaxDuration {
		return 0, fmt.Errorf("give a duration with its unit, from %v to %gm", check.MinDuration, check.MaxDuration.Minutes())
	}
	return d, nil
}

func parseSeed(text string) (uint64, error) {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, errors.New("a seed is a whole number, 0 or more")
	}
	return n, nil
}

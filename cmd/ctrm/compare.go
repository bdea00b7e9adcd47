package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"strconv"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/compare"
)

func (a *app) compareCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compare [SUITE…] --out DIR",
		Short: "Compare CTRM with other replication protocols",
		Long: `Run the papers' experiments, and CTRM against the adaptive protocol, BRK, UMS
and the protocol as its paper prints it. Print a summary, and write results.csv
and a self-contained report.html into DIR. With no SUITE, all run:

  ctrm         the CTRM paper's figures 4 to 9, and a partition
  adaptive     the scenarios of the thesis on the adaptive protocol
  churn        all protocols, as peers are online from 20% to 99% of the time
  placement    the policies that choose members, on peers that differ
  calibration  the simulator against up to 64 real peers on loopback

The same seed gives the same simulated rows. A setting that is not given leaves
each experiment its own.`,
		Example: `  ctrm compare --out results --quick
  ctrm compare ctrm churn --out results --replicas 3 --latency 20ms`,
		ValidArgs: compare.Suites(),
		Args:      cobra.ArbitraryArgs,
	}
	out := addPathFlag(cmd, "out", "the `DIR` for the results")
	require(cmd, "out")
	quick := cmd.Flags().Bool("quick", false, "run every experiment smaller")
	seed := addFlag(cmd, "seed", "1", "the number `N` that decides all that is random in a simulation", func(text string) (uint64, error) {
		n, err := strconv.ParseUint(text, 10, 64)
		if err != nil {
			return 0, errors.New("give a whole number, 0 or more")
		}
		return n, nil
	})
	peers := addFlag(cmd, "peers", "", "`N` peers, or up to so many where their number is varied", countUpTo(math.MaxInt))
	replicas := addFlag(cmd, "replicas", "", "`N` replicas of each document", countUpTo(math.MaxInt))
	churn := addFlag(cmd, "churn", "", "`RATE` departures per second in the whole network", parseDecimal)
	latency := addFlag(cmd, "latency", "", "the mean one-way delay, a `DURATION`", parseTimeout)
	failRate := addFlag(cmd, "fail-rate", "", "the `SHARE` of departures that are failures, from 0 to 1", parseDecimal)
	cmd.RunE = func(cmd *cobra.Command, suites []string) error {
		cfg := compare.Config{
			Suites: suites, Out: out.val, Quick: *quick, Seed: seed.val,
			Peers: ifGiven(peers), Replicas: ifGiven(replicas), Churn: ifGiven(churn), Latency: ifGiven(latency), FailRate: ifGiven(failRate),
			Progress: a.stepProgress(), Summary: a.out,
		}
		if err := cfg.Check(); err != nil {
			return usageError{err}
		}
		ctx, stop := a.untilSignal(cmd.Context())
		defer stop()
		began := time.Now()
		if err := compare.Run(ctx, cfg); errors.Is(err, context.Canceled) {
			return fmt.Errorf("interrupted in %w", err)
		} else if err != nil {
			return err
		}
		if err := a.out.Flush(); err != nil {
			return err
		}
		a.notef("Wrote %s and %s in %v.", filepath.Join(out.val, "results.csv"), filepath.Join(out.val, "report.html"), time.Since(began).Round(time.Second))
		return nil
	}
	return cmd
}

func ifGiven[T any](v *value[T]) *T {
	if !v.given {
		return nil
	}
	return &v.val
}

func parseDecimal(text string) (float64, error) {
	x, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return 0, errors.New("give a number, such as 0.5")
	}
	return x, nil
}

// stepProgress shows a bar for each step on a terminal. Elsewhere it writes a
// line at the start and for each quarter.
func (a *app) stepProgress() func(step string, done, total int) {
	if !isTerminal(a.stderr) {
		return func(step string, done, total int) {
			if done == 0 || 4*done/total > 4*(done-1)/total {
				a.notef("%s %d/%d", step, done, total)
			}
		}
	}
	var bar *progressbar.ProgressBar
	return func(step string, done, total int) {
		if done == 0 {
			bar = progressbar.NewOptions(total,
				progressbar.OptionSetWriter(a.stderr),
				progressbar.OptionSetDescription(fmt.Sprintf("%-34s", step)),
				progressbar.OptionSetWidth(16),
				progressbar.OptionShowCount(),
				progressbar.OptionSetRenderBlankState(true),
				progressbar.OptionOnCompletion(func() { fmt.Fprintln(a.stderr) }))
		}
		_ = bar.Set(done) // a bar that cannot be drawn is no reason to stop
	}
}

package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/tools/backup"
)

func (a *app) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save every document of a running cluster in a file",
		Long: `Save every document, with its timestamps, trim mark and snapshot, and the counter
of every deleted name. The cluster goes on serving. Each document is saved in one
state that it had during the backup; different documents, at different moments.

FILE is replaced only once the new backup is verified and on disk, and only its
owner can read it. Idempotency keys are not saved, nor is the cluster's secret.`,
		Example: `  ctrm backup monday.ctrm
  ctrm backup monday.ctrm --server 127.0.0.1:7400,127.0.0.1:7401 --timeout 1m`,
		Args: backupFileArgument,
	}
	r := a.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			began := time.Now()
			progress, finish := a.stageProgress()
			saved, err := backup.Save(ctx, c, args[0], progress)
			finish()
			if err != nil {
				return orInterrupted(ctx, err)
			}
			elapsed := time.Since(began)
			return a.result(backupResult{args[0], saved, elapsed.Seconds()},
				"Saved %s to %s (%d bytes) in %v.\nIdempotency keys are not in a backup.",
				contentsOf(saved), field(args[0]), saved.Bytes, elapsed.Round(time.Millisecond))
		})
	}
	return cmd
}

func backupFileArgument(cmd *cobra.Command, args []string) error {
	if err := arguments("FILE")(cmd, args); err != nil {
		return err
	}
	if args[0] == "-" {
		return errors.New("a backup is read more than once, so it cannot go through a pipe; give the path of a file")
	}
	_, err := parsePath(args[0])
	return err
}

// backupResult is what backup and restore print under --json.
type backupResult struct {
	File string `json:"file"`
	backup.Summary
	Seconds float64 `json:"seconds"`
}

func contentsOf(s backup.Summary) string {
	patches := fmt.Sprintf("%d patches", s.Patches)
	if s.Patches == 1 {
		patches = "1 patch"
	}
	return fmt.Sprintf("%s (%s, %s) and %s",
		plural(s.Documents, "document"), patches, plural(s.Snapshots, "snapshot"), plural(s.Deleted, "deleted name"))
}

// orInterrupted blames a signal, and not whichever request it cut short.
func orInterrupted(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return errors.New("interrupted")
	}
	return err
}

// stageProgress shows a bar for each stage on a terminal. Elsewhere it writes a
// line for each quarter.
func (a *app) stageProgress() (progress backup.Progress, finish func()) {
	if !isTerminal(a.stderr) {
		shown := map[backup.Stage]int{}
		return func(stage backup.Stage, percent int) {
			if quarter := percent / 25; quarter > shown[stage] {
				shown[stage] = quarter
				a.notef("%s %3d%%", stage, percent)
			}
		}, func() {}
	}
	var bar *progressbar.ProgressBar
	var current backup.Stage
	finish = func() {
		if bar != nil {
			fmt.Fprintln(a.stderr)
		}
	}
	return func(stage backup.Stage, percent int) {
		if stage != current {
			finish()
			current, bar = stage, progressbar.NewOptions(100,
				progressbar.OptionSetWriter(a.stderr),
				progressbar.OptionSetDescription(fmt.Sprintf("%-9s", stage)),
				progressbar.OptionSetWidth(24),
				progressbar.OptionSetRenderBlankState(true))
		}
		_ = bar.Set(percent) // a bar that cannot be drawn is no reason to stop
	}, finish
}

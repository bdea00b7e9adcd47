package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/backup"
)

func (a *app) restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Put a backup into a new cluster, with its timestamps intact",
		Long: `Put the documents of a backup into a running cluster of any size. Nothing is
written unless the whole file is sound and the cluster has never used any of its
names. Keep applications away from those names until the restore has finished.

With --resume, a name may hold what an interrupted restore of this backup left.
It is compared with the file, byte for byte, and anything else is refused.

Idempotency keys are not in a backup, so an update that is retried after a restore
takes effect again.`,
		Example: `  ctrm restore monday.ctrm
  ctrm restore monday.ctrm --resume
  ctrm restore monday.ctrm --verify-only`,
		Args: backupFileArgument,
	}
	resume := cmd.Flags().Bool("resume", false, "go on with an interrupted restore of this backup")
	verifyOnly := cmd.Flags().Bool("verify-only", false, "check the file and say what it holds; no cluster is needed")
	r := a.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			if *verifyOnly {
				return a.verifyBackup(ctx, args[0])
			}
			return a.restore(ctx, c, args[0], *resume)
		})
	}
	return cmd
}

func (a *app) verifyBackup(ctx context.Context, path string) error {
	began := time.Now()
	progress, finish := a.stageProgress()
	s, err := backup.Verify(ctx, path, progress)
	finish()
	if err != nil {
		return restoreFailure(ctx, path, err)
	}
	return a.result(backupResult{path, s, time.Since(began).Seconds()},
		"%s is a sound backup %s, with %s. Nothing was restored.", field(path), originOf(s), contentsOf(s))
}

func (a *app) restore(ctx context.Context, c *client.Client, path string, resume bool) error {
	began := time.Now()
	progress, finish := a.stageProgress()
	s, err := backup.Restore(ctx, c, path, backup.Options{Resume: resume, Progress: progress})
	finish()
	if err != nil {
		return restoreFailure(ctx, path, err)
	}
	elapsed := time.Since(began)
	return a.result(backupResult{path, s, elapsed.Seconds()},
		"Restored %s in %v, from the backup %s.\nIdempotency keys are not in a backup, so an update that is retried now takes effect again.",
		contentsOf(s), elapsed.Round(time.Millisecond), originOf(s))
}

func originOf(s backup.Summary) string {
	return fmt.Sprintf("of cluster %s at %s", field(s.Cluster), s.Created.Format(time.RFC3339))
}

// restoreFailure says what has been written, and what to do next.
func restoreFailure(ctx context.Context, path string, err error) error {
	began := errors.Is(err, backup.ErrIncomplete)
	if errors.Is(err, backup.ErrBadFile) {
		err = fmt.Errorf("%s: %w", path, err)
	}
	conflict := refusal(api.Conflict, "%v", err)
	switch clash := errors.Is(err, backup.ErrInUse) || errors.Is(err, backup.ErrForeign); {
	case clash && began:
		return hintf(conflict, "Something else is writing to the cluster. Stop it, and restore into a new cluster.")
	case errors.Is(err, backup.ErrInUse):
		return hintf(conflict, "Nothing was written. Restore into a new cluster, or add --resume if a restore of this backup was interrupted.")
	case clash:
		return hintf(conflict, "Nothing was written. Restore into a new cluster.")
	case began:
		return hintf(orInterrupted(ctx, err), "Part of the backup may be in the cluster. To go on, run the same command with --resume.")
	default:
		return hintf(orInterrupted(ctx, err), "Nothing was written.")
	}
}

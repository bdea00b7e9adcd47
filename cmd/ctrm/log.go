package main

import (
	"context"
	"errors"
	"math"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
)

const patchLines = `Each line has a timestamp, a tab and a patch. A log patch that is not plain text
on one line is quoted, with backslash escapes; --json gives it in base64.`

// position is the timestamp after which log or watch goes on.
type position struct {
	after uint64
	// fixed says that the user chose the position or has seen the patch at it,
	// so that to move on would hide a gap.
	fixed bool
}

func addAfterFlag(cmd *cobra.Command) func() position {
	after := addFlag(cmd, "after", "", "start after timestamp `T` (default: at the first patch still kept)", parseTimestamp)
	return func() position { return position{after.val, after.given} }
}

// skipTrimmed moves to the first patch still kept, if err says where that is
// and the position is free to move.
func (p *position) skipTrimmed(err error) bool {
	e, ok := errors.AsType[*client.Error](err)
	if !ok || !errors.Is(e, client.ErrTrimmed) || p.fixed || e.Trimmed <= p.after {
		return false
	}
	p.after = e.Trimmed
	return true
}

func (a *app) logCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "log NAME",
		Short: "Print a document's patches",
		Long:  "Print a document's patches in order, up to the latest when the command starts.\n\n" + patchLines,
		Example: `  ctrm log orders
  ctrm log notes --after 100 --limit 10 --json`,
		Args: arguments("NAME"),
	}
	start := addAfterFlag(cmd)
	limit := addFlag(cmd, "limit", "", "print at most `N` patches (default: all)", countUpTo(math.MaxInt))
	stale := addStaleFlag(cmd)
	r := a.addRemoteFlags(cmd)
	cmd.ValidArgsFunction = r.completeName
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		left := uint64(math.MaxUint64)
		if limit.given {
			left = uint64(limit.val)
		}
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			return a.printLog(ctx, c, args[0], start(), left, stale())
		})
	}
	return cmd
}

func (a *app) printLog(ctx context.Context, c *client.Client, name string, at position, left uint64, opts []client.ReadOption) error {
	for left > 0 {
		page, err := c.Patches(ctx, name, at.after, append(opts, client.Limit(int(min(left, api.MaxPage))))...)
		if at.skipTrimmed(err) {
			continue
		}
		if err != nil || len(page.Patches) == 0 {
			return err
		}
		// The end never moves on, or a busy writer would keep the command running.
		left = min(left, page.Timestamp-at.after) - uint64(len(page.Patches))
		for _, patch := range page.Patches {
			if err := a.printPatch(patch); err != nil {
				return err
			}
			at = position{patch.Timestamp, true}
		}
	}
	return nil
}

func (a *app) watchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch NAME",
		Short: "Print a document's patches as they are committed",
		Long: `Print a document's patches, first those already committed and then new ones as
they come, each once and in order, until interrupted. The document need not
exist yet. The watch resumes by itself on another --server. It fails if the
document is deleted, or is out of reach for 10s (or --timeout, if longer).

` + patchLines,
		Example: `  ctrm watch orders
  ctrm watch notes --after 100 --json`,
		Args: arguments("NAME"),
	}
	start := addAfterFlag(cmd)
	r := a.addRemoteFlags(cmd)
	cmd.ValidArgsFunction = r.completeName
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			at := start()
			// One ordinary read first, so that a cluster that is down is
			// reported as soon as by any other command.
			_, err := typeOf(ctx, c, args[0])
			for err == nil || at.skipTrimmed(err) {
				err = a.printWatch(ctx, c, args[0], &at)
			}
			switch {
			case ctx.Err() != nil:
				return nil // an interrupt is how a watch is meant to end
			case errors.Is(err, client.ErrUnavailable) && at.fixed:
				return hintf(err, "To go on from here, watch again with --after %d.", at.after)
			default:
				return err
			}
		})
	}
	return cmd
}

// printWatch runs until the watch or the output fails.
func (a *app) printWatch(ctx context.Context, c *client.Client, name string, at *position) error {
	for patch, err := range c.Watch(ctx, name, at.after) {
		if err == nil {
			err = a.printPatch(patch)
		}
		if err == nil {
			err = a.out.Flush()
		}
		if err != nil {
			return err
		}
		*at = position{patch.Timestamp, true}
	}
	return errors.New("the watch ended without a reason")
}

package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
)

func (a *app) trimCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trim NAME --through T",
		Short: "Drop a document's old patches",
		Long: `Drop a document's patches up to and including a timestamp, for good. Its content
and its timestamp stay.`,
		Example: `  ctrm trim notes --through 1000`,
		Args:    arguments("NAME"),
	}
	through := addFlag(cmd, "through", "", "the last timestamp `T` to drop", parseTimestamp)
	require(cmd, "through")
	r := a.addRemoteFlags(cmd)
	cmd.ValidArgsFunction = r.completeName
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			trimmed, err := c.Trim(ctx, args[0], through.val)
			if err != nil {
				return err
			}
			return a.result(map[string]uint64{"trimmed": trimmed}, "Trimmed %q through timestamp %d.", args[0], trimmed)
		})
	}
	return cmd
}

func (a *app) deleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete NAME",
		Short: "Delete a document",
		Long: `Delete a document with all its patches, for good. Timestamps are never reused: a
document created later under the same name goes on from the next one.`,
		Example: `  ctrm delete notes`,
		Args:    arguments("NAME"),
	}
	r := a.addRemoteFlags(cmd)
	cmd.ValidArgsFunction = r.completeName
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			// The HTTP API's reply has no body, so --json prints nothing.
			if err := c.Delete(ctx, args[0]); err != nil || a.json {
				return err
			}
			return a.result(nil, "Deleted %q.", args[0])
		})
	}
	return cmd
}

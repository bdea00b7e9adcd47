package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
)

func (a *app) leaveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "leave",
		Short: "Take a peer out of the cluster for good",
		Long: `Make the peer at --server hand every replica to other peers, and then exit. This
takes as long as copying its data does; an interrupt calls it off.

It is refused if data would be lost, or a group left unable to work. To stop a
peer that will be back soon, send it SIGTERM instead, which moves no data.`,
		Example:           `  ctrm leave --server http://127.0.0.1:7402`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	r := a.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if n := len(r.servers.val); n != 1 {
			return usagef("--server names %d peers; name only the one that is to leave", n)
		}
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			status, err := c.Status(ctx)
			if err != nil {
				return err
			}
			if !a.json {
				fmt.Fprintf(a.stderr, "Handing over %s…\n", plural(len(status.Groups), "replica"))
			}
			if err := c.Leave(ctx); err != nil || a.json {
				return err
			}
			return a.result(nil, "Peer %s has left. Its data directory can be deleted.", status.Peer)
		})
	}
	return cmd
}

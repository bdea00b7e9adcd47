package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm"
	"github.com/ctrm-project/ctrm/client"
)

func (a *app) statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Describe a peer and its groups",
		Long: `Describe the first --server that answers: its identity, the addresses at which
others join it, and the groups of which it is a member. This is the peer's own
view, and needs no majority.`,
		Example: `  ctrm status
  ctrm status --server http://127.0.0.1:7401 --json`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	r := a.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			status, err := c.Status(ctx)
			if err != nil {
				return err
			}
			if a.json {
				return writeJSON(a.out, status)
			}
			a.printRow("Peer", status.Peer)
			a.printRow("Cluster", status.Cluster)
			a.printRow("Version", status.Version)
			for _, address := range status.Addresses {
				a.printRow("Address", address)
			}
			if len(status.Groups) == 0 {
				a.printRow("Groups", "none; this peer forwards requests")
			}
			for _, group := range status.Groups {
				fmt.Fprintln(a.out)
				a.printGroup(group)
			}
			return nil
		})
	}
	return cmd
}

func (a *app) locateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "locate NAME",
		Short: "Show the group that holds a document",
		Long: `Show the group that holds a document, or would hold it: its prefix of the hash
space, its members, and which of them is responsible for ordering updates.`,
		Example: `  ctrm locate notes`,
		Args:    arguments("NAME"),
	}
	r := a.addRemoteFlags(cmd)
	cmd.ValidArgsFunction = r.completeName
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			group, err := c.Locate(ctx, args[0])
			if err != nil {
				return err
			}
			if a.json {
				return writeJSON(a.out, group)
			}
			a.printGroup(group)
			return nil
		})
	}
	return cmd
}

func (a *app) printRow(label, text string) {
	fmt.Fprintf(a.out, "%-8s %s\n", label, field(text))
}

func (a *app) printGroup(group client.Group) {
	title := "prefix " + group.Prefix
	if group.Prefix == "" {
		title = "all documents"
	}
	if group.Responsible == "" {
		title += " (no responsible peer at present)"
	}
	a.printRow("Group", title)
	for _, member := range group.Members {
		role := "non-voter"
		if member.Voter {
			role = "voter"
		}
		if member.Peer == group.Responsible {
			role += ", responsible"
		}
		a.printRow("Member", member.Peer+"  "+role)
	}
}

func (a *app) versionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "version",
		Short:             "Print the version of this program",
		Long:              `Print the version of this program. "ctrm status" shows that of a peer.`,
		Example:           `  ctrm version`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(*cobra.Command, []string) error {
			return a.result(map[string]string{"version": ctrm.Version()}, "ctrm %s", ctrm.Version())
		},
	}
	a.addJSONFlag(cmd)
	return cmd
}

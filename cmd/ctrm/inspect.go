package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm"
	"github.com/ctrm-project/ctrm/client"
)

func (a *app) locateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "locate NAME",
		Short: "Show the group that holds a document",
		Long: `Show the group that holds a document, or would hold it: its prefix of the hash
space, its members, which of them is responsible for ordering updates, and why
each was chosen.`,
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
	title := groupTitle(group.Prefix)
	if group.Responsible == "" {
		title += " (no responsible peer at present)"
	}
	a.printRow("Group", title)
	for _, member := range group.Members {
		a.printRow("Member", member.Peer+"  "+role(member.Voter, member.Peer == group.Responsible))
		if reason := group.Reasons[member.Peer]; reason != "" {
			a.printRow("", group.Placement+": "+reason)
		}
	}
}

func groupTitle(prefix string) string {
	if prefix == "" {
		return "all documents"
	}
	return "prefix " + prefix
}

func role(voter, responsible bool) string {
	switch {
	case responsible:
		return "voter, responsible"
	case voter:
		return "voter"
	default:
		return "non-voter"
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

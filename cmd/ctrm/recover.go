package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
)

const recoveryWarning = `Each group will go on from its keeper's replica alone.
  - Updates that were acknowledged but reached only the lost peers will be lost,
    and their timestamps will be given to other updates.
  - Writes that reached the keeper and were never acknowledged may be committed.
  - If the lost peers are only cut off, they may be serving clients right now.
    Make sure that they are down, and never start them on their old directories.
If a lost peer can be started again, do that instead: nothing is lost then.
`

func (a *app) recoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "recover",
		Short: "Revive groups that have lost their majority for good",
		Long: `Find the groups that have no majority within reach, show what each could be
revived from, and ask before doing so. This is a last resort.

` + recoveryWarning,
		Example:           `  ctrm recover --server http://127.0.0.1:7401`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	yes := cmd.Flags().Bool("yes", false, "do not ask")
	r := a.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			lost, err := c.LostGroups(ctx)
			if err != nil {
				return err
			}
			for _, g := range lost {
				a.describeLoss(g)
			}
			hopeless := func(g client.Recovery) bool { return g.Keeper == "" }
			plans := slices.DeleteFunc(slices.Clone(lost), hopeless)
			if len(plans) > 0 {
				fmt.Fprint(a.stderr, recoveryWarning)
				if !*yes && !a.confirm(ctx, "Recover "+plural(len(plans), "group")+"?") {
					return errors.New("nothing was changed; answer yes, or pass --yes, to recover")
				}
			}
			for _, g := range plans {
				// One recovery can revive several groups, from a replica that missed a split.
				still, err := c.LostGroups(ctx)
				if slices.ContainsFunc(still, func(s client.Recovery) bool { return s.Prefix == g.Prefix }) {
					err = c.Recover(ctx, g)
				}
				if err != nil {
					return err
				}
			}
			if len(lost) == 0 {
				return a.result(map[string]any{"recovered": plans}, "Every group has its majority. There is nothing to recover.")
			}
			err = a.result(map[string]any{"recovered": plans}, "Recovered %s. Add peers until \"ctrm status\" shows all as fully replicated.", plural(len(plans), "group"))
			if n := len(lost) - len(plans); n > 0 {
				err = fmt.Errorf("no replica is left of %s; start one of the lost peers, or restore a backup into a new cluster", plural(n, "group"))
			}
			return err
		})
	}
	return cmd
}

func (a *app) describeLoss(g client.Recovery) {
	fmt.Fprintf(a.stderr, "The group of %s has no majority.\n", groupTitle(g.Prefix))
	for _, peer := range g.Lost {
		fmt.Fprintf(a.stderr, "  lost      %s\n", field(peer))
	}
	for _, peer := range g.Survivors {
		role := "survivor"
		if peer == g.Keeper {
			role = "keeper"
		}
		fmt.Fprintf(a.stderr, "  %-9s %s\n", role, field(peer))
	}
	fmt.Fprintln(a.stderr)
}

// confirm asks on the terminal. Anything but yes, and a signal, is a no.
func (a *app) confirm(ctx context.Context, question string) bool {
	fmt.Fprintf(a.stderr, "\n%s [yes/no] ", question)
	answers := make(chan string, 1)
	go func() { // ends with the process, since the read cannot be cancelled
		line, _ := bufio.NewReader(a.stdin).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		return answer == "yes" || answer == "y"
	case <-ctx.Done():
		return false
	}
}

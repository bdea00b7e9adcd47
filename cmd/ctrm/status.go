package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/bytesize"
)

func (a *app) statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show every peer and group, and their health",
		Long: `Show every peer and every group that the first --server to answer can find: who
is responsible, who does not answer, how many entries of its group's log each
member lacks, and which groups are short of replicas. It needs no majority.`,
		Example: `  ctrm status
  ctrm status --server http://127.0.0.1:7401 --json`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	r := a.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return r.call(cmd, func(ctx context.Context, c *client.Client) error {
			cluster, err := c.Cluster(ctx)
			if err != nil {
				return err
			}
			if a.json {
				return writeJSON(a.out, cluster)
			}
			a.printRow("Cluster", cluster.Cluster)
			a.printRow("Health", summary(cluster))
			for _, address := range cluster.Addresses {
				a.printRow("Join at", address)
			}
			fmt.Fprintln(a.out)
			for _, p := range cluster.Peers {
				a.printRow("Peer", p.Peer+"  "+peerState(p))
			}
			for _, g := range cluster.Groups {
				fmt.Fprintln(a.out)
				a.printGroupHealth(g)
			}
			return nil
		})
	}
	return cmd
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func summary(c client.Cluster) string {
	up := len(slices.DeleteFunc(slices.Clone(c.Peers), func(p client.PeerHealth) bool { return !p.Reachable }))
	var down, short, belowTarget int
	for _, g := range c.Groups {
		if g.Availability != nil && !g.Availability.Met {
			belowTarget++
		}
		if !g.Available {
			down++
		} else if g.UnderReplicated {
			short++
		}
	}
	text := fmt.Sprintf("%d of %s up", up, plural(len(c.Peers), "peer"))
	if stuck := len(slices.DeleteFunc(slices.Clone(c.Peers), func(p client.PeerHealth) bool { return !p.DiskStuck })); stuck > 0 {
		text += fmt.Sprintf(", %d with a stuck disk", stuck)
	}
	text += "; " + plural(len(c.Groups), "group")
	if down > 0 {
		text += fmt.Sprintf(", %d unavailable", down)
	}
	if short > 0 {
		text += fmt.Sprintf(", %d under-replicated", short)
	}
	if down+short == 0 {
		text += ", fully replicated"
	}
	if belowTarget > 0 {
		text += fmt.Sprintf("; %d cannot meet the target availability", belowTarget)
	}
	return text
}

func peerState(p client.PeerHealth) string {
	if !p.Reachable {
		return "not answering"
	}
	text := fmt.Sprintf("%s  %s  %s", cmp.Or(p.URL, "no HTTP"), p.Version, plural(p.Groups, "group"))
	if p.CapacityBytes > 0 {
		text += fmt.Sprintf(", %s of %s", bytesize.Format(p.UsedBytes), bytesize.Format(p.CapacityBytes))
		if p.UsedBytes > p.CapacityBytes {
			text += ", over capacity"
		}
	}
	if p.Zone != "" {
		text += ", zone " + p.Zone
	}
	if p.DiskStuck {
		text += ", disk stuck"
	}
	if p.Leaving {
		text += ", leaving"
	}
	return text
}

func (a *app) printGroupHealth(g client.GroupHealth) {
	title := groupTitle(g.Prefix)
	if !g.Available {
		title += ", unavailable"
	}
	if g.UnderReplicated {
		title += fmt.Sprintf(", under-replicated (it should have %s)", plural(g.Replicas, "live voter"))
	}
	a.printRow("Group", title)
	if g.Availability != nil {
		a.printRow("Size", outlook(g.Availability))
	}
	for _, m := range g.Members {
		text := m.Peer + "  " + role(m.Voter, m.Peer == g.Responsible)
		if m.Suspected {
			text += ", not answering"
		}
		// Only a responsible peer knows the lags.
		if g.Responsible != "" && m.Peer != g.Responsible {
			text += fmt.Sprint(", lag ", m.Lag)
		}
		a.printRow("Member", text)
	}
}

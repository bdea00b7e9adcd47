package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/internal/tools/devcluster"
)

func (a *app) devCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dev",
		Short: "Run a local cluster in one process",
		Long: `Run a cluster of real peers in one process, on loopback, until interrupted.

The first peer serves clients at --http, and the others on the next ports, or on
free ones if those are taken. The data is removed at exit unless --data says
where to keep it; the cluster then restarts with its documents.

Every peer serves the web console, which here has buttons that stop, restart and
add peers.`,
		Example: `  ctrm dev
  ctrm dev --peers 5 --data ./cluster`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	peers := addFlag(cmd, "peers", "", fmt.Sprintf("run `N` peers (default: as last time, else %d)", devcluster.DefaultPeers), countUpTo(devcluster.MaxPeers))
	data := addDataFlag(cmd, "keep the peers' data under `DIR`")
	http := addFlag(cmd, "http", devcluster.DefaultHTTP, "the first peer's `HOST:PORT` for clients", parseHostPort)
	flags := addPeerFlags(cmd, "error")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		logger, err := a.logger(flags)
		if err != nil {
			return err
		}
		ctx, stop := a.untilSignal(cmd.Context())
		defer stop()
		cluster, err := devcluster.Start(ctx, devcluster.Config{
			Peers: peers.val, Dir: data.val, HTTP: http.val,
			Insecure: *flags.insecure, AllowOrigins: flags.origins.val, Logger: logger,
		})
		if err != nil {
			if ctx.Err() != nil {
				return nil
			}
			return withVariables(cmd, err)
		}
		if err := a.printCluster(cluster, data.given); err != nil {
			return errors.Join(err, cluster.Close())
		}
		select {
		case <-ctx.Done():
		case <-cluster.Done():
		}
		return cluster.Close()
	}
	return cmd
}

func (a *app) printCluster(cluster *devcluster.Cluster, kept bool) error {
	peers := cluster.Peers()
	fmt.Fprint(a.out, "The cluster is ready.\n\n")
	for i, peer := range peers {
		fmt.Fprintf(a.out, "  peer%d  %s  %s\n", i+1, peer.URL(), peer.ID())
	}
	fate := "is removed at exit; --data DIR keeps it"
	if kept {
		fate = "is kept"
	}
	fmt.Fprintf(a.out, `
Open the console to type in two windows and stop a peer:

  %s/

Write through one peer, and read through any:

  curl -d '[[0,0,"Hello, world"]]' '%s/v1/docs/hello/patches?type=text'
  curl %s/v1/docs/hello

The data in %s %s.
Press Ctrl-C to stop.
`, peers[0].URL(), peers[0].URL(), peers[len(peers)-1].URL(), cluster.Dir(), fate)
	return a.out.Flush()
}

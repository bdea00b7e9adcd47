package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/state"
)

func (a *app) initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --data DIR",
		Short: "Create a cluster",
		Long: `Create a cluster in the data directory of its first peer, and write the cluster's
secret to DIR/cluster.key. Do this once: every other peer joins with
"ctrm serve --join". A directory that already holds data is refused.`,
		Example: `  ctrm init --data peer1
  ctrm init --data peer1 --replicas 5 --ack-threshold 4
  ctrm init --data peer1 --placement majority --target-availability 0.999`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	data := addDataFlag(cmd, "the first peer's data directory `DIR`")
	require(cmd, "data")
	replicas := addFlag(cmd, "replicas", "3", "keep each document on `N` peers", countUpTo(peer.MaxReplicas))
	threshold := addFlag(cmd, "ack-threshold", "", "acknowledge an update once `N` holders have it on disk (default: a majority)", countUpTo(peer.MaxReplicas))
	place := addPlacementFlags(cmd)
	most := addFlag(cmd, "max-replicas", "", "with --target-availability, grow a group to at most `N` peers (default 15)", countUpTo(peer.MaxReplicas))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if threshold.val > replicas.val {
			return usagef("%s is %d, but a document has only %d holders; lower it, or raise %s",
				source(cmd, "ack-threshold"), threshold.val, replicas.val, source(cmd, "replicas"))
		}
		if _, err := peer.CompleteSettings(state.Settings{Replicas: replicas.val, Target: place.target.val, MaxReplicas: most.val}); err != nil {
			return usagef("%v", withVariables(cmd, err))
		}
		cluster, err := ctrm.Init(data.val, ctrm.InitOptions{
			Replicas: replicas.val, AckThreshold: threshold.val,
			Placement: place.policy.val, TargetAvailability: place.target.val, MaxReplicas: most.val,
		})
		if err != nil {
			return withVariables(cmd, err)
		}
		_, err = fmt.Fprintf(a.out, `Created cluster %s. Its secret is in %s: whoever has it can join.

Start the first peer:
  ctrm serve --data %s

%s`, cluster, keyPath(data.val), shellWord(data.val), joinAdvice(keyPath(data.val), defaultServer))
		return err
	}
	return cmd
}

func keyPath(dir string) string { return filepath.Join(dir, "cluster.key") }

func joinAdvice(keyFile, address string) string {
	return fmt.Sprintf(`Add a peer, with a directory and ports of its own:
  ctrm serve --data NEW_DIR --listen 127.0.0.1:0 --http 127.0.0.1:0 --key-file %s --join %s
`, shellWord(keyFile), shellWord(address))
}

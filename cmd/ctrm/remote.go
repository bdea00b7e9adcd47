package main

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/devcluster"
)

const defaultServer = "http://" + devcluster.DefaultHTTP

// remote holds the flags of a command that talks to a cluster.
type remote struct {
	app     *app
	servers *value[[]string]
	timeout *value[time.Duration]
}

func (a *app) addRemoteFlags(cmd *cobra.Command) *remote {
	r := &remote{
		app:     a,
		servers: addListFlag(cmd, "server", defaultServer, "`URL` of a peer; give several, repeated or with commas, to fail over", checkServer),
		timeout: addFlag(cmd, "timeout", api.FailoverWait.String(), "how long to keep trying each request, as a `DURATION`", parseTimeout),
	}
	a.addJSONFlag(cmd)
	return r
}

func (a *app) addJSONFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&a.json, "json", false, "print results and errors as JSON")
}

func checkServer(address string) error {
	c, err := client.New([]string{address})
	if err != nil {
		return detailOf(err)
	}
	return c.Close()
}

// call runs do with a client, and a context that a signal ends.
func (r *remote) call(cmd *cobra.Command, do func(context.Context, *client.Client) error) error {
	// A quiet document gives a sign of life only every few seconds, so a
	// shorter patience would end a healthy watch.
	patience := max(r.timeout.val, api.WatchPatience)
	c, err := client.New(r.servers.val, client.WithRetryWindow(r.timeout.val), client.WithWatchPatience(patience))
	if err != nil {
		return err
	}
	defer c.Close()
	ctx, stop := r.app.untilSignal(cmd.Context())
	defer stop()

	err = do(ctx, c)
	if errors.Is(err, client.ErrUnavailable) && !r.servers.given && ctx.Err() == nil {
		return hintf(err, "If no cluster is running, start one with \"ctrm dev\". To use another, give --server URL.")
	}
	return err
}

// addStaleFlag returns a function that gives the flag's read options.
func addStaleFlag(cmd *cobra.Command) func() []client.ReadOption {
	stale := cmd.Flags().Bool("stale", false, "accept any reachable replica, even without a majority; it may lag")
	return func() []client.ReadOption {
		if *stale {
			return []client.ReadOption{client.Stale()}
		}
		return nil
	}
}

// typeOf returns a document's type without fetching its content: no patch
// follows the last timestamp there can be. A name without a document is a log,
// as it would be after an update that gives no type.
func typeOf(ctx context.Context, c *client.Client, name string) (client.Type, error) {
	page, err := c.Patches(ctx, name, math.MaxUint64)
	if errors.Is(err, client.ErrNotFound) {
		return client.Log, nil
	}
	return page.Type, err
}

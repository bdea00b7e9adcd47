package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/textfile"
	"github.com/ctrm-project/ctrm/internal/tools/devcluster"
)

const defaultServer = "http://" + devcluster.DefaultHTTP

// maxTokenFile is far more than any token takes, in any encoding.
const maxTokenFile = 64 << 10

// remote holds the flags of a command that talks to a cluster.
type remote struct {
	app               *app
	servers           *value[[]string]
	timeout           *value[time.Duration]
	token             secret
	tokenFile, caFile *value[string]
}

// secret is a flag that shows nothing of its value. It accepts any, because a
// refused value is quoted in the error.
type secret struct{ text string }

func (*secret) String() string { return "" }
func (*secret) Type() string   { return "value" }

func (s *secret) Set(text string) error {
	s.text = text
	return nil
}

func (a *app) addRemoteFlags(cmd *cobra.Command) *remote {
	r := &remote{
		app:     a,
		servers: addListFlag(cmd, "server", defaultServer, "`URL` of a peer; give several, repeated or with commas, to fail over", checkServer),
		timeout: addFlag(cmd, "timeout", api.FailoverWait.String(), "how long to keep trying each request, as a `DURATION`", parseTimeout),
	}
	cmd.Flags().Var(&r.token, "token", "the `TOKEN` for peers that need one; other local users can see a flag, but not its variable")
	completeFlag(cmd, "token", cobra.NoFileCompletions)
	r.tokenFile = addPathFlag(cmd, "token-file", "`FILE` with the token, read again when that expires")
	r.caFile = addPathFlag(cmd, "ca-file", "PEM `FILE` with the certificates to trust; an address without a scheme, and the default, are then https")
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

// connect returns a client of the servers, with the token and the trust that
// the flags give.
func (r *remote) connect(cmd *cobra.Command, opts ...client.Option) (*client.Client, error) {
	chosen, err := oneOf(cmd, "token", "token-file")
	if err != nil {
		return nil, err
	}
	switch chosen {
	case "token":
		opts = append(opts, client.WithToken(r.token.text))
	case "token-file":
		read := func(context.Context) (string, error) { return readToken(r.tokenFile.val, source(cmd, chosen)) }
		if _, err := read(cmd.Context()); err != nil {
			return nil, err
		}
		opts = append(opts, client.WithTokenFunc(read))
	}
	servers := r.servers.val
	if r.caFile.given {
		trust, err := auth.ClientTLS(r.caFile.val)
		if err != nil {
			return nil, withVariables(cmd, err)
		}
		opts = append(opts, client.WithTLSConfig(trust))
		if !r.servers.given {
			servers = []string{devcluster.DefaultHTTP}
		}
	}
	c, err := client.New(servers, opts...)
	if err != nil {
		return nil, usageError{detailOf(err)}
	}
	return c, nil
}

// readToken names the setting in its errors and not the path, which may be a
// token given by mistake.
func readToken(path, setting string) (string, error) {
	var raw []byte
	file, err := os.Open(path)
	if err == nil {
		defer file.Close()
		raw, err = io.ReadAll(io.LimitReader(file, maxTokenFile))
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	if err != nil {
		return "", fmt.Errorf("cannot read the file that %s names: %w", setting, err)
	}
	text, err := textfile.Decode(raw)
	words := strings.Fields(string(text))
	if err != nil || len(words) != 1 {
		return "", fmt.Errorf("the file that %s names does not hold one token; write the output of \"ctrm token\" into it", setting)
	}
	return words[0], nil
}

// call runs do with a client, and a context that a signal ends.
func (r *remote) call(cmd *cobra.Command, do func(context.Context, *client.Client) error) error {
	// A quiet document gives a sign of life only every few seconds, so a
	// shorter patience would end a healthy watch.
	patience := max(r.timeout.val, api.WatchPatience)
	c, err := r.connect(cmd, client.WithRetryWindow(r.timeout.val), client.WithWatchPatience(patience))
	if err != nil {
		return err
	}
	defer c.Close()
	ctx, stop := r.app.untilSignal(cmd.Context())
	defer stop()

	err = do(ctx, c)
	if errors.Is(err, client.ErrUnauthorized) && r.token.text == "" && !r.tokenFile.given {
		return hintf(err, "Give the token with CTRM_TOKEN, --token or --token-file.")
	}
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

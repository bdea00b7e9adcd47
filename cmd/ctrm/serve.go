package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/ctrm-project/ctrm"
	"github.com/ctrm-project/ctrm/internal/bytesize"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/placement"
)

// peerFlags are the flags that serve and dev share.
type peerFlags struct {
	insecure            *bool
	origins             *value[[]string]
	logLevel, logFormat *value[string]
}

func addPeerFlags(cmd *cobra.Command, logLevel string) peerFlags {
	return peerFlags{
		insecure:  cmd.Flags().Bool("insecure", false, "allow --http beyond loopback, though clients are not authenticated"),
		origins:   addListFlag(cmd, "allow-origin", "", "admit web pages from this `ORIGIN`; can be repeated", nil),
		logLevel:  addChoiceFlag(cmd, "log-level", logLevel, "the least `LEVEL` to log", "debug", "info", "warn", "error"),
		logFormat: addChoiceFlag(cmd, "log-format", "console", "the `FORMAT` of logs", "console", "json"),
	}
}

func (a *app) logger(flags peerFlags) (*zap.Logger, error) {
	level, err := zapcore.ParseLevel(flags.logLevel.val)
	if err != nil {
		return nil, err
	}
	config := zap.NewProductionEncoderConfig()
	config.EncodeTime = zapcore.ISO8601TimeEncoder
	config.EncodeDuration = zapcore.StringDurationEncoder
	encoder := zapcore.NewJSONEncoder(config)
	if flags.logFormat.val == "console" {
		config.EncodeLevel = zapcore.CapitalLevelEncoder
		encoder = zapcore.NewConsoleEncoder(config)
	}
	return zap.New(zapcore.NewCore(encoder, zapcore.Lock(zapcore.AddSync(a.stderr)), level)), nil
}

func (a *app) serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve --data DIR",
		Short: "Run a peer",
		Long: `Run a peer until SIGINT or SIGTERM; a second signal exits at once. Before it
exits, the peer hands its responsibilities to other members.

The directory comes from "ctrm init", or is new and joins a cluster with --join
and --key-file. A restart needs only --data: the peer remembers its cluster, the
other peers, its own addresses, and --auth, TLS, --insecure, --allow-origin,
--capacity, --max-groups and --zone. To turn one of those off, name it in --forget.`,
		Example: `  ctrm serve --data peer1
  ctrm serve --data peer2 --listen 127.0.0.1:7501 --http 127.0.0.1:7401 \
    --join http://127.0.0.1:7400 --key-file peer1/cluster.key
  ctrm serve --data peer1 --auth --tls-cert cert.pem --tls-key key.pem`,
		Args:              arguments(),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	data := addDataFlag(cmd, "the peer's data directory `DIR`")
	require(cmd, "data")
	listen := addFlag(cmd, "listen", "", "`HOST:PORT` for other peers (default: as last time, else 127.0.0.1:7500)", parseHostPort)
	http := addFlag(cmd, "http", "", "`HOST:PORT` for clients (default: as last time, else 127.0.0.1:7400)", parseHostPort)
	advertise := addFlag(cmd, "advertise", "", "`HOST:PORT` at which other peers reach --listen, behind a port mapping", parseHostPort)
	replaceAfter := addFlag(cmd, "replace-after", "30s", "the `DURATION` after which a silent member is replaced, and other moves are made", parseTimeout)
	join := addListFlag(cmd, "join", "", "HTTP URL or multiaddr `ADDR` of a peer in the cluster; can be repeated", checkJoin)
	keyFile := addPathFlag(cmd, "key-file", "`FILE` with the cluster's secret, for the first join")
	caFile := addPathFlag(cmd, "ca-file", "PEM `FILE` with the certificates to trust for an https --join")
	auth := cmd.Flags().Bool("auth", false, "require a token from \"ctrm token\" of every client")
	tlsCert := addPathFlag(cmd, "tls-cert", "serve clients https with the certificate in this PEM `FILE`, which may be renewed in place")
	tlsKey := addPathFlag(cmd, "tls-key", "PEM `FILE` with the key of --tls-cert")
	capacity := addFlag(cmd, "capacity", "", "hand replicas to other peers beyond this `SIZE` of documents, such as 20GB (default: what the disk holds)", bytesize.Parse)
	maxGroups := addFlag(cmd, "max-groups", "", fmt.Sprintf("be a member of at most `N` groups (default %d)", placement.DefaultMaxGroups), countUpTo(math.MaxInt))
	zone := addFlag(cmd, "zone", "", "the `LABEL` of the peers that may fail together with this one; groups spread over zones", parseZone)
	forget := addListFlag(cmd, "forget", "", "turn off a remembered `SETTING`: "+forgettableText+"; can be repeated", checkForget)
	flags := addPeerFlags(cmd, "info")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if tlsCert.given != tlsKey.given {
			return usagef("TLS needs a certificate and its key; give both %s and %s", source(cmd, "tls-cert"), source(cmd, "tls-key"))
		}
		// --auth=false says more than leaving the flag out.
		for name, on := range map[string]bool{"auth": *auth, "insecure": *flags.insecure} {
			if cmd.Flags().Changed(name) && !on {
				forget.val = append(forget.val, name)
			}
		}
		logger, err := a.logger(flags)
		if err != nil {
			return err
		}
		ctx, stop := a.untilSignal(cmd.Context())
		defer stop()
		peer, err := ctrm.Start(ctx, ctrm.Config{
			Dir: data.val, Listen: listen.val, HTTP: http.val, Join: join.val, KeyFile: keyFile.val,
			Advertise: advertise.val, ReplaceAfter: replaceAfter.val, Capacity: capacity.val, MaxGroups: maxGroups.val, Zone: zone.val,
			CAFile: caFile.val, Auth: *auth, TLSCert: tlsCert.val, TLSKey: tlsKey.val, Forget: forget.val,
			Insecure: *flags.insecure, AllowOrigins: flags.origins.val, Logger: logger,
		})
		if err != nil {
			if ctx.Err() != nil {
				return nil
			}
			return withVariables(cmd, err)
		}

		a.printRow("Peer", peer.ID())
		a.printRow("HTTP", peer.URL())
		if peer.Auth() {
			a.printRow("Access", "by token; make one with: ctrm token --data "+shellWord(data.val))
		}
		for _, address := range peer.Addresses() {
			a.printRow("Address", address)
		}
		fmt.Fprint(a.out, "\n", adviceToJoin(peer, data.val))
		if err := a.out.Flush(); err != nil {
			return errors.Join(err, peer.Close())
		}
		select {
		case <-ctx.Done():
		case <-peer.Done():
		}
		return peer.Close()
	}
	return cmd
}

// adviceToJoin returns a command that works as printed, and that adds no open
// peer to one that needs tokens.
func adviceToJoin(peer *ctrm.Peer, dir string) string {
	address := peer.URL()
	if addresses := peer.Addresses(); strings.HasPrefix(address, "https:") && len(addresses) > 0 {
		address = addresses[0] // which needs no --ca-file
	}
	advice := joinAdvice(keyPath(dir), address)
	if peer.Auth() {
		advice = strings.TrimSuffix(advice, "\n") + " --auth\n"
	}
	return advice
}

var forgettableText = anyOf(peer.Forgettable)

func checkForget(setting string) error {
	if !slices.Contains(peer.Forgettable, setting) {
		return errors.New("give " + forgettableText)
	}
	return nil
}

// checkJoin leaves multiaddrs to the overlay, which alone knows their syntax.
func checkJoin(address string) error {
	if strings.HasPrefix(address, "/") {
		return nil
	}
	return checkServer(address)
}

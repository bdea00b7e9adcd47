// Package ctrm runs a CTRM peer inside a Go program.
//
// A cluster gives every document one gap-free order of updates, with the
// timestamps 1, 2, 3, …, while peers join, leave and crash. An embedded peer is
// the same as one that "ctrm serve" runs, and the two mix in one cluster.
//
// Create a cluster once with [Init], run each peer with [Start], and work on
// documents through [Peer.Client]. A program that only talks to a cluster needs
// package client alone.
package ctrm

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/gateway/auth"
	"github.com/ctrm-project/ctrm/internal/peer"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Version returns the version of CTRM.
func Version() string { return peer.Version() }

// InitOptions are the settings of a new cluster. They cannot be changed later.
type InitOptions struct {
	// Replicas is the number of peers that hold each document, from 1 to 15.
	// The default is 3.
	Replicas int
	// AckThreshold is the number of peers that must have an update on disk
	// before it is acknowledged. A majority of the group is always required,
	// and is the default.
	AckThreshold int
	// Placement is the policy that chooses each group's members: "closest",
	// which is the default, "awake", "majority" or "utility".
	Placement string
	// TargetAvailability, such as 0.999, makes each group take the smallest odd
	// size from Replicas up that has a live majority with that chance.
	// MaxReplicas then bounds the size, and is 15 by default.
	TargetAvailability float64
	MaxReplicas        int
}

// Init creates a cluster whose first peer lives in dir, and returns the
// cluster's ID. It writes the cluster's secret to dir/cluster.key, which every
// other peer needs in order to join. It refuses a directory that holds data.
func Init(dir string, opts InitOptions) (cluster string, err error) {
	return peer.Init(dir, state.Settings{
		Replicas: opts.Replicas, AckThreshold: opts.AckThreshold,
		Placement: opts.Placement, Target: opts.TargetAvailability, MaxReplicas: opts.MaxReplicas,
	}, nil)
}

// TokenOptions say what a token allows. The zero value allows reading every
// document for an hour.
type TokenOptions struct {
	// Scope is "read", "write" or "admin". Each includes those before it.
	Scope string
	// Prefix confines the token to the documents whose names start with it.
	Prefix string
	// TTL is how long the token lasts. It cannot be revoked sooner.
	TTL time.Duration
}

// NewToken returns a token for the peers that have [Config.Auth], and the time
// at which it expires. It needs only keyFile, the cluster.key of any peer.
func NewToken(keyFile string, opts TokenOptions) (token string, expires time.Time, err error) {
	scope := cmp.Or(auth.Scope(opts.Scope), auth.Read)
	if scope != auth.Read && scope != auth.Write && scope != auth.Admin {
		return "", expires, fmt.Errorf("there is no scope %q; use read, write or admin", scope)
	}
	secret, err := datadir.ReadKey(keyFile)
	if err != nil {
		return "", expires, err
	}
	return auth.New(secret).Mint(scope, opts.Prefix, cmp.Or(opts.TTL, time.Hour))
}

// ErrNoCluster is wrapped by the error of [Start] when the data directory has
// neither been through [Init] nor joined a cluster, and [Config.Join] is empty.
var ErrNoCluster = peer.ErrNoCluster

// Config describes a peer. A restart needs only Dir.
type Config struct {
	// Dir is the data directory. Only one peer may use it at a time.
	Dir string

	// Listen is the HOST:PORT for other peers, and HTTP the one for clients.
	// Port 0 picks a free port. If empty, each is what it was at the last run,
	// or else 127.0.0.1:7500 and 127.0.0.1:7400.
	Listen, HTTP string
	// Advertise is the HOST:PORT at which other peers reach Listen, behind a
	// port mapping. It is remembered until Listen is given without it.
	Advertise string
	// DisableHTTP opens no port for clients. [Peer.Client] still works.
	DisableHTTP bool

	// Join lists peers of the cluster, by HTTP URL or by multiaddr. One that
	// can be reached is enough.
	Join []string
	// KeyFile is the cluster's secret. The default is cluster.key in Dir,
	// where a peer keeps it once it has joined.
	KeyFile string
	// CAFile holds, in PEM, the only certificates to trust for the URLs in
	// Join. With it, an address without a scheme is https.
	CAFile string

	// Auth makes HTTP clients present a token from [NewToken]. [Peer.Client]
	// needs none. An HTTP address beyond loopback needs Auth or Insecure.
	Auth bool
	// TLSCert and TLSKey are PEM files with which the peer serves https in
	// place of http. It takes up renewed files while it runs.
	TLSCert, TLSKey string
	// Insecure allows an HTTP address beyond loopback, and any Host header,
	// without Auth. Whoever can reach that address can then read and change
	// every document. Auth turns it off.
	Insecure bool
	// AllowOrigins lists the web origins whose pages may use the HTTP API,
	// such as "https://app.example.com", or "*" for all.
	AllowOrigins []string
	// Forget turns settings off. The peer remembers Auth, the TLS files,
	// Insecure, AllowOrigins, Capacity, MaxGroups and Zone from its last run, so
	// leaving one out keeps it. Forget names those not to keep: "auth", "tls",
	// "insecure", "allow-origin", "capacity", "max-groups", "zone".
	Forget []string

	// ReplaceAfter is how long a member of a group may be silent before it is
	// replaced. It is also how long any other move must have been due. The
	// default is 30 seconds.
	ReplaceAfter time.Duration

	// Capacity is the bytes of documents beyond which the peer asks groups to
	// replace it, and MaxGroups the number of groups. The defaults are what the
	// disk holds, and 16.
	Capacity  int64
	MaxGroups int
	// Zone labels peers that may fail together, such as those of one rack.
	// Groups spread their members over the zones.
	Zone string

	// Logger receives the peer's logs. With nil there are none.
	Logger *zap.Logger
}

// Peer is a running peer. Its methods are safe for concurrent use.
type Peer struct{ p *peer.Peer }

// Start runs a peer until [Peer.Close]; ctx bounds only the start. A peer with
// an empty directory tries for up to 30 seconds to join. One that belongs to a
// cluster starts at once, whether or not the other peers are up.
func Start(ctx context.Context, cfg Config) (*Peer, error) {
	p, err := peer.Start(ctx, peer.Config{
		Dir: cfg.Dir, Listen: cfg.Listen, HTTP: cfg.HTTP, Advertise: cfg.Advertise, DisableHTTP: cfg.DisableHTTP,
		Join: cfg.Join, KeyFile: cfg.KeyFile, Insecure: cfg.Insecure, AllowOrigins: cfg.AllowOrigins,
		CAFile: cfg.CAFile, Auth: cfg.Auth, TLSCert: cfg.TLSCert, TLSKey: cfg.TLSKey, Forget: cfg.Forget,
		ReplaceAfter: cfg.ReplaceAfter, Capacity: cfg.Capacity, MaxGroups: cfg.MaxGroups, Zone: cfg.Zone,
		Logger: cfg.Logger, Hooks: peer.HooksOf(ctx),
	})
	if err != nil {
		return nil, err
	}
	return &Peer{p}, nil
}

// ID returns the peer's name, which stays the same across restarts.
func (p *Peer) ID() string { return p.p.ID() }

// URL returns the base URL of the peer's HTTP API, or "" if that is disabled.
func (p *Peer) URL() string { return p.p.URL() }

// Auth reports whether HTTP clients need a token, be it through [Config.Auth]
// or as remembered from the last run.
func (p *Peer) Auth() bool { return p.p.Auth() }

// Addresses returns the multiaddrs through which other peers can join.
func (p *Peer) Addresses() []string { return p.p.Addresses() }

// WaitReady waits until the peer can serve: it has reached its group, its
// replicas are up to date, and it is a voter if the group lacks one.
func (p *Peer) WaitReady(ctx context.Context) error { return p.p.WaitReady(ctx) }

// Client returns a client that talks to this peer without a socket or a token.
// It belongs to the peer, and [Peer.Close] closes it.
func (p *Peer) Client() *client.Client { return p.p.Client() }

// Leave hands every replica to other peers and then stops the peer, which no
// group waits for any more. If that would lose data or leave a group unable to
// work, it fails with [client.ErrCannotLeave] and the peer runs on.
func (p *Peer) Leave(ctx context.Context) error {
	if err := p.Client().Leave(ctx); err != nil {
		return err
	}
	return p.Close()
}

// Done returns a channel that is closed once the peer has stopped, be it through
// [Peer.Close] or on a fault. Close then tells which.
func (p *Peer) Done() <-chan struct{} { return p.p.Done() }

// Close hands the peer's responsibilities to other members and stops it. The
// peer stays a member of its groups, and can be started again. Close returns the
// fault on which the peer halted, if it did, and may be called more than once.
func (p *Peer) Close() error { return p.p.Close() }

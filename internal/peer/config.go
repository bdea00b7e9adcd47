package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/group"
	"github.com/ctrm-project/ctrm/internal/gateway/console"
	"github.com/ctrm-project/ctrm/internal/peer/datadir"
	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Config is ctrm.Config, which documents the fields, and Hooks.
type Config struct {
	Dir             string
	Listen, HTTP    string
	Advertise       string
	DisableHTTP     bool
	Join            []string
	KeyFile         string
	CAFile          string
	Auth            bool
	TLSCert, TLSKey string
	Insecure        bool
	AllowOrigins    []string
	Forget          []string
	ReplaceAfter    time.Duration
	Capacity        int64
	MaxGroups       int
	Zone            string
	Logger          *zap.Logger
	Hooks
}

// Hooks let tests and "ctrm dev" reach inside a peer. The zero value is an
// ordinary peer.
type Hooks struct {
	// ListenHTTP replaces net.ListenTCP for the clients' address.
	ListenHTTP func(*net.TCPAddr) (net.Listener, error)
	// Dev gives the peer's console its buttons.
	Dev console.Dev
	// FS holds the store.
	FS         vfs.FS
	LogTail    group.LogTail
	AuditEvery time.Duration
	Day        time.Duration
	OnStep     func(state.Step)
	// WrapLink stands between the overlay and each connection to a peer.
	WrapLink func(peer string, conn net.Conn) net.Conn
	// WrapOverlay stands between the overlay and the directory, the groups and
	// the router, so that what they send can be counted.
	WrapOverlay func(directory.Overlay) directory.Overlay
}

type hooksKey struct{}

// WithHooks carries hooks through ctrm.Start, whose public Config must not
// offer them.
func WithHooks(ctx context.Context, hooks Hooks) context.Context {
	return context.WithValue(ctx, hooksKey{}, hooks)
}

// HooksOf returns what WithHooks put into ctx, or the zero value.
func HooksOf(ctx context.Context) Hooks {
	hooks, _ := ctx.Value(hooksKey{}).(Hooks)
	return hooks
}

func (cfg *Config) check() error {
	if cfg.ReplaceAfter < 0 {
		return fmt.Errorf("replace-after is %v; give a positive time", cfg.ReplaceAfter)
	}
	if cfg.Capacity < 0 || cfg.MaxGroups < 0 {
		return fmt.Errorf("the capacity is %d and max-groups is %d; neither may be negative", cfg.Capacity, cfg.MaxGroups)
	}
	if err := placement.CheckZone(cfg.Zone); err != nil {
		return err
	}
	if (cfg.TLSCert == "") != (cfg.TLSKey == "") {
		return errors.New("TLS needs a certificate and its key; give both --tls-cert and --tls-key")
	}
	if _, err := cfg.access(datadir.Access{}); err != nil {
		return err
	}
	return checkJoin(cfg.Join)
}

// Forgettable lists the settings that a peer remembers until told to forget them.
var Forgettable = []string{"auth", "tls", "insecure", "allow-origin", "capacity", "max-groups", "zone"}

// limits is as access, for the limits on placement.
func (cfg *Config) limits(l placement.Limits) placement.Limits {
	for _, setting := range cfg.Forget {
		switch setting {
		case "capacity":
			l.Capacity = 0
		case "max-groups":
			l.MaxGroups = 0
		case "zone":
			l.Zone = ""
		}
	}
	return placement.Limits{
		Zone: cmp.Or(cfg.Zone, l.Zone), Capacity: cmp.Or(uint64(cfg.Capacity), l.Capacity), MaxGroups: cmp.Or(cfg.MaxGroups, l.MaxGroups),
	}
}

// access returns the settings of the last run, less those that cfg forgets, plus
// those that it gives.
func (cfg *Config) access(a datadir.Access) (datadir.Access, error) {
	for _, setting := range cfg.Forget {
		switch setting {
		case "auth":
			a.Auth = false
		case "tls":
			a.TLSCert, a.TLSKey = "", ""
		case "insecure":
			a.Insecure = false
		case "allow-origin":
			a.AllowOrigins = nil
		default:
			if !slices.Contains(Forgettable, setting) {
				return a, fmt.Errorf("there is no setting %q to forget; give %s", setting, strings.Join(Forgettable, ", "))
			}
		}
	}
	a.Auth = a.Auth || cfg.Auth
	// Authentication ends the consent to go without it. Otherwise forgetting
	// auth later would open the peer to the network unasked.
	a.Insecure = (a.Insecure || cfg.Insecure) && !a.Auth
	if len(cfg.AllowOrigins) > 0 {
		a.AllowOrigins = slices.Clone(cfg.AllowOrigins)
	}
	if cfg.TLSCert == "" {
		return a, nil
	}
	// Links stay unresolved, since a renewal may point them elsewhere.
	var certErr, keyErr error
	a.TLSCert, certErr = filepath.Abs(cfg.TLSCert)
	a.TLSKey, keyErr = filepath.Abs(cfg.TLSKey)
	return a, errors.Join(certErr, keyErr)
}

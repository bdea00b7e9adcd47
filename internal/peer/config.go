package peer

import (
	"fmt"
	"net"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/hosting"
	"github.com/ctrm-project/ctrm/internal/state"
)

// Config is ctrm.Config, which documents the fields, and Hooks.
type Config struct {
	Dir          string
	Listen, HTTP string
	Advertise    string
	DisableHTTP  bool
	Join         []string
	KeyFile      string
	Insecure     bool
	AllowOrigins []string
	ReplaceAfter time.Duration
	Logger       *zap.Logger
	Hooks
}

// Hooks let tests reach inside a peer. The zero value is an ordinary peer.
type Hooks struct {
	// FS holds the store.
	FS         vfs.FS
	LogTail    hosting.LogTail
	AuditEvery time.Duration
	OnStep     func(state.Step)
	// WrapLink stands between the overlay and each connection to a peer.
	WrapLink func(peer string, conn net.Conn) net.Conn
}

func (cfg *Config) check() error {
	if cfg.ReplaceAfter < 0 {
		return fmt.Errorf("replace-after is %v; give a positive time", cfg.ReplaceAfter)
	}
	return checkJoin(cfg.Join)
}

package group

import (
	"time"

	"go.uber.org/zap"

	"github.com/ctrm-project/ctrm/internal/peer/directory"
	"github.com/ctrm-project/ctrm/internal/peer/metrics"
	"github.com/ctrm-project/ctrm/internal/placement"
	"github.com/ctrm-project/ctrm/internal/state"
	"github.com/ctrm-project/ctrm/internal/store"
)

// LogTail is how much of a group's log is kept behind the applied entries: the
// less of the two. A member that is further behind gets a snapshot.
type LogTail struct{ Entries, Bytes uint64 }

// DefaultLogTail covers some seconds at full load.
var DefaultLogTail = LogTail{Entries: 8192, Bytes: 32 << 20}

// Config is what a host needs. Limits, Day and OnStep may be left out.
type Config struct {
	// Life names this life of the peer's store.
	Life      string
	Store     *store.Store
	Overlay   directory.Overlay
	Directory *directory.Directory
	Logger    *zap.Logger
	Metrics   *metrics.Metrics
	// ReplaceAfter is how long a member may be silent before it is replaced,
	// and how long any other move must have been due.
	ReplaceAfter time.Duration
	Limits       placement.Limits
	// Day replaces the 24 hours over which peers' availability repeats.
	Day     time.Duration
	LogTail LogTail
	// AuditEvery is the pause between two comparisons of all of a group's holders.
	AuditEvery time.Duration
	// OnFault is told why the host has halted. It must not block.
	OnFault func(error)
	// OnStep is called at named steps, so that a test can stop the peer there.
	OnStep func(state.Step)
}

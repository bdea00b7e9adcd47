// Package backup copies a cluster's documents into a file, and from that file
// into another cluster. It owns the file's format, which docs/backup.md
// specifies. It talks to a cluster only through the client, and knows nothing
// of groups, stores, terminals or flags.
package backup

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"time"

	"github.com/ctrm-project/ctrm/client"
)

var (
	// ErrBadFile says that a file is not a whole backup in a known format.
	ErrBadFile = errors.New("the file cannot be restored")
	// ErrInUse says that the cluster has already used a name in the backup.
	ErrInUse = errors.New("a name in the backup is in use")
	// ErrForeign says that the cluster has, under a name in the backup,
	// something that no restore of that backup would have left there.
	ErrForeign = errors.New("a document differs from the backup")
	// ErrIncomplete accompanies any failure of a restore that had begun to write.
	ErrIncomplete = errors.New("the restore is incomplete")
)

// Cluster is the part of [client.Client] that this package uses.
type Cluster interface {
	Status(ctx context.Context) (client.Status, error)
	List(ctx context.Context, prefix string, opts ...client.ReadOption) iter.Seq2[client.Listing, error]
	Get(ctx context.Context, name string, opts ...client.ReadOption) (client.Document, error)
	Patches(ctx context.Context, name string, after uint64, opts ...client.ReadOption) (client.Page, error)
	Snapshot(ctx context.Context, name string, opts ...client.ReadOption) (client.Snapshot, error)

	Seed(ctx context.Context, name string, t client.Type, through uint64, content []byte) error
	AppendBatch(ctx context.Context, name string, patches [][]byte, opts ...client.UpdateOption) (client.Commit, error)
	PutSnapshot(ctx context.Context, name string, at uint64, data []byte) error
}

// Summary describes a backup.
type Summary struct {
	// Cluster is the ID of the cluster that it was taken from, and Created is
	// when that began.
	Cluster string    `json:"cluster"`
	Created time.Time `json:"created"`
	// Documents leaves out the Deleted names, of which only a counter is kept.
	Documents int `json:"documents"`
	Deleted   int `json:"deleted"`
	Patches   int `json:"patches"`
	Snapshots int `json:"snapshots"`
	// Bytes is the size of the file.
	Bytes int64 `json:"bytes"`
}

// Stage is one pass over the documents.
type Stage string

// The stages.
const (
	Saving    Stage = "Saving"
	Verifying Stage = "Verifying"
	Comparing Stage = "Comparing"
	Restoring Stage = "Restoring"
)

// Progress is told each time that a stage's percentage rises. Calls do not
// overlap. It may be nil.
type Progress func(stage Stage, percent int)

// meter follows one stage. It counts in floating point because a sum of
// timestamps can overflow any integer.
type meter struct {
	report Progress
	stage  Stage

	mu          sync.Mutex
	done, total float64
	shown       int
}

func (p Progress) begin(stage Stage, total float64) *meter {
	m := &meter{report: p, stage: stage, total: max(total, 1), shown: -1}
	m.show(0)
	return m
}

// add stops short of 100, since the total may be an estimate.
func (m *meter) add(work float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.done += work
	m.show(int(min(99, 100*m.done/m.total)))
}

func (m *meter) finish() { m.show(100) }

func (m *meter) show(percent int) {
	if m.report != nil && percent > m.shown {
		m.shown = percent
		m.report(m.stage, percent)
	}
}

// lookUp returns a name's row of the listing, which is the only place that has
// the counter of a deleted name. A name that was never used has timestamp 0.
func lookUp(ctx context.Context, c Cluster, name string) (client.Listing, error) {
	// A name sorts before all others that start with it.
	for row, err := range c.List(ctx, name, client.Deleted(), client.Limit(1)) {
		if err != nil || row.Name == name {
			return row, err
		}
		break
	}
	return client.Listing{Name: name}, nil
}

func badFilef(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrBadFile, fmt.Sprintf(format, args...))
}

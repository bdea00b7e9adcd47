package store

import (
	"bytes"
	"context"
	"time"

	"github.com/ctrm-project/ctrm/internal/notify"
)

// Background reads take a pause after each step, which holds them to some tens
// of megabytes a second.
const (
	scanStep  = 1 << 20
	scanPause = 20 * time.Millisecond
)

// ScanGently is Scan at a pace that leaves the disk and the cores to requests.
func (v View) ScanGently(ctx context.Context, span Span, visit func(key, value []byte)) error {
	for span.Start != nil {
		rest, size := span, 0
		span.Start = nil
		err := v.Scan(rest, func(key, value []byte) error {
			if size >= scanStep {
				span.Start = bytes.Clone(key)
				return ErrStop
			}
			size += len(key) + len(value) + 64
			visit(key, value)
			return nil
		})
		if err != nil {
			return err
		}
		if span.Start != nil && !notify.Sleep(ctx, scanPause, nil) {
			return ctx.Err()
		}
	}
	return nil
}

// Package tally lets the caller of a DHT operation count the messages that it
// costs, which the libraries below do not report. It knows nothing of the DHT.
package tally

import (
	"context"
	"sync/atomic"
)

type key struct{}

// Into returns a context whose operations add their messages to count.
func Into(ctx context.Context, count *atomic.Int64) context.Context {
	return context.WithValue(ctx, key{}, count)
}

// Message counts one message, if anyone has asked for that.
func Message(ctx context.Context) {
	if count, ok := ctx.Value(key{}).(*atomic.Int64); ok {
		count.Add(1)
	}
}

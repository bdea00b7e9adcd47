// Package client is the Go client of CTRM, a replication service that gives
// each document one gap-free order of patches.
//
// It owns the requester's side of the protocol: connections, failover, retries
// and the resumption of watches. It knows nothing of how peers replicate or
// store documents, and links none of that code.
//
//	c, err := client.New([]string{"127.0.0.1:7400", "127.0.0.1:7401"})
//	if err != nil {
//		return err
//	}
//	defer c.Close()
//
//	commit, err := c.Append(ctx, "orders", []byte("first"))
//
// Any peer serves any request. A [Client] talks to one at a time, over one
// WebSocket that all its goroutines share, and turns to the next address when
// that peer fails, falls silent or cannot reach the document's group.
//
// # Exactly once
//
// Every write carries a key, so the client can retry it on any peer and it
// still takes effect once. A write ends in one of three ways:
//
//   - It returns nil: it is committed.
//   - It returns [ErrOutcomeUnknown]: it may be committed, now or later. The
//     [Error] holds the key. Send an update again with [Key], or settle it with
//     [Client.Resolve].
//   - It returns any other error: it is not committed and never will be.
//
// An error that a context caused also matches the context's error, so test for
// ErrOutcomeUnknown first.
//
// # Time
//
// A call whose context has a deadline retries until then. Any other call
// retries for five seconds; see [WithRetryWindow]. A peer that stops answering
// is left after about two seconds. Only the context or [Client.Close] ends a
// large transfer that is making progress.
package client

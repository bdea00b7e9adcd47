package main

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// clusterSize is the number of processes, and of replicas, of every system.
const clusterSize = 3

// system is one contestant.
type system struct {
	name string
	// tool is the server's package among this module's tools. CTRM has none: it
	// is built in its own module, with the dependencies that it ships with.
	tool string
	// routes says that the client is given every address and left to find its
	// way. The others are helped: put on the leader, and retried in a failover.
	routes bool
	// start starts clusterSize processes in the fleet.
	start func(ctx context.Context, f *fleet, use usage) (cluster, error)
}

const (
	natsTool = "github.com/nats-io/nats-server/v2"
	etcdTool = "go.etcd.io/etcd/server/v3"
)

var systems = []system{
	{name: "ctrm", routes: true, start: startCTRM},
	{name: "nats", tool: natsTool, start: natsStarter(true)},
	{name: "nats-default", tool: natsTool, start: natsStarter(false)},
	{name: "etcd", tool: etcdTool, start: startEtcd},
}

// usage tells a system what an experiment will do, so that it pays for no
// feature that the experiment does not need. The zero value asks for none.
type usage int

const (
	// broadcast has watchers that need only new patches, and never resume.
	broadcast usage = iota + 1
	// history reads a document from its start.
	history
	// overHTTP sends updates without the Go client.
	overHTTP
)

// cluster is a running system. Its members are numbered as in its fleet.
type cluster interface {
	// leader fails unless every member is a voter that has caught up.
	leader(ctx context.Context) (int, error)
	// dial returns a client of the given members.
	dial(members ...int) (session, error)
}

// update is one patch on its way to a document.
type update struct {
	// id is unique in a cluster's life, and nth within the document.
	id, nth  uint64
	document int
	patch    []byte
}

// session is one client. It is safe for concurrent use.
type session interface {
	// append returns nil once the system has acknowledged the update.
	append(ctx context.Context, u update) error
	// fill stores updates of one document in their order, as fast as it can.
	fill(ctx context.Context, updates []update) error
	// latest asks for the timestamp of a document that has one patch.
	latest(ctx context.Context, document int) (uint64, error)
	// watch delivers a document's new patches, one at a time, until ctx ends.
	watch(ctx context.Context, document int, deliver func(patch []byte)) error
	// readers lists the ways in which the system reads a document's history.
	readers() []reader
	// scan visits every stored patch, perhaps concurrently.
	scan(ctx context.Context, visit func(document int, patch []byte) error) error
	close()
}

// reader delivers the first count patches of a document, in order.
type reader struct {
	name string
	read func(ctx context.Context, document, count int, deliver func(patch []byte)) error
}

// until polls check until it succeeds, and returns its last error if it does
// not within a minute.
func until(ctx context.Context, what string, check func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	var last error
	for {
		err := check(ctx)
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if err := sleep(ctx, 25*time.Millisecond); err != nil {
			return fmt.Errorf("wait for %s: %w", what, errors.Join(err, last))
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

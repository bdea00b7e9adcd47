package main

import (
	"context"
	"time"
)

const (
	manyWriters   = 256
	manyDocuments = 1000
	hotWriters    = 64
	readWorkers   = 64
	watchers      = 1000
)

// experiment is one thing to measure.
type experiment struct {
	name, title, method string
	// xs lists the sizes to run, and xLabel says what they count.
	xs     func(options) []int
	xLabel string
	use    usage
	// only lists the systems to which it applies, if not to all.
	only []string
	// optional ones run only if named, and once ones in the first round only.
	optional, once bool
	// bare ones measure the machine, and need no cluster.
	bare bool
	// memory asks for the members' peak memory, taken after the read-back.
	memory bool
	// extraTime extends the limit after which a measurement counts as hung.
	extraTime time.Duration
	run       func(context.Context, *trial) (figures, error)
}

func fixed(x int) func(options) []int { return func(options) []int { return []int{x} } }

func storedPatches(o options) []int { return []int{o.patches} }

var experiments = []experiment{
	{
		name: "many-docs", title: "Updates to many documents", xLabel: "writers", xs: fixed(manyWriters), run: updates(manyDocuments),
		method: "256 writers send updates round 1,000 documents.",
	}, {
		name: "hot-doc", title: "Updates to one document", xLabel: "writers", xs: fixed(hotWriters), run: updates(1),
		method: "64 writers send updates to one document.",
	}, {
		name: "one-writer", title: "Latency of a lone update", xLabel: "writers", xs: fixed(1), run: updates(1),
		method: "One writer sends updates to one document.",
	}, {
		name: "fan-out", title: "From sending to delivery", xLabel: "watchers", xs: fixed(watchers), use: broadcast, run: fanOut,
		method: "1,000 watchers of one document share one connection to each member. One writer sends 50 updates a second, " +
			"and every delivery is timed from the sending. NATS republishes to core subscriptions, its cheapest way, which cannot resume after a gap.",
	}, {
		name: "catch-up", title: "Reading a long history", xLabel: "patches", xs: storedPatches, use: history, run: catchUp,
		method: "One reader fetches all patches of a document, in order. Each way that a system offers is timed at least three times, and the fastest pass counts.",
	}, {
		name: "read", title: "Reading the latest timestamp", xLabel: "readers", xs: fixed(readWorkers), run: reads,
		method: "64 readers ask for the latest timestamp of one of 1,000 documents. CTRM and etcd are linearizable. " +
			"NATS answers from its leader, which does not ask a majority first.",
	}, {
		name: "failover", title: "From SIGKILL of the leader to the next acknowledgement", xLabel: "writers", xs: fixed(1), run: failover,
		method: "An update is sent right after the signal. CTRM's client retries by itself. " +
			"A rival's is already on a survivor and starts another attempt every 10 ms. Election timers are the servers' defaults.",
	}, {
		name: "http-updates", title: "Updates over plain HTTP", xLabel: "writers", xs: fixed(manyWriters), use: overHTTP,
		only: []string{"ctrm"}, run: updates(manyDocuments),
		method: "As many-docs, but each update is a POST with an Idempotency-Key, on an HTTP/1.1 connection for each writer.",
	}, {
		name: "floor", title: "What the machine allows", xLabel: "bytes", xs: fixed(patchSize), bare: true, run: floors,
		method: "One writer appends a patch to a file and calls fsync. Then one sends a patch to an echo over loopback TCP.",
	}, {
		name: "fan-out-consumers", title: "From sending to delivery, with NATS consumers", xLabel: "watchers", xs: fixed(watchers),
		only: []string{"nats", "nats-default"}, optional: true, run: fanOut,
		method: "As fan-out, but each watcher is an ordered consumer, which can resume as a CTRM or etcd watch can.",
	}, {
		name: "disk", title: "Space for a fixed number of updates", xLabel: "patches", xs: storedPatches, once: true,
		extraTime: time.Hour, run: disk,
		method: "As many-docs, but every system stores the same number of updates. The growth of a member's allocated files includes its logs, " +
			"with no wait for compaction, and leaves out what an empty cluster allocates in advance.",
	}, {
		name: "scale", title: "Ten times the data", xLabel: "documents", only: []string{"ctrm"}, optional: true, once: true, memory: true,
		xs: func(o options) []int { return []int{o.scaleDocuments, 10 * o.scaleDocuments} }, extraTime: 6 * time.Hour, run: scale,
		method: "256 writers send ten updates to each document, going round them all. Throughput is that of the last tenth. " +
			"Peak memory includes reading everything back.",
	},
}

package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ctrm-project/ctrm/client"
	"github.com/ctrm-project/ctrm/internal/api"
	"github.com/ctrm-project/ctrm/internal/tools/load"
)

const (
	maxBenchWriters   = 4096
	maxBenchDocuments = 1_000_000
	maxBenchDuration  = time.Hour
	// maxBenchInFlight bounds the memory that the writers' patches take.
	maxBenchInFlight = 256 << 20
	// benchHousekeepers is how many documents are created or deleted at a time.
	benchHousekeepers = 64
)

// bench is one run of the command.
type bench struct {
	prefix                   string
	reads, keep              bool
	writers, documents, size int
	duration                 time.Duration
}

func (a *app) benchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Put load on a cluster, and print throughput and latency",
		Long: `Put load on a running cluster for a fixed time. Each writer sends one request,
waits for the answer and sends the next. An update is one patch of random bytes;
a read is a linearizable get of a document's latest timestamp.

The documents are new logs under a fresh prefix, such as bench/k3x7q2ab4mzt/.
They are created before the clock starts, and deleted at the end, also after an
interrupt. The load is real: other users of the cluster will notice it.`,
		Example: `  ctrm bench
  ctrm bench --writers 256 --documents 1 --duration 30s
  ctrm bench --operation read --json`,
		Args: arguments(),
	}
	operation := addChoiceFlag(cmd, "operation", "update", "the `KIND` of request", "update", "read")
	writers := addFlag(cmd, "writers", "64", "keep `N` requests in flight, be they updates or reads", countUpTo(maxBenchWriters))
	documents := addFlag(cmd, "documents", "100", "spread the requests over `N` documents", countUpTo(maxBenchDocuments))
	size := addFlag(cmd, "patch-size", "100", "the size of a patch in `BYTES`", countUpTo(api.MaxUpdate))
	duration := addFlag(cmd, "duration", "10s", "how long to measure, as a `DURATION` of up to 1h", parseBenchDuration)
	prefix := addFlag(cmd, "prefix", "bench/", "start the names with `PREFIX`, which a random part follows", parsePrefix)
	keep := cmd.Flags().Bool("keep", false, "do not delete the documents")
	r := a.addRemoteFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		b := bench{
			prefix: prefix.val + strings.ToLower(rand.Text()[:12]) + "/", reads: operation.val == "read", keep: *keep,
			writers: writers.val, documents: documents.val, size: size.val, duration: duration.val,
		}
		if b.size > maxBenchInFlight/b.writers {
			return usagef("%d writers with patches of %d bytes would hold over %d MiB; lower --writers or --patch-size", b.writers, b.size, maxBenchInFlight>>20)
		}
		if err := api.CheckName(b.name(uint64(b.documents - 1))); err != nil {
			return usagef("%v; shorten --prefix", detailOf(err))
		}
		return r.call(cmd, func(ctx context.Context, c *client.Client) error { return a.bench(ctx, c, b) })
	}
	return cmd
}

func parseBenchDuration(text string) (time.Duration, error) {
	d, err := parseTimeout(text)
	if err == nil && d > maxBenchDuration {
		return 0, errors.New("give at most 1h")
	}
	return d, err
}

func (a *app) bench(ctx context.Context, c *client.Client, b bench) error {
	// A cluster that is out of reach, or refuses the token, is found out before
	// there is anything to clean up.
	if _, err := c.Get(ctx, b.name(0)); err != nil && !errors.Is(err, client.ErrNotFound) {
		return err
	}
	a.notef("Measuring for %v, on documents under %s", b.duration, b.prefix)
	res, err := b.measure(ctx, c)
	if err == nil {
		err = a.printBench(b, res)
	} else if ctx.Err() != nil {
		err = errors.New("interrupted before the measurement was complete")
	}
	if b.keep {
		a.notef("The documents are kept. %s", b.removal())
		return err
	}
	// The client's retry window bounds each request, and a second signal exits.
	left := b.remove(context.WithoutCancel(ctx), c)
	if left == nil {
		return err
	}
	if err == nil {
		err = fmt.Errorf("delete the documents: %w", left)
	}
	return hintf(err, "Documents may be left. %s", b.removal())
}

func (b bench) name(n uint64) string {
	return b.prefix + strconv.FormatUint(n%uint64(b.documents), 10)
}

func (b bench) removal() string {
	return fmt.Sprintf("To remove them, run \"ctrm delete\" on each name from: ctrm list %s", shellWord(b.prefix))
}

func (b bench) measure(ctx context.Context, c *client.Client) (load.Result, error) {
	patches := make([]byte, b.writers*b.size)
	update := func(ctx context.Context, writer int, n uint64) error {
		patch := patches[writer*b.size:][:b.size]
		load.Fill(patch, n)
		_, err := c.Append(ctx, b.name(n), patch)
		return err
	}
	read := func(ctx context.Context, _ int, n uint64) error {
		_, err := c.Get(ctx, b.name(n))
		return err
	}
	// An interrupt starts no more requests but lets those in flight finish: an
	// abandoned update could create its document after the clean-up.
	run := func(cfg load.Config, op func(context.Context, int, uint64) error) (load.Result, error) {
		steady := context.WithoutCancel(ctx)
		return load.Run(ctx, cfg, func(_ context.Context, writer int, n uint64) error { return op(steady, writer, n) })
	}
	if _, err := run(load.Config{Workers: b.writers, Count: uint64(b.documents)}, update); err != nil {
		return load.Result{}, err
	}
	cfg := load.Config{Workers: b.writers, Duration: b.duration}
	if b.reads {
		return run(cfg, read)
	}
	return run(cfg, update)
}

// remove deletes the documents that exist, which after a failure are not all.
func (b bench) remove(ctx context.Context, c *client.Client) error {
	var names []string
	for doc, err := range c.List(ctx, b.prefix) {
		if err != nil {
			return err
		}
		names = append(names, doc.Name)
	}
	if len(names) == 0 {
		return nil
	}
	_, err := load.Run(ctx, load.Config{Workers: benchHousekeepers, Count: uint64(len(names))}, func(ctx context.Context, _ int, n uint64) error {
		if err := c.Delete(ctx, names[n]); !errors.Is(err, client.ErrNotFound) {
			return err
		}
		return nil
	})
	return err
}

// benchResult is the output under --json.
type benchResult struct {
	Operation string  `json:"operation"`
	Prefix    string  `json:"prefix"`
	Writers   int     `json:"writers"`
	Documents int     `json:"documents"`
	PatchSize int     `json:"patch_size"`
	Ops       uint64  `json:"ops"`
	Seconds   float64 `json:"seconds"`
	PerSecond float64 `json:"ops_per_s"`
	P50       float64 `json:"p50_ms"`
	P90       float64 `json:"p90_ms"`
	P99       float64 `json:"p99_ms"`
	P999      float64 `json:"p999_ms"`
	Max       float64 `json:"max_ms"`
}

func (a *app) printBench(b bench, res load.Result) error {
	ms := res.Latency.Millis
	r := benchResult{
		Operation: "update", Prefix: b.prefix, Writers: b.writers, Documents: b.documents, PatchSize: b.size,
		Ops: res.Latency.Count(), Seconds: res.Elapsed.Seconds(), PerSecond: res.PerSecond(),
		P50: ms(50), P90: ms(90), P99: ms(99), P999: ms(99.9), Max: ms(100),
	}
	if b.reads {
		r.Operation = "read"
	}
	err := a.result(r, "Throughput  %.0f %ss/s (%d in %.2f s)\nLatency     p50 %.2f ms, p90 %.2f ms, p99 %.2f ms, p99.9 %.2f ms, max %.2f ms",
		r.PerSecond, r.Operation, r.Ops, r.Seconds, r.P50, r.P90, r.P99, r.P999, r.Max)
	// The figures should not wait for the clean-up.
	return errors.Join(err, a.out.Flush())
}
